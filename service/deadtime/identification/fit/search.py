"""The search over forms: which to fit, and from which starting values.

A coarse grid starts the simplest forms. The leading candidates are then extended one step at a
time, with drift, a zero, a lag or a fault. If a slow error remains, the grid is searched again
beside a slow sinusoidal load. A closed-loop test also tries stiction and an unstable pole.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import fft

from deadtime.control.model import Floats
from deadtime.identification.fit.forms import (
    DIRECTIONAL_DYNAMICS,
    Fault,
    Form,
    lag_shape,
    polynomials,
    respond,
    with_unstable_pole,
)
from deadtime.identification.fit.samples import Samples
from deadtime.identification.fit.solve import (
    RCOND,
    TINY,
    Candidate,
    long_run_variance,
    rank,
    refine,
    sensitivities,
)

Starts = list[tuple[Form, list[float]]]
# For each form, the values of its lags and damping to try.
_Options = dict[Form, list[list[float]]]

CONTENDER = 2
"""A form less than this many parameters behind the best may still win when it is refined."""
# Faults are tried when the residual's long-run variance is this many times the noise's.
_COLOURED = 2
# Each costs a fit, so at most _FAULTS_TRIED are tried. To first order, each must explain _PROMISE
# long-run variances, or _PROMISED_SHARE of the squared error.
_FAULTS_TRIED, _PROMISE, _PROMISED_SHARE = 3, 3, 0.15
# An unstable form is extended if its squared error is below this many times the least.
_UNSTABLE_ERROR = 5
# The cycles of a slow sinusoid in the record. The steps are small enough for the solver to bridge.
_SLOW_CYCLES = np.array([0.5, 0.75, 1.0, 1.25, 1.5, 1.8, 2.1, 2.4, 2.7, 3.0, 3.4, 3.8])
# A slow sinusoid takes up a good part of any disturbance. A real one leaves less than this share of
# the rms error beyond the noise.
_LEFT_BY_A_SINE = 0.5
# A fault's effect is taken to be linear up to this setting.
_SLIGHT_FAULT = 0.1
# In standard deviations of the MV. The error changes in steps with the band of stiction, so it has
# no gradient to follow. Bands are tried a few per cent apart.
_STICTION_BANDS = np.geomspace(0.08, 1.9, 100).tolist()
# An inverse response or a further lag looks like dead time. So a new zero starts with
# _LEFT_BY_A_ZERO of the dead time, and a new lag takes _NEW_LAG of it, or _LEAST_NEW_LAG samples.
_LEFT_BY_A_ZERO, _NEW_LAG, _LEAST_NEW_LAG = 0.4, 0.4, 0.3

# The grid has _GRID_LAGS lags from _GRID_SHORTEST samples up, which is fine enough for the solver.
_GRID_LAGS, _GRID_SHORTEST = 16, 0.5
# Its pairs of poles oscillate, are nearly equal, or lie far apart; beside a zero they are real.
_GRID_DAMPINGS, _LOG_DAMPING_WITH_ZERO = (0.3, 0.9, 2.5), 0.1
# Its leads, as multiples of the lag: strong and mild inverse responses, and two overshoots.
_GRID_LEADS = (-3, -1, 2, 4)
# Its dead times go up to this share of the time after the first move.
_GRID_DELAY_SHARE = 0.6
# It allows for leftover motion that dies away with this many time constants in the record.
_SETTLING_RATE = 6
# It has _GRID_UNSTABLE unstable poles, from _SLOWEST_UNSTABLE per record to _FASTEST_UNSTABLE per
# sample.
_GRID_UNSTABLE, _SLOWEST_UNSTABLE, _FASTEST_UNSTABLE = 6, 4, 0.2
# A load needs this many samples after it to be seen.
_AFTER_A_LOAD = 3
# The spectrum is zero-padded _PADDING times, and searched from half a cycle in the record to a
# period of _SHORTEST_PERIOD samples. At least _LEAST_SPARE of a sinusoid's energy is taken to be
# independent of the known regressors.
_PADDING, _SHORTEST_PERIOD, _LEAST_SPARE = 4, 7, 0.05


def search(samples: Samples) -> list[Candidate]:
    """Fit the simplest forms, then keep adding to those that lead."""
    found: list[Candidate] = []
    for form, start in _grid(samples):
        found.append(refine(samples, form, start))
        disturbed = replace(form, drift=not form.trend, settling=form.lags > 0)
        if disturbed != form:
            found.append(refine(samples, disturbed, start))
    for vary in (_other_initial_states, _richer_plants, _richer_plants, _other_initial_states):
        _extend(samples, found, vary)
    if _elaborate(rank(samples, found)[0][1]):
        # A strong zero misleads the plain forms, so that no extension of them finds it.
        found.append(refine(samples, *_grid(samples, zero=True)[0]))
        _extend(samples, found, _other_initial_states)
    plain = len(found)
    leader = rank(samples, found)[0][1]
    # After a single step or pulse, a fault could pass for the plant and the plant for a fault.
    if samples.cycles and (_is_coloured(samples, leader) or _elaborate(leader)):
        if samples.added is not None:
            _extend(samples, found, _with_valve_fault)
        _extend(samples, found, _with_fault)
    if any(behind < CONTENDER and c in found[plain:] for behind, c in rank(samples, found)):
        # The fault had biased every earlier fit, so the choice of form must be made again.
        for vary in (_simpler_plants, _other_initial_states, _richer_plants, _other_initial_states):
            _extend(samples, found, vary, leaders_only=True)
    if samples.cycles and _is_coloured(samples, rank(samples, found)[0][1]):
        found += _beside_slow_sine(samples, found)
    return found if samples.added is None else found + _unstable_candidates(samples, found)


def _unstable_candidates(samples: Samples, stable: list[Candidate]) -> list[Candidate]:
    """Plants with an unstable pole, which only a controller can have held."""
    count, form = samples.u.size, Form(True, 1, fault=Fault.UNSTABLE_POLE, trend=samples.trend)
    lags = np.geomspace(_GRID_SHORTEST, count / 10, _GRID_LAGS // 2).tolist()
    integrals = [respond([-1 / lag], True, 0.0, samples.u)[0] for lag in lags]
    starts = []
    for rate in np.geomspace(_SLOWEST_UNSTABLE / count, _FASTEST_UNSTABLE, _GRID_UNSTABLE).tolist():
        shape = np.log([1.0, 1.0, rate])
        known = np.linalg.qr(form.columns(shape, samples.u)[1:, samples.seen].T)[0].T
        regression = _Regression(samples, samples.y, known)
        for lag, integral in zip(lags, integrals, strict=True):
            # A controller can stabilise the pole only if the dead time is below 1 / rate.
            delays = max(int(min(1 / rate, _GRID_DELAY_SHARE * count)), 1)
            left, delay = regression.left_by_delay(with_unstable_pole(integral, rate), delays)
            starts.append((left, [delay, math.log(lag), math.log(rate)]))
    found = [refine(samples, form, min(starts)[1])]
    if found[0].squared_error < _UNSTABLE_ERROR * min(c.squared_error for c in stable):
        for vary in (_richer_plants, _richer_plants, _other_initial_states):
            _extend(samples, found, vary)
    return found


def _beside_slow_sine(samples: Samples, others: list[Candidate]) -> list[Candidate]:
    """Plants with a slow sinusoidal load, if that explains most of what the `others` leave.

    Such a load misleads every fit without it so far that no extension of them finds it. So its
    frequency and the plant are searched together.
    """
    frequencies = (math.tau * _SLOW_CYCLES / samples.u.size).tolist()
    starts: dict[Form, tuple[float, list[float]]] = {}
    for omega in frequencies:
        for form, (left, start) in _best_on_grid(samples, _rough_options(samples), omega).items():
            starts[form] = min(starts.get(form, (math.inf, [])), (left, [*start, math.log(omega)]))
    found = []
    for form, (_, start) in starts.items():
        drift = form.integrating and not form.trend
        disturbed = replace(form, settling=True, drift=drift, fault=Fault.SINE_LOAD)
        found.append(refine(samples, disturbed, start))
    _extend(samples, found, _richer_plants, leaders_only=True)
    left, least = (min(samples.unexplained(c.residual) for c in each) for each in (found, others))
    if left >= _LEFT_BY_A_SINE * least:
        return []
    _extend(samples, found, _other_initial_states, leaders_only=True)
    return found


def _is_coloured(samples: Samples, candidate: Candidate) -> bool:
    return long_run_variance(samples, candidate.residual) > _COLOURED * samples.noise**2


def _elaborate(candidate: Candidate) -> bool:
    form = candidate.form
    return form.drift or form.settling or form.zero


def _extend(
    samples: Samples,
    found: list[Candidate],
    vary: Callable[[Samples, Candidate], Starts],
    leaders_only: bool = False,
) -> None:
    """Vary the two leaders, and the best of each class with two poles and with more."""
    ranked = [candidate for _, candidate in rank(samples, found)]
    kinds = {(c.form.integrating, c.form.order > 2): c for c in ranked[::-1] if c.form.order > 1}
    if leaders_only:
        parents = [candidate for candidate in ranked if candidate.form.fault][:2]
    elif vary in (_with_fault, _with_valve_fault):
        # The leader may be elaborate only to mimic the fault, so a plain form gets its chance too.
        faultless = [candidate for candidate in ranked if not candidate.form.fault]
        plain = (c for c in faultless if not _elaborate(c) and c.form.order < 3)
        parents = [faultless[0], *{c.form.integrating: c for c in list(plain)[::-1]}.values()]
    else:
        parents = [*ranked[:2], *kinds.values()]
    tried = {candidate.form for candidate in found}
    for parent in dict.fromkeys(parents):
        fresh = [(f, start) for f, start in vary(samples, parent) if f.possible and f not in tried]
        tried.update(form for form, _ in fresh)
        found += [refine(samples, form, start) for form, start in fresh]


def _other_initial_states(samples: Samples, parent: Candidate) -> Starts:
    """The same plant, with and without drift and motion left over from before the record."""
    return [
        (replace(parent.form, drift=drift, settling=settling), parent.shape.tolist())
        for drift in (False, True)
        for settling in {False, parent.form.lags > 0}
    ]


def _richer_plants(samples: Samples, parent: Candidate) -> Starts:
    """A zero, which may stand in for some of the dead time; or one more lag, taken out of it."""
    form, (delay, *rest) = parent.form, parent.shape.tolist()
    starts: Starts = []
    if form.order > 1 and not form.zero:
        starts += [
            (replace(form, zero=True), [share * delay, *rest]) for share in (1.0, _LEFT_BY_A_ZERO)
        ]
    if form.order < 3:
        lags = [1 / abs(pole) for pole in form.poles(parent.shape)]
        extra = max(_NEW_LAG * min([delay, *lags]), _LEAST_NEW_LAG)
        lags = sorted([*lags, extra])
        shape = [delay - extra, *lag_shape(lags), *rest[form.lags :]]
        starts.append((replace(form, lags=form.lags + 1), shape))
        if form.lags == 2 and rest[1] < 0:
            # The complex pair may as well be the slow poles as the fast ones.
            shape = [delay - extra, *rest[:2], math.log(extra), *rest[2:]]
            starts.append((replace(form, lags=3), shape))
    return starts


def _simpler_plants(samples: Samples, parent: Candidate) -> Starts:
    """The starts of the grid, on the record less the effect of the parent's fault."""
    form = parent.form
    linear = replace(form, fault=None).columns(parent.shape[:-1], samples.u)[:, samples.seen]
    cleaned = replace(samples, y=parent.residual + parent.gains[: len(linear)] @ linear)
    return [
        (replace(simple, fault=fault, drift=form.drift), [*start, parent.shape[-1]])
        for simple, start in _grid(cleaned)
        for fault in (DIRECTIONAL_DYNAMICS if form.fault in DIRECTIONAL_DYNAMICS else [form.fault])
    ]


