"""Which forms to fit, and from which starts."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import fft

from deadtime.control.model import Floats
from deadtime.tuning.fit_forms import Form, lag_shape, respond
from deadtime.tuning.fit_samples import Samples
from deadtime.tuning.fit_solve import Candidate, rank, refine, sensitivities

Starts = list[tuple[Form, list[float]]]


def search(samples: Samples) -> list[Candidate]:
    """Fit the simplest forms, then keep adding to those that lead."""
    found: list[Candidate] = []
    for form, start in _grid(samples):
        found.append(refine(samples, form, start))
        found.append(refine(samples, replace(form, drift=True, settling=form.lags > 0), start))
    for vary in (_other_starts, _richer_plants, _richer_plants, _other_starts):
        _extend(samples, found, vary)
    plain = len(found)
    _extend(samples, found, _with_load)
    if rank(found)[0][1] in found[plain:]:
        # The load had bent every earlier fit, so the choice of form must be made again.
        for vary in (_simpler_plants, _other_starts, _richer_plants):
            _extend(samples, found, vary)
    return found


def _extend(
    samples: Samples, found: list[Candidate], vary: Callable[[Samples, Candidate], Starts]
) -> None:
    """Vary the two leaders, and the best of each class with two poles and with more."""
    ranked = [candidate for _, candidate in rank(found)]
    kinds = {(c.form.integrating, c.form.order > 2): c for c in ranked[::-1] if c.form.order > 1}
    tried = {candidate.form for candidate in found}
    for parent in dict.fromkeys([*ranked[:2], *kinds.values()]):
        fresh = [(form, start) for form, start in vary(samples, parent) if form not in tried]
        tried.update(form for form, _ in fresh)
        found += [refine(samples, form, start) for form, start in fresh]


def _other_starts(samples: Samples, parent: Candidate) -> Starts:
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
        starts += [(replace(form, zero=True), [share * delay, *rest]) for share in (1.0, 0.4)]
    if form.order < 3:
        lags = [1 / abs(pole) for pole in form.poles(parent.shape)]
        extra = max(0.4 * min([delay, *lags]), 0.3)
        lags = sorted([*lags, extra])
        shape = [delay - extra, *lag_shape(lags), *rest[form.lags :]]
        starts.append((replace(form, lags=form.lags + 1), shape))
        if form.lags == 2 and rest[1] < 0:
            # The complex pair may as well be the slow poles as the fast ones.
            shape = [delay - extra, *rest[:2], math.log(extra), *rest[2:]]
            starts.append((replace(form, lags=3), shape))
    return starts


def _simpler_plants(samples: Samples, parent: Candidate) -> Starts:
    """The starts of the grid, on the record less the parent's load."""
    form = parent.form
    load = parent.gains[-1] * form.columns(parent.shape, samples.u)[-1, samples.seen]
    return [
        (replace(simple, load=form.load, drift=form.drift), [*start, parent.shape[-1]])
        for simple, start in (_grid(replace(samples, y=samples.y - load)) if form.load else [])
    ]


def _with_load(samples: Samples, parent: Candidate) -> Starts:
    """A step load at the input or the output, at the time where it would explain the most."""
    form, count = parent.form, samples.u.size
    known = np.linalg.qr(sensitivities(samples, parent).T)[0].T
    step = respond(form.poles(parent.shape), form.integrating, 0.0, np.ones(count))[0]
    loads = {replace(form, load="input"): step, replace(form, load="output"): np.ones(count)}
    matcher = _Matcher(samples, parent.residual, known)
    return [
        (loaded, [*parent.shape, matcher.best_delay(effect, count - 3)[1]])
        for loaded, effect in loads.items()
    ]


def _grid(samples: Samples) -> Starts:
    """The best start for each of the simplest forms."""
    count = samples.u.size
    time = samples.seen / count
    trends = np.linalg.qr(np.array([time**0, time, np.exp(-6 * time)]).T)[0].T
    matcher = _Matcher(samples, samples.y, trends)
    delays = max(int(0.6 * (count - np.flatnonzero(samples.u)[0])), 1)

    def match(form: Form, option: list[float]) -> tuple[float, list[float]]:
        poles = form.poles(np.array([0.0, *option]))
        response = respond(poles, form.integrating, 0.0, samples.u)[0]
        explained, delay = matcher.best_delay(response, delays)
        return explained, [delay, *option]

    lags = np.log(np.geomspace(0.5, count, 16)).tolist()
    options: dict[Form, list[list[float]]] = {
        Form(False, 1): [[lag] for lag in lags],
        Form(False, 2): [[lag, math.log(z)] for lag in lags for z in (0.3, 0.9, 2.5)],
        Form(True, 0): [[]],
        Form(True, 1): [[lag] for lag in lags],
    }
    return [(form, max(match(form, o) for o in options[form])[1]) for form in options]


class _Matcher:
    """Regresses a target on a signal at every whole delay at once, beside orthonormal rows."""

    def __init__(self, samples: Samples, target: Floats, known: Floats) -> None:
        self._length = fft.next_fast_len(2 * samples.u.size, real=True)
        rows = np.zeros((len(known) + 2, samples.u.size))
        rows[:, samples.seen] = [np.ones(target.size), target - known.T @ (known @ target), *known]
        self._spectra = fft.rfft(rows, self._length)

    def best_delay(self, signal: Floats, delays: int) -> tuple[float, float]:
        """The most of the target's sum of squares that the signal explains, and at what delay."""
        length, spectra = self._length, self._spectra
        energy = fft.irfft(spectra[0] * fft.rfft(signal**2, length).conj(), length)[:delays]
        shared = fft.irfft(spectra[1:] * fft.rfft(signal, length).conj(), length)[:, :delays]
        spare = np.maximum(energy - np.sum(shared[1:] ** 2, axis=0), 1e-9 * energy[0] + 1e-100)
        explained = shared[0] ** 2 / spare
        return float(explained.max()), float(explained.argmax())
