"""After a relay test, the configured structure is tuned by its own rule."""

import numpy as np
import pytest

from deadtime import Loop
from plant_emulator.process import Plant
from tests.methods.rig import estimator, integrator, lags, plant_of

SCAN = 0.25


def autotuned(controller, plant):
    loop = Loop.from_dict({"scan": SCAN, "pv_range": [0, 100], "controller": controller}, mv=50)
    loop.scan(plant.pv)
    loop.start_autotune(amplitude=10, max_deviation=30)
    while loop.status()["autotune"]["state"] == "running":
        for _ in range(20):
            plant.step(loop.scan(plant.pv))
    return loop


def step_response(plant):
    """100 s, twice the settling time. Over longer, any error in the gain would swamp the IAE."""
    return np.array([plant.step(1.0) for _ in range(400)])


@pytest.mark.parametrize(
    ("den", "delay", "td", "printed"),
    [
        ([102, 23, 1], 10, None, lags(1, [17, 6], 10)),
        ([1, 2, 1], 10, 0, lags(1, [1.27], 10.87)),
        ([1, 2, 1], 10, None, lags(1, [1, 1], 10)),
        ([3, 11.5, 14, 6.5, 1], 20, 0, lags(1, [3.67], 23.28)),
        ([3, 11.5, 14, 6.5, 1], 20, None, lags(1, [2.77, 2.77], 21.01)),
    ],
)
def test_kayas_plants_get_no_more_error_than_his_models_have(den, delay, td, printed):
    controller = {"structure": "smith", "alpha": 0.5, "td": td}
    loop = autotuned(controller, Plant([1], den, delay, SCAN, pv=50, mv=50))
    loop.accept_autotune()
    model, gains = loop.status()["model"], loop.status()["controller"]
    assert len(model["time_constants"]) == len(printed["time_constants"])
    truth = step_response(Plant([1], den, delay, SCAN))
    ours, his = (np.abs(step_response(plant_of(m, SCAN)) - truth) for m in (model, printed))
    if his.max() < 1e-6:
        assert ours.max() < 0.01
    else:
        for norm in (1, 2, np.inf):
            assert np.linalg.norm(ours, norm) <= np.linalg.norm(his, norm), norm
    lag = sum(model["time_constants"]) * model.get("damping", 1)
    assert gains["kp"] == pytest.approx(lag / (model["gain"] * 0.5 * model["dead_time"]))


@pytest.mark.parametrize(
    ("model", "controller"),
    [
        (lags(-1, [17, 6], 10), {"structure": "pid"}),
        (integrator(0.1, 10, [2]), {"structure": "smith-pd"}),
        (integrator(0.1, 10), estimator("pi")),
    ],
    ids=str,
)
def test_the_tuned_structure_takes_over(model, controller):
    plant = plant_of(model, SCAN, pv=50, mv=50, noise=0.05)
    loop = autotuned(controller, plant)
    loop.accept_autotune()
    loop.set_mode("auto")
    loop.set_setpoint(55)
    plant.add_load("step", 2)
    for _ in range(2000):
        plant.step(loop.scan(plant.pv))
    assert loop.status()["controller"]["structure"] == controller["structure"]
    assert (plant.true_pv, loop.status()["disturbance"]) == pytest.approx((55, 2), abs=0.15)


def test_a_plant_of_the_wrong_class_is_told_what_fits():
    loop = autotuned({"structure": "smith"}, plant_of(integrator(0.1, 10), SCAN, pv=50, mv=50))
    assert loop.status()["autotune"]["state"] == "failed"
    assert "'smith-pd'" in loop.status()["autotune"]["reason"]