def _with_fault(samples: Samples, parent: Candidate) -> Starts:
    """Each fault at the setting where, to first order, it would explain the most."""
    form, count = parent.form, samples.u.size
    known = np.linalg.qr(sensitivities(samples, parent).T)[0].T
    step = respond(form.poles(parent.shape), form.integrating, 0.0, np.ones(count))[0]
    regression = _Regression(samples, parent.residual, known)
    guesses = {
        Fault.INPUT_LOAD: regression.best_delay(step, count - _AFTER_A_LOAD),
        Fault.OUTPUT_LOAD: regression.best_delay(np.ones(count), count - _AFTER_A_LOAD),
        Fault.SINE_LOAD: regression.best_sine(),
    }
    for fault in (Fault.BACKLASH, *DIRECTIONAL_DYNAMICS, Fault.DIRECTIONAL_GAIN):
        if (faulty := replace(form, fault=fault)).possible:
            shape = np.maximum([*parent.shape, _SLIGHT_FAULT], faulty.limits(count)[0])
            change = parent.gains @ (
                faulty.columns(shape, samples.u)
                - faulty.columns(np.append(shape[:-1], 0.0), samples.u)
            )
            explained, weight = regression.weight(change)
            if weight > 0 or fault is not Fault.BACKLASH:
                guesses[fault] = (explained, float(np.clip(_SLIGHT_FAULT * weight, -1, 1)))
    worthwhile = _PROMISE * long_run_variance(samples, parent.residual)
    best = sorted(guesses, key=lambda fault: -guesses[fault][0])[:_FAULTS_TRIED]
    return [
        (replace(form, fault=fault), [*parent.shape, guesses[fault][1]])
        for fault in best
        if guesses[fault][0] > min(worthwhile, _PROMISED_SHARE * parent.squared_error)
    ]


