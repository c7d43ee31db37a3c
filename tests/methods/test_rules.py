"""The tuning rules against the sources' figures, and on models that they were not made for."""

import pickle
import re

import pytest

from deadtime import ConfigError, Loop
from deadtime.errors import TuningError
from deadtime.tuning.result import Tuning
from tests.methods.rig import WIDE, Rig, estimator, integrator, lags, tuned

LEVEL = integrator(1, 6.8)
HEATER = lags(2, [10], 5)


@pytest.mark.parametrize(
    ("time_constants", "dead_time", "alpha", "kp", "ti", "td"),
    [
        ([17, 6], 10, None, 2.3, 23, 4.435),
        ([1.27], 10.87, 0.5, 0.2337, 1.27, 0),
        ([1, 1], 10, 0.5, 0.4, 2, 0.5),
        ([3.67], 23.28, 0.5, 0.3153, 3.67, 0),
        ([2.77, 2.77], 21.01, 0.5, 0.5274, 5.54, 1.385),
    ],
)
def test_kayas_table(time_constants, dead_time, alpha, kp, ti, td):
    found = tuned(lags(1, time_constants, dead_time), {"structure": "smith", "alpha": alpha})
    gains = [found.resolved[key] for key in ("kp", "ti", "td")]
    assert gains == pytest.approx([kp, ti, td], rel=3e-4)


def test_karan_and_deys_disturbance_rejection():
    found = tuned(integrator(0.2, 7.4), {"structure": "smith-pd", "kp": 1, "ti": 0.1}).resolved
    assert (found["gamma"], found["td"]) == pytest.approx((0.3538, 1.85), rel=1e-3)


@pytest.mark.parametrize(
    ("controller", "expected"),
    [
        (estimator("p"), {"gain": 0.5 / 6.8}),
        (estimator("pd"), {"gain": 0.9277 / 6.8, "lead": 3.4}),
        (estimator("lead", lag=1.36), {"gain": 0.6087 / 6.8, "lead": 0.5002 * 6.8, "lag": 1.36}),
        (estimator("lead"), {"gain": 0.4414 / 6.8, "lead": 0.5385 * 6.8, "lag": 2.72}),
        (
            estimator("lead", time_constant=3.4 / (7 ** (1 / 3) - 1)),
            {"gain": 0.6087 / 6.8, "lead": 0.5002 * 6.8, "lag": 1.36},
        ),
        (estimator("pi"), {"gain": 0.4405 / 6.8, "ti": 6.271 * 6.8}),
        (estimator("pi", pade_split=0.7), {"gain": 0.5216 / 6.8, "ti": 4.953 * 6.8}),
        (estimator("pi", pade_split=0.85), {"gain": 0.6271 / 6.8, "ti": 3.741 * 6.8}),
        (
            estimator("sine", frequency=0.05, pade_split=0.95),
            {"gain": 0.0049255, "lead": 22.468, "frequency": 0.05},
        ),
    ],
)
def test_draganovics_cases(controller, expected):
    found = tuned(LEVEL, controller).resolved["estimator"]
    assert found.pop("kind") == controller["estimator"]["kind"]
    assert found == pytest.approx(expected, rel=3e-4)


@pytest.mark.parametrize(
    ("model", "kp", "ti", "td"),
    [
        (lags(2, [10], 5), 0.5, 10, 0),
        (lags(2, [100], 1), 25, 8, 0),
        (integrator(0.2, 5), 0.5, 40, 0),
        # Series form: 0.85, 17 and 6.
        (lags(1, [6, 17], 10), 1.15, 23, 102 / 23),
    ],
)
def test_simc(model, kp, ti, td):
    found = tuned(model, {"structure": "pid"}).resolved
    assert (found["kp"], found["ti"], found["td"]) == pytest.approx((kp, ti, td))


@pytest.mark.parametrize("controller", [{"structure": "smith-pd"}, estimator("pi")])
def test_lags_count_as_dead_time(controller):
    found = tuned(integrator(1, 5, [1.2, 0.6]), controller).resolved
    expected = tuned(LEVEL, controller).resolved
    assert found.pop("estimator", {}) == pytest.approx(expected.pop("estimator", {}))
    assert found == pytest.approx(expected)


SELF_REGULATING = [
    lags(2, [], 5),
    lags(2, [], 0),
    lags(2, [10, 10], 0),
    lags(2, [40, 40], 0.5),
    lags(2, [5, 5], 3, damping=0.2),
    lags(2, [10], 2, lead=30),
    lags(2, [10], 2, lead=-8),
    lags(2, [10, 3], 2, lead=5),
    lags(2, [5, 5], 1, lead=10, damping=0.4),
]
INTEGRATING = [
    integrator(2, 0),
    integrator(2, 1, [6, 3]),
    integrator(2, 3, [3, 3], damping=0.3),
    integrator(2, 2, lead=3),
    integrator(2, 2, [3], lead=-4),
]


