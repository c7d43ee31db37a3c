"""Loads, limits and hand-overs."""

import math
import random

import numpy as np
import pytest

from deadtime.control.robust.gains import Chain
from deadtime.control.robust.transit import FixedDelay
from tests.robust.bench import MODELS, Bench, tuned

every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def far_setpoint(model) -> float:
    """One that takes the MV most of the way to a limit of 1, or holds it there for long."""
    return model.gain * (80 if model.integrating else 0.8)


@every_model
def test_a_load_is_found_and_rejected(model):
    bench = Bench(tuned(model))
    bench.plant.add_load("step", 2.0)
    pv, mv = bench.run(400)
    assert abs(pv[-1]) < 1e-3 * np.abs(pv).max()
    assert bench.controller.disturbance == pytest.approx(2.0, rel=0.02)
    # Beyond the swing that takes the PV back, the MV does not ring.
    assert np.abs(np.diff(mv)).sum() < 2.2 * np.abs(mv).max()


@every_model
def test_the_prediction_is_the_pv_one_dead_time_later(model):
    bench = Bench(tuned(model, response_time=30.0))
    before, _ = bench.run(15, 1.0)
    predicted = bench.controller.prediction
    pv, _ = bench.run(40, 1.0)
    later = np.interp(model.dead_time, range(41), [before[-1], *pv])
    assert predicted == pytest.approx(later, abs=0.01)


@pytest.mark.parametrize("name", ["long delay", "long lag", "integrator"])
def test_the_prediction_goes_the_way_of_a_load(name):
    bench = Bench(tuned(MODELS[name]))
    bench.plant.add_load("step", 1.0)
    pv, predicted = np.array(
        [(bench.run(1)[0][0], bench.controller.prediction) for _ in range(200)]
    ).T
    assert predicted.max() > 0.3 * pv.max()
    assert predicted[:60].min() > -0.01 * pv.max()


@pytest.mark.parametrize("name", ["long delay", "pure delay", "lagged integrator"])
@pytest.mark.parametrize("where", ["input", "output"])
def test_step_ramp_and_sine_together_leave_no_error_even_on_a_wrong_model(name, where):
    def lasting_error(**settings):
        bench = Bench(tuned(MODELS[name], **settings), gain=1.1, delay=1.1)
        bench.plant.add_load("step", 1.0, where)
        bench.plant.add_load("ramp", 0.01, where)
        bench.plant.add_load("sine", 1.0, where, period=200.0)
        return np.abs(bench.run(3000)[0][-200:]).max()

    assert lasting_error(reject_ramp=True, reject_period=200.0) < 1e-5
    assert lasting_error() > 0.1


def test_the_estimate_follows_a_ramp_and_a_sine():
    model = MODELS["integrator"]
    bench = Bench(tuned(model, reject_ramp=True, reject_period=200.0))
    bench.plant.add_load("ramp", 0.01)
    bench.plant.add_load("sine", 1.0, period=200.0)
    bench.run(1500)
    seen = 1500 - model.dead_time
    expected = 0.01 * seen + math.sin(math.tau * seen / 200)
    assert bench.controller.disturbance == pytest.approx(expected, abs=0.03)


@every_model
@pytest.mark.parametrize(
    ("limits", "rate"), [((-1, 1), None), ((-0.1, 2), None), ((-1, 1), 0.01), ((-0.2, 1), 0.1)]
)
def test_no_overshoot_under_range_and_rate_limits(model, limits, rate):
    setpoint = far_setpoint(model)
    pv, mv = Bench(tuned(model), limits=limits, rate=rate).run(1200, setpoint)
    assert (pv / setpoint).max() < 1.02
    assert pv[-1] == pytest.approx(setpoint, rel=0.002)
    assert limits[0] <= mv.min() <= mv.max() <= limits[1]


@every_model
def test_a_slow_valve_does_not_turn_a_load_into_a_limit_cycle(model):
    bench = Bench(tuned(model), gain=1.1, delay=1.1, limits=(-1.5, 1.5), rate=0.004)
    bench.plant.add_load("step", 1.0)
    pv = np.abs(bench.run(2500)[0])
    assert pv[-300:].max() < 1e-3 * pv.max()


@pytest.mark.parametrize("name", ["long delay", "long lag", "inverse response"])
def test_a_set_point_out_of_reach_holds_the_limit_and_is_forgotten_at_once(name):
    model = MODELS[name]
    bench = Bench(tuned(model), limits=(-1, 1))
    _, mv = bench.run(3000, 50 * model.gain)
    assert np.all(mv[5:] == 1)
    pv, mv = bench.run(600, 0.5 * model.gain)
    assert mv[1] < 1
    assert pv.min() > 0.495 * model.gain
    assert pv[-1] == pytest.approx(0.5 * model.gain, rel=1e-3)


@every_model
def test_inside_its_limits_it_is_linear(model):
    def response(size):
        bench = Bench(tuned(model), limits=(-1e4, 1e4))
        bench.plant.add_load("step", size, start=100.0)
        return bench.run(300, size)[1] / size

    assert response(-3.0) == pytest.approx(response(0.01), abs=1e-8)


def in_mid_transient(model) -> Bench:
    """Just engaged, with a manual move of 1 still inside the dead time."""
    bench = Bench(tuned(model))
    for _ in range(4):
        bench.controller.update(bench.plant.pv, bench.plant.mv)
        bench.plant.step(1.0)
    bench.controller.update(bench.plant.pv, 1.0)
    bench.controller.engage(1.0)
    return bench


@pytest.mark.parametrize("name", ["long delay", "pure delay", "long lag", "nearly cancelled"])
def test_a_manual_move_inside_the_dead_time_is_not_made_twice(name):
    model = MODELS[name]
    bench = in_mid_transient(model)
    bench.plant.step(bench.controller.output(model.gain, -math.inf, math.inf))
    pv, _ = bench.run(400, model.gain)
    assert (pv / model.gain).max() == pytest.approx(1.0, abs=0.003)


@every_model
def test_a_set_point_at_the_pv_is_taken_over_without_a_step(model):
    bench = in_mid_transient(model)
    assert bench.controller.output(bench.plant.pv, -math.inf, math.inf) == pytest.approx(1.0)


def test_without_readings_it_carries_on_from_the_model():
    model = MODELS["lagged integrator"]
    seeing, blind = Bench(tuned(model)), Bench(tuned(model))
    blind.plant.lost = True
    assert blind.run(200, 1.0)[0] == pytest.approx(seeing.run(200, 1.0)[0], abs=1e-9)


def test_rounding_does_not_build_up_in_the_moves_in_transit():
    integrator = Chain(0.0, 0.0, 0.1, [0.0] * 3, [], [])
    delay = FixedDelay(integrator, 7, oldest=[0.0, 0.0, 0.1])
    draw = random.Random(1)
    for _ in range(1000):
        delay.push(draw.uniform(0, 1e15))
    for _ in range(500):
        delay.push(1.0)
    assert delay.push(1.0) == pytest.approx((1.0, 0.0, 0.0, 0.7), abs=1e-12)