def _with_valve_fault(samples: Samples, parent: Candidate) -> Starts:
    """Backlash and stiction, whether or not they look promising.

    A controller's slow moves bring out both, and their effect is then far from linear. A relay's
    steps are too large for stiction to show.
    """
    sticky, shape = replace(parent.form, fault=Fault.STICTION), parent.shape.tolist()
    # The fault has biased the parent's shape, which may therefore change to first order.
    known = np.linalg.qr(sensitivities(samples, parent).T)[0].T
    regression = _Regression(samples, parent.residual, known)

    def explained(band: float) -> float:
        return regression.weight(sticky.columns(np.array([*shape, band]), samples.u)[0])[0]

    return [
        (replace(parent.form, fault=Fault.BACKLASH), [*shape, _SLIGHT_FAULT]),
        (sticky, [*shape, max(_STICTION_BANDS, key=explained)]),
    ]


def _grid(samples: Samples, zero: bool = False) -> Starts:
    """The best start for each of the simplest forms, or for two lags with a zero."""
    lags = np.log(np.geomspace(_GRID_SHORTEST, samples.u.size, _GRID_LAGS)).tolist()
    options: _Options = {
        Form(False, 1): [[lag] for lag in lags],
        Form(False, 2): [[lag, math.log(z)] for lag in lags for z in _GRID_DAMPINGS],
        Form(True, 0): [[]],
        Form(True, 1): [[lag] for lag in lags],
    }
    if zero:
        options = {Form(False, 2, zero=True): [[lag, _LOG_DAMPING_WITH_ZERO] for lag in lags]}
    return [(form, start) for form, (_, start) in _best_on_grid(samples, options).items()]