@pytest.mark.parametrize(
    ("model", "structure"),
    [(m, s) for m in SELF_REGULATING for s in ("smith", "pid")]
    + [(m, s) for m in INTEGRATING for s in ("smith-pd", "smith-estimator", "pid")],
    ids=str,
)
def test_every_shape_of_model_gets_a_rule_that_works(model, structure):
    rig = Rig.on_model(model, {"structure": structure}, scan=0.5)
    assert rig["margins"]["ms"] <= 3
    rig.loop.set_setpoint(1)
    rig.plant.add_load("step", 0.1)
    pv, _ = rig.run(700)
    assert pv[-50:] == pytest.approx(1, abs=0.01)
    assert rig["disturbance"] == pytest.approx(0.1, abs=0.005)


@pytest.mark.parametrize(
    ("model", "controller"),
    [
        (HEATER, {"structure": "smith"}),
        (HEATER, {"structure": "pid"}),
        (LEVEL, {"structure": "smith-pd"}),
        *((LEVEL, estimator(kind)) for kind in ("p", "pd", "lead", "pi")),
        (LEVEL, estimator("sine", frequency=0.05)),
    ],
    ids=str,
)
def test_an_uncertain_model_gets_wider_margins_and_the_result_can_be_stored(model, controller):
    sure, unsure = (tuned(model, controller, uncertainty=u) for u in (0, 0.2))
    assert unsure.margins.ms < 0.95 * sure.margins.ms
    assert unsure.margins.gain_factors[1] > 1.1 * sure.margins.gain_factors[1]
    assert Tuning.model_validate_json(unsure.model_dump_json()) == unsure
    assert pickle.loads(pickle.dumps(unsure)) == unsure
    # What status shows can be sent back as a controller table, and then nothing alters it.
    assert tuned(model, sure.resolved, uncertainty=0.2).resolved == sure.resolved


def test_an_explicit_alpha_is_kept_under_uncertainty():
    found = tuned(HEATER, {"structure": "smith", "alpha": 0.5}, uncertainty=0.3)
    assert found.resolved["kp"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("model", "controller", "words"),
    [
        (lags(1, [17, 6], 10), {"structure": "smith", "alpha": 0.3}, r"fragile.*3\.5\d s longer"),
        (LEVEL, estimator("pd"), r"fragile: Ms is 3\.9"),
        (LEVEL, estimator("sine", frequency=0.02), "offset on a constant load"),
        (None, {"structure": "pid", "kp": 1}, "no integral action"),
    ],
)
def test_warnings(model, controller, words):

    assert re.search(words, " ".join(tuned(model, controller).warnings))


@pytest.mark.parametrize(
    ("model", "structure"),
    [(HEATER, "smith"), (HEATER, "pid"), (LEVEL, "smith-pd"), (LEVEL, "smith-estimator")],
)
def test_the_default_rules_need_no_warning(model, structure):
    assert tuned(model, {"structure": structure}).warnings == ()


def smith(**keys):
    return {"structure": "smith", **keys}


@pytest.mark.parametrize(
    ("model", "controller", "words"),
    [
        (LEVEL, smith(), "is integrating; use 'robust', 'smith-pd'"),
        (HEATER, {"structure": "smith-pd"}, "is self-regulating; use 'robust' or 'smith'"),
        (HEATER, estimator("p"), "is self-regulating"),
        (HEATER, smith(kp=-1), "sign of the process gain: write 1"),
        (integrator(-1, 5), estimator("p", gain=0.1), r"estimator\.gain is 0\.1.*write -0\.1"),
        (HEATER, smith(kp=0), r"controller\.kp: a gain of 0"),
        (HEATER, smith(kp=1, alpha=1), "alpha and kp"),
        (HEATER, smith(filter={"lead": 1, "lag": 2, "delay_inverse": 0.1}), "different filters"),
        (HEATER, smith(filter={"lead": 1, "lag": 0}), "give a lag"),
        (HEATER, smith(filter={"delay_inverse": 1, "lag": 2}), r"filter\.delay_inverse"),
        (HEATER, {"structure": "pid", "kp": 5}, "unstable on its own model"),
        (LEVEL, estimator("p", ti=5), "'p' does not use ti"),
        (LEVEL, estimator("sine"), "needs frequency"),
        (LEVEL, estimator("sine", frequency=0.2), "no solution for 0.2 rad/s"),
        (LEVEL, estimator("lead", lag=1, time_constant=3), "lag and time_constant"),
        (LEVEL, estimator("lead", time_constant=13.1), "below 13.06 s"),
        (LEVEL, estimator("pi", gain=0.06, ti=40, pade_split=0.6), "remove pade_split"),
        (integrator(1, 5, [1e7]), estimator("p"), "counts lags as dead time"),
        (lags(1, [1e200, 1e200], 5), smith(), "too far apart in size"),
        (None, {"structure": "pid", "kp": 1, "setpoint_weight": 0}, "give ti"),
    ],
)
def test_refusals(model, controller, words):
    with pytest.raises(ConfigError, match=words):
        Loop.from_dict({**WIDE, "scan": 0.1, "model": model, "controller": controller})


def test_a_rule_needs_a_model():
    with pytest.raises(TuningError, match="needs a model"):
        tuned(None, {"structure": "pid", "ti": 3})
