"""The search over forms: which to fit next, given those that lead.

A coarse grid starts the simplest forms. The leading candidates are then extended one step at a
time, with drift, a zero, a lag or a fault. If a slow error remains, the grid is searched again
beside a slow sinusoidal load. A closed-loop test also tries stiction and an unstable pole.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from deadtime.identification.fit.forms import (
    DIRECTIONAL_DYNAMICS,
    Fault,
    lag_shape,
    respond,
)
from deadtime.identification.fit.grid import (
    Starts,
    simple_starts,
    starts_beside_slow_sine,
    unstable_start,
)
from deadtime.identification.fit.regression import Regression
from deadtime.identification.fit.samples import Samples
from deadtime.identification.fit.solve import (
    Candidate,
    long_run_variance,
    rank,
    refine,
    sensitivities,
)

CONTENDER = 2
"""A form less than this many parameters behind the best may still win when it is refined."""
# Faults are tried when the residual's long-run variance is this many times the noise's.
_COLOURED = 2
# Each costs a fit, so at most _FAULTS_TRIED are tried. To first order, each must explain _PROMISE
# long-run variances, or _PROMISED_SHARE of the squared error.
_FAULTS_TRIED, _PROMISE, _PROMISED_SHARE = 3, 3, 0.15
# An unstable form is extended if its squared error is below this many times the least.
_UNSTABLE_ERROR = 5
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

# A load needs this many samples after it to be seen.
_AFTER_A_LOAD = 3


def search(samples: Samples) -> list[Candidate]:
    """Fit the simplest forms, then keep adding to those that lead."""
    found: list[Candidate] = []
    for form, start in simple_starts(samples):
        found.append(refine(samples, form, start))
        disturbed = replace(form, drift=not form.trend, settling=form.lags > 0)
        if disturbed != form:
            found.append(refine(samples, disturbed, start))
    for vary in (_other_initial_states, _richer_plants, _richer_plants, _other_initial_states):
        _extend(samples, found, vary)
    if _elaborate(rank(samples, found)[0][1]):
        # A strong zero misleads the plain forms, so that no extension of them finds it.
        found.append(refine(samples, *simple_starts(samples, zero=True)[0]))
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
    found = [refine(samples, *unstable_start(samples))]
    if found[0].squared_error < _UNSTABLE_ERROR * min(c.squared_error for c in stable):
        for vary in (_richer_plants, _richer_plants, _other_initial_states):
            _extend(samples, found, vary)
    return found


def _beside_slow_sine(samples: Samples, others: list[Candidate]) -> list[Candidate]:
    """Plants with a slow sinusoidal load, if that explains most of what the `others` leave.

    Such a load misleads every fit without it so far that no extension of them finds it. So its
    frequency and the plant are searched together.
    """
    found = []
    for form, start in starts_beside_slow_sine(samples):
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
        for simple, start in simple_starts(cleaned)
        for fault in (DIRECTIONAL_DYNAMICS if form.fault in DIRECTIONAL_DYNAMICS else [form.fault])
    ]


def _with_fault(samples: Samples, parent: Candidate) -> Starts:
    """Each fault at the setting where, to first order, it would explain the most."""
    form, count = parent.form, samples.u.size
    known = np.linalg.qr(sensitivities(samples, parent).T)[0].T
    step = respond(form.poles(parent.shape), form.integrating, 0.0, np.ones(count))[0]
    regression = Regression(samples, parent.residual, known)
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
    regression = Regression(samples, parent.residual, known)

    def explained(band: float) -> float:
        return regression.weight(sticky.columns(np.array([*shape, band]), samples.u)[0])[0]

    return [
        (replace(parent.form, fault=Fault.BACKLASH), [*shape, _SLIGHT_FAULT]),
        (sticky, [*shape, max(_STICTION_BANDS, key=explained)]),
    ]
