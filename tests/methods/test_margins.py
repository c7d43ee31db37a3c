"""Margins against closed forms, the sources' figures, and the loop that they describe."""

import math
from dataclasses import replace

import numpy as np
import pytest

from deadtime.control.model import Model, Transfer
from deadtime.errors import TuningError
from deadtime.tuning.design import build, feedback, margins_on
from deadtime.tuning.margins import Feedback, LoopGain
from plant_emulator.process import Plant
from tests.methods.rig import estimator, integrator, lags, tuned


def transfer(model):
    return Model(**model).transfer()


@pytest.mark.parametrize("scans", [1000, 1_000_000])
def test_integral_control_of_a_dead_time(scans):
    # The loop is exp(-Ls) / (2 L s).
    margins = tuned(lags(3, [], scans), {"structure": "pid"}, scan=1).margins
    assert margins.gain_factors == pytest.approx((0, math.pi), rel=2e-3)
    assert margins.delay_rise == pytest.approx((math.pi - 1) * scans, rel=2e-3)
    assert (margins.ms, margins.mt) == pytest.approx((1.590, 1), rel=2e-3)


@pytest.mark.parametrize("dead_time", [50, 1000, 10_000])
def test_a_fast_predictor_behind_up_to_a_million_scans(dead_time):
    # T = exp(-Ls) / (s + 1). An error e in the dead time is unstable once it makes
    # |T| |exp(-j w e) - 1| reach 1, because some turn of exp(-j w L) then points it at -1.
    controller = {"structure": "smith", "kp": 5, "ti": 5}
    tuning = tuned(lags(1, [5], dead_time), controller, scan=0.01)
    omega = np.linspace(0.01, math.sqrt(3), 10_000)
    size = np.minimum(np.hypot(1, omega) / 2, 1)
    spare = np.min(2 * np.arcsin(size) / omega)
    margins = tuning.margins
    assert (margins.ms, margins.gain_factors[1]) == pytest.approx((2, 2), rel=0.01)
    assert (margins.delay_rise, margins.delay_fall) == pytest.approx((spare, spare), rel=0.01)
    for error, stable in ((0.9, True), (-0.9, True), (1.1, False), (-1.1, False), (20, False)):
        assert (
            margins_on(tuning, Transfer((1,), (5, 1), dead_time + error * spare)).stable is stable
        )


def test_a_gain_that_the_scan_period_cannot_carry_is_refused():
    model, controller = lags(1, [10], 20), {"structure": "smith", "kp": 25, "ti": 10}
    assert tuned(model, controller, scan=0.5).margins.stable
    with pytest.raises(TuningError, match="unstable on its own model at a scan of 1 s"):
        tuned(model, controller, scan=1)


def test_an_estimator_that_would_run_away_in_manual_is_refused():
    # Stable round K / (s (5 s + 1)), but not round the K exp(-5 s) / s that it runs on.
    with pytest.raises(TuningError, match="unstable"):
        tuned(integrator(1, 0, [5]), estimator("p", gain=0.4))


def test_karan_and_deys_limit_on_gamma():
    # The paper prints 1. It is 1.819 for their bare derivative, and 1.774 with our filter on it.
    bare = Feedback(lambda angle, _: (1 - 2500 * np.expm1(-1j * angle), np.ones(1)), 0, 1e-4)
    limit = LoopGain(bare, Transfer((1,), (1, 0), 1)).margins().gain_factors[1]
    assert limit == pytest.approx(1.819, abs=0.002)
    model, controller = integrator(1, 1), {"structure": "smith-pd", "kp": 1, "ti": 10}
    assert tuned(model, controller | {"gamma": 1.77}, scan=0.001).margins.stable
    with pytest.raises(TuningError, match="unstable"):
        tuned(model, controller | {"gamma": 1.78}, scan=0.001)


@pytest.mark.parametrize(("gain", "dead_time", "gamma"), [(1, 5, 0.11), (0.2, 7.4, 0.35)])
def test_their_printed_settings_fail_at_three_per_cent(gain, dead_time, gamma):
    controller = {"structure": "smith-pd", "kp": 1, "ti": 0.1, "gamma": gamma}
    tuning = tuned(integrator(gain, dead_time), controller, scan=0.001)
    assert not margins_on(tuning, transfer(integrator(1.03 * gain, 1.03 * dead_time))).stable


