"""Starting values for the solver, from coarse grids over the lags and every whole dead time."""

import math
from dataclasses import replace

import numpy as np

from deadtime.identification.fit.forms import (
    Fault,
    Form,
    polynomials,
    respond,
    with_unstable_pole,
)
from deadtime.identification.fit.regression import Regression
from deadtime.identification.fit.samples import Samples

Starts = list[tuple[Form, list[float]]]
# For each form, the values of its lags and damping to try.
_Options = dict[Form, list[list[float]]]

# The grid has _GRID_LAGS lags from _GRID_SHORTEST samples up, which is fine enough for the solver.
_GRID_LAGS, _GRID_SHORTEST = 16, 0.5
# Its pairs of poles oscillate, are nearly equal, or lie far apart. Beside a zero or a sinusoidal
# load they are real.
_GRID_DAMPINGS, _LOG_DAMPING_OF_REAL_POLES = (0.3, 0.9, 2.5), 0.1
# Its leads, as multiples of the lag: strong and mild inverse responses, and two overshoots.
_GRID_LEADS = (-3, -1, 2, 4)
# Its dead times go up to this share of the time after the first move.
_GRID_DELAY_SHARE = 0.6
# It allows for leftover motion that dies away with this many time constants in the record.
_SETTLING_RATE = 6
# It has _GRID_UNSTABLE unstable poles, from _SLOWEST_UNSTABLE per record to _FASTEST_UNSTABLE per
# sample.
_GRID_UNSTABLE, _SLOWEST_UNSTABLE, _FASTEST_UNSTABLE = 6, 4, 0.2
# The cycles of a slow sinusoid in the record. The steps are small enough for the solver to bridge.
_SLOW_CYCLES = np.array([0.5, 0.75, 1.0, 1.25, 1.5, 1.8, 2.1, 2.4, 2.7, 3.0, 3.4, 3.8])


def simple_starts(samples: Samples, zero: bool = False) -> Starts:
    """The best start for each of the simplest forms, or for two lags with a zero."""
    lags = _log_lags(samples, _GRID_LAGS)
    options: _Options = {
        Form(False, 1): [[lag] for lag in lags],
        Form(False, 2): [[lag, math.log(z)] for lag in lags for z in _GRID_DAMPINGS],
        Form(True, 0): [[]],
        Form(True, 1): [[lag] for lag in lags],
    }
    if zero:
        options = {Form(False, 2, zero=True): [[lag, _LOG_DAMPING_OF_REAL_POLES] for lag in lags]}
    return [(form, start) for form, (_, start) in _best_on_grid(samples, options).items()]


def starts_beside_slow_sine(samples: Samples) -> Starts:
    """The best start for each of a few forms, followed by the logarithm of the load's frequency."""
    # This grid is repeated for each frequency, so it has fewer lags and no oscillation.
    lags = _log_lags(samples, _GRID_LAGS // 2)
    options: _Options = {
        Form(False, 1): [[lag] for lag in lags],
        Form(False, 2): [[lag, _LOG_DAMPING_OF_REAL_POLES] for lag in lags],
        Form(True, 1): [[lag] for lag in lags],
    }
    best: dict[Form, tuple[float, list[float]]] = {}
    for omega in (math.tau * _SLOW_CYCLES / samples.u.size).tolist():
        for form, (left, start) in _best_on_grid(samples, options, omega).items():
            best[form] = min(best.get(form, (math.inf, [])), (left, [*start, math.log(omega)]))
    return [(form, start) for form, (_, start) in best.items()]


def unstable_start(samples: Samples) -> tuple[Form, list[float]]:
    """The best start for a lag and an unstable pole."""
    count, form = samples.u.size, Form(True, 1, fault=Fault.UNSTABLE_POLE, trend=samples.trend)
    lags = np.geomspace(_GRID_SHORTEST, count / 10, _GRID_LAGS // 2).tolist()
    integrals = [respond([-1 / lag], True, 0.0, samples.u)[0] for lag in lags]
    starts = []
    for rate in np.geomspace(_SLOWEST_UNSTABLE / count, _FASTEST_UNSTABLE, _GRID_UNSTABLE).tolist():
        shape = np.log([1.0, 1.0, rate])
        known = np.linalg.qr(form.columns(shape, samples.u)[1:, samples.seen].T)[0].T
        regression = Regression(samples, samples.y, known)
        for lag, integral in zip(lags, integrals, strict=True):
            # A controller can stabilise the pole only if the dead time is below 1 / rate.
            delays = max(int(min(1 / rate, _GRID_DELAY_SHARE * count)), 1)
            left, delay = regression.left_by_delay(with_unstable_pole(integral, rate), delays)
            starts.append((left, [delay, math.log(lag), math.log(rate)]))
    return form, min(starts)[1]


def _log_lags(samples: Samples, count: int) -> list[float]:
    lags: list[float] = np.log(np.geomspace(_GRID_SHORTEST, samples.u.size, count)).tolist()
    return lags


def _best_on_grid(
    samples: Samples, options: _Options, sine: float | None = None
) -> dict[Form, tuple[float, list[float]]]:
    """For each form, the least squared error and its shape. `sine` is a load's rad/sample."""
    count, seen = samples.u.size, samples.seen
    known = [*polynomials(count, max(samples.trend, 1))[:, seen]]
    known.append(np.exp(-_SETTLING_RATE * seen / count))
    if sine:
        known += [np.sin(sine * seen), np.cos(sine * seen)]
    regression = Regression(samples, samples.y, np.linalg.qr(np.array(known).T)[0].T)
    delays = max(int(_GRID_DELAY_SHARE * (count - samples.rest)), 1)

    def match(form: Form, option: list[float]) -> tuple[float, list[float]]:
        poles = form.poles(np.array([0.0, *option]))
        response, slope = respond(poles, form.integrating, 0.0, samples.u)
        leads = [share * math.exp(option[0]) for share in _GRID_LEADS] if form.zero else [0.0]
        left, delay = min(regression.left_by_delay(response + t * slope, delays) for t in leads)
        return left, [delay, *option]

    return {
        replace(form, trend=samples.trend): min(match(form, option) for option in choices)
        for form, choices in options.items()
    }
