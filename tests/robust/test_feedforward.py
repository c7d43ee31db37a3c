"""A measured disturbance with its own gain, lag and dead time."""

import numpy as np
import pytest

from deadtime.control.model import Model
from tests.robust.bench import MODELS, Bench, tuned


def after_a_step(model, disturbance_model, feed_forward=True, scans=700, **bench_options):
    bench = Bench(
        tuned(model),
        disturbance_model=disturbance_model,
        feed_forward=feed_forward,
        **bench_options,
    )
    bench.plant.disturbance = 1.0
    pv, mv = bench.run(scans)
    return pv, mv, bench.controller


def like(model, later):
    return model.model_copy(update={"gain": 1.5 * model.gain, "dead_time": model.dead_time + later})


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("later", [0.0, 30.0])
def test_a_disturbance_that_is_later_than_the_mv_is_cancelled_and_not_seen_as_a_load(model, later):
    pv, mv, controller = after_a_step(model, like(model, later))
    assert np.abs(pv).max() < 0.01 * np.abs(after_a_step(model, like(model, later), False)[0]).max()
    assert mv[-1] == pytest.approx(-1.5)
    assert controller.disturbance == pytest.approx(0.0, abs=1e-9)


@pytest.mark.parametrize("name", ["long delay", "pure delay", "long lag", "integrator"])
def test_a_disturbance_that_is_quicker_than_the_mv_is_not_corrected_twice(name):
    model = MODELS[name]
    disturbance_model = like(model, -0.6 * model.dead_time)
    pv, plain = (
        after_a_step(model, disturbance_model, fed)[0] / model.gain for fed in (True, False)
    )
    assert np.abs(pv).sum() < 0.5 * np.abs(plain).sum()
    assert pv.min() > -0.02 * pv.max()


@pytest.mark.parametrize("name", ["long delay", "pure delay", "integrator"])
@pytest.mark.parametrize(("lag", "integrating"), [(3.0, True), (50.0, True), (20.0, False)])
def test_a_disturbance_with_other_dynamics(name, lag, integrating):
    model = MODELS[name]
    disturbance_model = Model(
        gain=-0.3,
        time_constants=(lag,),
        dead_time=model.dead_time + 4.3,
        integrating=integrating and model.integrating,
    )
    pv, plain = (after_a_step(model, disturbance_model, fed)[0] for fed in (True, False))
    assert np.abs(pv).sum() < 0.12 * np.abs(plain).sum()
    assert abs(pv[-1]) < 1e-5


@pytest.mark.parametrize("name", ["long delay", "integrator"])
def test_a_wrong_gain_and_a_limit_leave_no_offset(name):
    model = MODELS[name]
    pv, mv, _ = after_a_step(model, like(model, -5.0), gain=1.2, limits=(-1.4, 1.0), rate=0.05)
    assert abs(pv[-1]) < 1e-5
    assert mv.min() >= -1.4
