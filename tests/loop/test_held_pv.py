"""A PV that is sampled and held is recognised, and only its new samples correct the observer."""

import numpy as np
import pytest

from deadtime.loop.commands import SetSetpoint
from tests.loop.rig import LAG, TANK, Rig, plant_like


def run_held(rig, scans, is_due):
    """`is_due(scan, change)` says whether the transmitter reports."""
    reading = rig.core.inputs.pv.value
    for scan in range(scans):
        if is_due(scan, abs(rig.plant.pv - reading)):
            reading = rig.plant.pv
        rig.run(1, pv=reading)
    return rig


def every(period):
    return lambda scan, _: scan % period < 1


@pytest.mark.parametrize("period", [2, 7.5, 60])
def test_the_length_of_a_hold_is_found_and_forgotten(period):
    rig = run_held(Rig(plant_like(LAG, noise=0.1, quantum=0.01)), 900, every(period))
    assert rig.core.regulator.hold.scans == pytest.approx(period, rel=0.03)
    assert rig.status["pv_hold"] == {"period": rig.core.regulator.hold.scans, "dead_band": None}
    assert rig.run(20).status["pv_hold"] is None


@pytest.mark.parametrize("noise", [0.0, 0.03, 0.1, 0.3])
def test_a_coarse_sensor_is_not_held(noise):
    rig = Rig(plant_like(LAG, noise=noise, quantum=0.25), setpoint_rate=0.02).auto(60)
    assert sum(rig.run(1).core.regulator.hold.recognised for _ in range(3000)) < 30


@pytest.mark.parametrize(("model", "period"), [(LAG, 30), (LAG, 120), (TANK, 30), (TANK, 60)])
def test_a_hold_far_beyond_the_dead_time_tolerance_is_controlled(model, period):
    rig = run_held(Rig(plant_like(model, noise=0.01), model=model), 10 * period, every(period))
    run_held(rig.auto().do(SetSetpoint(55)), 10 * period, every(period))
    assert max(rig.pvs) < 55.15
    rig.plant.add_load("step", 2.0)
    run_held(rig, 25 * period, every(period))
    assert rig.pvs[-3 * period :] == pytest.approx([55] * 3 * period, abs=0.1)
    assert (rig.mode, rig.alarms) == ("auto", set())


def test_a_report_on_change_is_recognised_and_the_valve_comes_to_rest():
    rig = Rig(plant_like(LAG, noise=0.03), setpoint_rate=0.03).auto(58.3)
    run_held(rig, 2500, lambda _, change: change > 0.5)
    assert rig.status["pv_hold"] == {"period": None, "dead_band": pytest.approx(0.5, rel=0.1)}
    assert rig.plant.true_pv == pytest.approx(58.3, abs=0.5)
    assert np.ptp(rig.writes[-1000:]) < 0.05
    assert rig.alarms == set()


def test_missed_scans_are_not_taken_for_a_hold():
    rig = Rig(plant_like(LAG, noise=0.1)).auto()
    for _ in range(30):
        rig.drift(2)
        rig.core.skip(2)
        assert rig.run(1).status["pv_hold"] is None


def test_a_held_pv_stays_under_control_while_scans_are_missed():
    rig = run_held(Rig(plant_like(LAG, noise=0.01)), 1200, every(120)).auto().do(SetSetpoint(55))
    for _ in range(15):
        reading = rig.plant.pv
        rig.run(60, pv=reading).drift(1)
        rig.core.skip(1)
        rig.run(59, pv=reading)
    assert max(rig.pvs) < 55.15
    assert (rig.mode, rig.plant.true_pv) == ("auto", pytest.approx(55, abs=0.1))
