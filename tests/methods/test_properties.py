"""What must hold for every structure, through the public Loop."""

import gc
import math
from array import array

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from deadtime.tuning.design import build
from tests.methods.rig import WIDE, Rig, estimator, integrator, lags, plant_of, tuned

HEATER = lags(2, [6, 2], 4)
LEVEL = integrator(0.5, 4)
CASES = {
    "robust": (HEATER, {"structure": "robust"}),
    "robust-level": (LEVEL, {"structure": "robust"}),
    "smith": (HEATER, {"structure": "smith"}),
    "smith-lead-lag": (HEATER, {"structure": "smith", "filter": {"lead": 1, "lag": 3}}),
    "smith-inverse": (HEATER, {"structure": "smith", "filter": {"delay_inverse": 0.1, "lag": 3}}),
    "smith-pd": (LEVEL, {"structure": "smith-pd"}),
    **{f"estimator-{kind}": (LEVEL, estimator(kind)) for kind in ("p", "pd", "lead", "pi")},
    "estimator-sine": (LEVEL, estimator("sine", frequency=0.06)),
    "pid": (HEATER, {"structure": "pid"}),
    "pid-level": (LEVEL, {"structure": "pid", "setpoint_weight": 0}),
}
every_structure = pytest.mark.parametrize(("model", "controller"), CASES.values(), ids=CASES)


def leaves_offset(controller):
    return controller.get("estimator", {}).get("kind") == "sine"


def is_robust(controller):
    return controller["structure"] == "robust"


def in_time_units(table, factor):
    powers = {"dead_time": 1, "lead": 1, "lag": 1, "frequency": -1}
    scaled = {}
    for key, value in table.items():
        if isinstance(value, dict):
            value = in_time_units(value, factor)
        elif key == "time_constants":
            value = [lag * factor for lag in value]
        elif key in powers:
            value = value * factor ** powers[key]
        scaled[key] = value
    return scaled


def response(model, controller, pv=0.0, mv=0.0, pv_unit=1.0, mv_unit=1.0, second=1.0):
    """To a set-point step and a load, run in the given units and turned back into the first."""
    gain = model["gain"] * pv_unit / mv_unit / second ** model.get("integrating", False)
    rig = Rig.on_model(
        in_time_units(model, second) | {"gain": gain},
        in_time_units(controller, second),
        scan=0.25 * second,
        pv=pv,
        mv=mv,
        pv_range=sorted([pv - 30 * pv_unit, pv + 70 * pv_unit]),
        mv_range=sorted([mv - 40 * mv_unit, mv + 60 * mv_unit]),
    )
    rig.loop.set_setpoint(pv + pv_unit)
    rig.plant.add_load("step", 0.3 * mv_unit, start=30.01 * second)
    pvs, mvs = rig.run(60 * second)
    return np.array([*(pvs - pv) / pv_unit, *(mvs - mv) / mv_unit, rig["disturbance"] / mv_unit])


@every_structure
def test_the_same_response_at_any_operating_point_in_any_units_and_sign(model, controller):
    expected = response(model, controller)
    unit = st.floats(-3, 3).map(lambda power: 10**power)
    offset = st.floats(-1000, 1000)

    @settings(max_examples=2 if is_robust(controller) else 5)
    @given(offset, offset, unit, unit, unit)
    def check(pv, mv, pv_unit, mv_unit, second):
        found = response(model, controller, pv, mv, -pv_unit, mv_unit, second)
        assert found == pytest.approx(expected, abs=1e-3 if is_robust(controller) else 1e-6)

    check()


@every_structure
@pytest.mark.parametrize("scans", [0, 0.4, 2.7])
def test_little_or_no_dead_time(model, controller, scans):
    rig = Rig.on_model(model | {"dead_time": 0.25 * scans}, controller)
    rig.loop.set_setpoint(1)
    pv, _ = rig.run(100)
    assert pv.max() < 1.35
    assert pv[-20:] == pytest.approx(1, abs=0.005)
    # With the fraction of a scan in the model, the plant gives it no surprise.
    assert rig["disturbance"] == pytest.approx(0, abs=1e-6)


@every_structure
def test_the_load_is_found_and_outlasts_changes_of_mode(model, controller):
    rig = Rig.on_model(model, controller, pv=30, mv=40)
    rig.loop.set_setpoint(33)
    rig.plant.add_load("step", -2, start=50)
    pv, _ = rig.run(400)
    assert (abs(pv[-1] - 33) > 1) if leaves_offset(controller) else (abs(pv[-1] - 33) < 0.01)
    assert rig["prediction"] == pytest.approx(pv[-1], abs=0.01)
    for mode in ("manual", "auto"):
        rig.loop.set_mode(mode)
        rig.run(5)
        assert rig["disturbance"] == pytest.approx(-2, abs=0.02)


@every_structure
@pytest.mark.parametrize("limit", ["range", "rate", "valve"])
def test_no_windup(model, controller, limit):
    free = Rig.on_model(model, controller)
    free.loop.set_setpoint(10)
    free_pv, free_mv = free.run(100)
    reach = 0.2 if model.get("integrating") else 5.2
    assert free_mv.max() > 1.05 * reach
    keys = {"range": {"mv_range": [-reach, reach]}, "rate": {"mv_rate": 0.25}, "valve": {}}[limit]
    rig = Rig.on_model(model, controller, **keys)
    if limit == "valve":
        rig.plant.valve_range = (-reach, reach)
    rig.loop.set_setpoint(10)
    pv, _ = rig.run(300, tell_valve=True)
    assert pv.max() <= max(free_pv.max(), 10) + (1.5 if limit == "rate" else 0.1)
    assert pv[-1] == pytest.approx(10, abs=0.01)


