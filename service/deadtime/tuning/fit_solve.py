"""Least squares for one form, and the ranking of fitted forms against one another."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from deadtime.control.model import Floats
from deadtime.tuning.fit_forms import Form
from deadtime.tuning.fit_samples import Samples

# What one more parameter must save, in units of the residual's long-run variance.
_PRICE = 10.0
# Misfit below this share of the PV's motion is not worth a parameter, even with no noise.
_NEGLIGIBLE = 1e-3
NUDGE = 1e-4


@dataclass(frozen=True, eq=False)
class Candidate:
    form: Form
    shape: Floats
    gains: Floats
    """The weights of the form's columns."""
    residual: Floats

    @property
    def misfit(self) -> float:
        return float(self.residual @ self.residual)

    @property
    def size(self) -> float:
        """The parameters it spends. A zero or a load can mimic much, so they cost more."""
        form = self.form
        return self.shape.size + self.gains.size + 0.5 * form.zero + 1.0 * bool(form.load)


def solve(samples: Samples, form: Form, shape: Floats) -> Candidate:
    """The best linear terms for this shape."""
    columns = form.columns(shape, samples.u)[:, samples.seen]
    norms = np.sqrt(np.einsum("ij,ij->i", columns, columns)) + 1e-100
    columns /= norms[:, None]
    weights = np.linalg.lstsq(columns.T, samples.y, rcond=1e-9)[0]
    return Candidate(form, shape, weights / norms, samples.y - weights @ columns)


def refine(samples: Samples, form: Form, start: Iterable[float]) -> Candidate:
    low, high = form.bounds(samples.u.size)
    origin = np.clip(np.array(list(start)), low + 1e-3, high - 1e-3)
    # The search runs on steps from the start, in units in which a step of one is a bold one.
    unit = np.full(origin.size, 0.5)
    unit[0] = 0.1 * origin[0] + 0.005 * samples.u.size
    if form.load:
        unit[-1] = 0.02 * samples.u.size
    found = least_squares(
        lambda step: solve(samples, form, origin + unit * step).residual,
        np.zeros(origin.size),
        bounds=((low - origin) / unit, (high - origin) / unit),
        ftol=1e-4,
        xtol=1e-4,
        max_nfev=20,
    )
    return solve(samples, form, origin + unit * found.x)


def sensitivities(samples: Samples, candidate: Candidate) -> Floats:
    """How the fitted PV changes with each shape parameter, then with each linear one."""
    form, shape, gains = candidate.form, candidate.shape, candidate.gains
    columns = form.columns(shape, samples.u)
    nudged = [gains @ form.columns(shape + NUDGE * row, samples.u) for row in np.eye(shape.size)]
    return np.vstack([(np.array(nudged) - gains @ columns) / NUDGE, columns])[:, samples.seen]


def long_run_variance(residual: Floats) -> float:
    """The variance of a white noise that would disturb a fit as much as this residual does."""
    largest, block = float(np.mean(residual**2)), 2
    while (count := residual.size // block) >= 12:
        means = residual[: count * block].reshape(count, block).mean(axis=1)
        # Less its own sampling error, or white noise would always be overrated.
        largest = max(largest, block * float(np.mean(means**2)) / (1 + math.sqrt(2 / count)))
        block *= 2
    return largest + _NEGLIGIBLE**2 * residual.size / 12


def rank(candidates: list[Candidate]) -> list[tuple[float, Candidate]]:
    """Best first, each with how far it falls behind, counted in parameters."""
    price = _PRICE * long_run_variance(min(candidates, key=lambda c: c.misfit).residual)
    scored = sorted(((c.misfit / price + c.size, c) for c in candidates), key=lambda pair: pair[0])
    return [(score - scored[0][0], candidate) for score, candidate in scored]
