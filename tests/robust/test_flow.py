"""A dead time that follows the flow."""

import math
import random
from itertools import count

import numpy as np
import pytest

from deadtime.control.model import Model
from tests.robust.bench import MODELS, Bench, tuned

BELT = Model(gain=2.0, time_constants=(4.0,), dead_time=30.0)
on_belts = pytest.mark.parametrize(
    "model", [BELT, MODELS["pure delay"], MODELS["integrator"]], ids=["lag", "delay", "integrator"]
)


@on_belts
def test_stable_at_a_third_of_the_flow_where_a_fixed_model_is_not(model):
    def late_error(follow_flow):
        bench = Bench(tuned(model), follow_flow=follow_flow)
        bench.plant.flow = 1 / 3
        bench.plant.add_load("step", 0.1)
        return np.abs(bench.run(3000, 1.0)[0][-500:] - 1).max()

    assert late_error(True) < 1e-4
    assert late_error(False) > 1


@on_belts
@pytest.mark.parametrize("flow", [0.1, 1 / 3, 1.0, 3.0, 100.0])
def test_the_set_point_response_only_comes_later(model, flow):
    tuning = tuned(model, response_time=20.0)
    bench = Bench(tuning, follow_flow=True)
    bench.plant.flow = flow
    pv, _ = bench.run(2500, 1.0)
    assert pv.max() < 1.05
    assert np.abs(1 - pv).sum() == pytest.approx(model.dead_time / flow + 20, rel=0.15)


@pytest.mark.parametrize("name", ["long delay", "integrator", "underdamped"])
@pytest.mark.parametrize("flow", [0.4, 0.7, 2.0])
def test_the_sensitivity_limit_holds_between_the_designed_flows(name, flow):
    bench = Bench(tuned(MODELS[name]), follow_flow=True)
    bench.plant.flow = flow
    assert bench.sensitivity_peak() < 1.62


@on_belts
def test_a_noisy_flow_that_sweeps_three_to_one_leaves_a_steady_loop_alone(model):
    bench = Bench(tuned(model), follow_flow=True)
    bench.plant.add_load("step", 1.0)
    bench.run(1500, 1.0)
    draw = random.Random(2)
    flows = (2 / 3 + math.cos(k / 100) / 3 + draw.gauss(0, 0.02) for k in count())
    pv, _ = bench.run(1500, 1.0, flows)
    assert pv == pytest.approx(1.0, abs=1e-4)


@on_belts
def test_the_mv_is_held_while_the_flow_is_stopped(model):
    bench = Bench(tuned(model), follow_flow=True)
    bench.run(600, 1.0)
    resting = bench.plant.mv
    bench.plant.flow = 0.0
    # With nothing on the belt, its scale reads low.
    bench.plant.add_load("step", -1.0, "output")
    _, mv = bench.run(5000, 2.0)
    assert np.all(mv == resting)
    bench.plant.clear_loads()
    bench.plant.flow = 1.0
    pv, _ = bench.run(800, 2.0)
    assert 0.99 < pv[1:].min() < pv.max() < 2.05
    assert pv[-1] == pytest.approx(2.0, abs=1e-3)