@every_structure
def test_the_mv_leaves_its_limit_after_a_long_overload(model, controller):
    rig = Rig.on_model(model, controller, mv_range=[-1, 1])
    rig.plant.add_load("step", -1.05 if model.get("integrating") else -3)
    rig.loop.set_setpoint(1)
    pv, mv = rig.run(600)
    assert mv[-200:] == pytest.approx(1)
    rig.loop.set_setpoint(pv[-1] - (9 if leaves_offset(controller) else 1))
    assert rig.run(1)[1][-1] < 0.9999


@pytest.mark.parametrize("structure", ["smith", "pid"])
@pytest.mark.parametrize("model", [lags(2, [0.1], 6), lags(2, [8, 8], 3)], ids=str)
@pytest.mark.parametrize("fault", [{"valve_rate": 1.0}, {"stiction": 0.1}], ids=str)
def test_a_late_or_sticky_valve_neither_stalls_nor_shakes_the_loop(structure, model, fault):
    table = {**WIDE, "scan": 0.25, "model": model, "controller": {"structure": structure}}
    rig = Rig(table, plant_of(model, 0.25, **fault))
    rig.loop.set_setpoint(10)
    pv, _ = rig.run(200, tell_valve=True)
    # A valve that reports itself stuck stops the integral, at worst 8 x gain x stiction away.
    assert pv[-200:] == pytest.approx(10, abs=0.01 if "valve_rate" in fault else 1.6)


@every_structure
@pytest.mark.parametrize("when", [9, 400], ids=["in a transient", "settled under load"])
@pytest.mark.parametrize("change", ["mode", "tuning", "hold"])
def test_no_bump(model, controller, when, change):
    rig = Rig.on_model(model, controller, pv=50, mv=30)
    rig.loop.set_setpoint(52)
    rig.plant.add_load("step", 1)
    before = rig.run(when)[1]
    if change == "tuning":
        other = "smith-pd" if model.get("integrating") else "smith"
        rig.loop.set_controller({"structure": other if is_robust(controller) else "pid"})
    elif change == "hold":
        rig.plant.lost = True
        before = rig.run(3)[1]
        rig.plant.lost = False
        rig.run(0.25)
    else:
        rig.loop.set_mode("manual")
        before = rig.run(3)[1]
        rig.loop.set_setpoint(rig.plant.pv)
        rig.loop.set_mode("auto")
    after_pv, after = rig.run(300)
    assert after[0] == pytest.approx(before[-1], abs=0.01)
    if when == 400 and not leaves_offset(controller):
        assert after == pytest.approx(before[-1], abs=0.01)
    assert rig["mode"] == "auto"
    if not leaves_offset(controller):
        assert after_pv[-1] == pytest.approx(rig["setpoint"], abs=0.01)


@pytest.mark.parametrize("name", ["smith", "smith-pd", "estimator-lead", "pid"])
def test_an_error_standing_in_manual_is_worked_off_like_a_set_point_change(name):
    stepped, handed_over = (Rig.on_model(*CASES[name]) for _ in range(2))
    stepped.loop.set_setpoint(2)
    handed_over.loop.set_mode("manual")
    handed_over.loop.set_setpoint(2)
    handed_over.run(20)
    handed_over.loop.set_mode("auto")
    assert handed_over.run(40)[1] == pytest.approx(stepped.run(40)[1], abs=1e-9)


def test_a_long_outage_does_not_poison_an_estimator():
    controller, plant = build(tuned(LEVEL, estimator("pi"), 0.25)), plant_of(LEVEL, 0.25)
    controller.start(0, 0)
    plant.add_load("step", 0.1)
    estimates = []
    for scan in range(5000):
        pv = plant.step(0)
        controller.update(math.nan if 30 < scan < 4000 else pv, 0)
        estimates.append(controller.disturbance)
    assert max(map(abs, estimates)) < 0.2
    assert estimates[-1] == pytest.approx(0.1)


def test_a_pid_without_a_model_does_not_take_a_set_point_change_for_a_load():
    table = {**WIDE, "scan": 0.25, "controller": {"structure": "pid", "kp": 0.3, "ti": 8}}
    rig = Rig(table, plant_of(HEATER, 0.25, noise=0.01))
    rig.loop.set_setpoint(10)
    rig.run(200)
    assert rig["disturbance"] == pytest.approx(0, abs=0.05)
    rig.plant.add_load("step", 2)
    rig.run(200)
    assert rig["disturbance"] == pytest.approx(2, abs=0.05)


def largest_state(root):
    """Of all the floats that a controller holds."""
    largest, seen, waiting = 0.0, set(), [root]
    while waiting:
        item = waiting.pop()
        if isinstance(item, float):
            largest = max(largest, abs(item) if abs(item) != math.inf else 0.0)
            assert item == item
        elif isinstance(item, array | np.ndarray):
            waiting += np.ravel(item).tolist()
        elif id(item) not in seen and not callable(item):
            seen.add(id(item))
            waiting += gc.get_referents(item)
    return largest


@every_structure
@pytest.mark.parametrize("scans", [4000, pytest.param(1_000_000, marks=pytest.mark.slow)])
def test_bounded_states_under_a_constant_load(model, controller, scans):
    law, plant = build(tuned(model, controller, 0.5)), plant_of(model, 0.5)
    law.start(0, 0)
    mv = 0.0
    for scan in range(scans):
        law.update(plant.step(mv + 100 / 3), mv)
        mv = law.output(0.1, -1000, 1000)
        if scan == 2000:
            settled = largest_state(law), plant.pv
    assert (largest_state(law), plant.pv) == pytest.approx(settled, rel=1e-6)
    assert law.disturbance == pytest.approx(100 / 3)