@pytest.mark.parametrize(
    ("keys", "decibels"),
    [
        ({"kp": 0.574, "ti": 40.2, "filter": {"lead": 0, "lag": 20}}, 17.6),
        ({"kp": 0.574, "ti": 40.2, "filter": {"lead": 10, "lag": 100}}, 27.1),
        ({"kp": 0.144, "ti": 40.1, "filter": {"delay_inverse": 0.05, "lag": 40}}, 21.5),
    ],
)
def test_the_outer_loop_margins_of_the_mathworks_filters(keys, decibels):
    model, scan = lags(5.6, [40.2], 93.9), 0.01
    path = feedback(tuned(model, {"structure": "smith", **keys}, scan))
    omega = np.linspace(1e-4, 0.5, 20_000)
    num, den = path.response(omega * scan, np.exp(-1j * omega * scan * path.delay))
    nominal = transfer(model).at(omega)
    outer = num / (den + num * nominal) * (Transfer((5,), (38, 1), 90).at(omega) - nominal)
    crossing = (np.diff(np.sign(outer.imag)) != 0) & (outer.real[1:] < 0)
    assert -20 * np.log10(np.abs(outer[1:][crossing]).max()) == pytest.approx(decibels, abs=0.1)


@pytest.mark.parametrize(("gain", "seconds"), [(0.1, 0), (0, 1), (0.2, 3), (0.1, 30)])
def test_the_small_gain_test_is_kayas_condition(gain, seconds):
    model = lags(1, [17], 10)
    loop = LoopGain(feedback(tuned(model, {"structure": "smith", "alpha": 0.5})), transfer(model))
    omega = np.geomspace(1e-4, 100, 2000)[:, np.newaxis]
    error = np.abs((1 + gain) * np.exp(-1j * omega * np.linspace(0, seconds, 200)) - 1)
    expected = np.max(error / np.hypot(1, 5 * omega))
    assert loop.small_gain(gain, seconds) == pytest.approx(expected, rel=0.01)


def grows(tuning, shape):
    plant, controller = Plant(shape.num, shape.den, shape.delay, tuning.scan), build(tuning)
    controller.start(0, 0)
    mv, moves = 0.0, []
    for scan in range(1600):
        controller.update(plant.step(mv + (scan == 0)), mv)
        mv = controller.output(0, -1e100, 1e100)
        moves.append(abs(mv))
    return max(moves[-200:]) > max(max(moves[400:600]), 1e-9)


@pytest.mark.parametrize(
    ("model", "controller"),
    [
        (lags(2, [3, 1], 4.3), {"structure": "smith", "alpha": 0.5}),
        (lags(-2, [3], 2.6), {"structure": "smith", "filter": {"lead": 3, "lag": 1}}),
        (lags(2, [3], 2.6), {"structure": "smith", "filter": {"delay_inverse": 0.4, "lag": 2}}),
        (lags(2, [3, 3], 0.4, damping=0.4, lead=-1), {"structure": "pid"}),
        (integrator(2, 3.5), {"structure": "smith-pd"}),
        (integrator(-1, 2.2, [1.5]), estimator("pi")),
        (integrator(1, 4.7), estimator("sine", frequency=0.08)),
        (lags(2, [3, 1], 4.3), {"structure": "robust"}),
    ],
    ids=str,
)
def test_at_a_coarse_scan_the_running_loop_turns_unstable_where_the_margins_say(model, controller):
    tuning, shape = tuned(model, controller, scan=1), transfer(model)
    margins = margins_on(tuning, shape)
    for share, unstable in ((0.97, False), (1.03, True)):
        factor = share * margins.gain_factors[1]
        stronger = replace(shape, num=tuple(factor * c for c in shape.num))
        later = replace(shape, delay=shape.delay + share**4 * margins.delay_rise)
        for plant in (stronger, later):
            assert grows(tuning, plant) == unstable
            assert margins_on(tuning, plant).stable != unstable