def _rough_options(samples: Samples) -> _Options:
    """A grid with fewer lags and no oscillation, which is cheap enough to repeat."""
    lags = np.log(np.geomspace(_GRID_SHORTEST, samples.u.size, _GRID_LAGS // 2)).tolist()
    return {
        Form(False, 1): [[lag] for lag in lags],
        Form(False, 2): [[lag, _LOG_DAMPING_WITH_ZERO] for lag in lags],
        Form(True, 1): [[lag] for lag in lags],
    }


def _best_on_grid(
    samples: Samples, options: _Options, sine: float | None = None
) -> dict[Form, tuple[float, list[float]]]:
    """For each form, the least squared error and its shape. `sine` is a load's rad/sample."""
    count, seen = samples.u.size, samples.seen
    known = [*polynomials(count, max(samples.trend, 1))[:, seen]]
    known.append(np.exp(-_SETTLING_RATE * seen / count))
    if sine:
        known += [np.sin(sine * seen), np.cos(sine * seen)]
    regression = _Regression(samples, samples.y, np.linalg.qr(np.array(known).T)[0].T)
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


class _Regression:
    """Regresses a target on one more signal, beside orthonormal regressors that are known.

    Each method returns the sum of squares that the signal explains, and then the best weight, delay
    or frequency.
    """

    def __init__(self, samples: Samples, target: Floats, known: Floats) -> None:
        self._count = samples.u.size
        self._length = fft.next_fast_len(2 * self._count, real=True)
        self._rows = np.zeros((len(known) + 2, self._count))
        target = target - known.T @ (known @ target)
        self._rows[:, samples.seen] = [np.ones(target.size), target, *known]
        self._spectra = fft.rfft(self._rows, self._length)

    def weight(self, signal: Floats) -> tuple[float, float]:
        shared = self._rows[1:] @ signal
        energy = float(self._rows[0] @ signal**2)
        spare = max(energy - float(shared[1:] @ shared[1:]), RCOND * energy + TINY)
        return float(shared[0]) ** 2 / spare, float(shared[0]) / spare

    def best_delay(self, signal: Floats, delays: int) -> tuple[float, float]:
        """Tries every whole delay at once, by cross-correlation."""
        length, spectra = self._length, self._spectra
        energy = fft.irfft(spectra[0] * fft.rfft(signal**2, length).conj(), length)[:delays]
        shared = fft.irfft(spectra[1:] * fft.rfft(signal, length).conj(), length)[:, :delays]
        spare = np.maximum(energy - np.sum(shared[1:] ** 2, axis=0), RCOND * energy[0] + TINY)
        explained = shared[0] ** 2 / spare
        return float(explained.max()), float(explained.argmax())

    def left_by_delay(self, signal: Floats, delays: int) -> tuple[float, float]:
        """The same, with the sum of squares that is left, to compare with other known rows."""
        explained, delay = self.best_delay(signal, delays)
        return float(self._rows[1] @ self._rows[1]) - explained, delay

    def best_sine(self) -> tuple[float, float]:
        """Tries every frequency at once, and returns the logarithm of the best, in rad/sample."""
        length = _PADDING * self._length
        power = (
            np.abs(fft.rfft(self._rows[1:], length)[:, _PADDING : length // _SHORTEST_PERIOD]) ** 2
        )
        readings = self._rows[0].sum()
        explained = (
            2 * power[0] / np.maximum(readings - power[1:].sum(axis=0), _LEAST_SPARE * readings)
        )
        return float(explained.max()), math.log(math.tau * (_PADDING + explained.argmax()) / length)
