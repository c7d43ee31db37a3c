"""Stability and margins of a sampled loop, at the plant's input and with the exact dead time.

Frequencies are angles in radians per sample. The loop gain is kept as a numerator and a denominator
with no poles of their own, so their sum is the characteristic function: the loop is stable if that
ends at the Nyquist frequency with the phase that it began with (the argument principle).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from deadtime.control.model import Complexes, Floats, Transfer
from deadtime.control.pid import Gains
from deadtime.control.sampling import sample
from deadtime.schema import Table

_LOWEST = 1e-12
_PER_DECADE = 40
_PER_TURN = 64
_TURNS = 64
_LARGEST_STEP = 0.15


class Margins(Table):
    """At the plant's input, with the exact delay. None stands for no limit."""

    stable: bool
    ms: float | None
    mt: float | None
    """The peaks of the sensitivity and of the complementary sensitivity."""
    gain_factors: tuple[float, float | None]
    """The gain margins: the plant's gain may be multiplied by anything between these two."""
    delay_rise: float | None
    delay_fall: float | None
    """The delay margins in seconds, for a longer and for a shorter dead time."""


UNSTABLE = Margins(stable=False, ms=None, mt=None, gain_factors=(1, 1), delay_rise=0, delay_fall=0)


@dataclass(frozen=True)
class Feedback:
    """A controller's path from the PV to the MV."""

    response: Callable[[Floats, Complexes], tuple[Complexes, Complexes]]
    """Given angles and a stand-in for z ** -delay, which broadcast together, the numerator and
    denominator of -mv / pv. Neither may have a pole on or outside the unit circle."""
    delay: int
    """The whole scans of dead time inside the controller."""
    scan: float


def pid_feedback(gains: Gains, scan: float) -> Feedback:
    return Feedback(lambda angle, _: gains.at(angle, scan), 0, scan)


@dataclass(frozen=True)
class _Curve:
    """The loop gain num / den, along the last axis."""

    angle: Floats
    num: Complexes
    den: Complexes

    def where(self, signed: Floats) -> "_Curve":
        """The points at which `signed` passes through zero."""
        before, after = signed[..., :-1], signed[..., 1:]
        crossed = (before < 0) != (after < 0)
        share = before[crossed] / (before[crossed] - after[crossed])
        angle, num, den = (
            values[..., :-1][crossed] * (1 - share) + values[..., 1:][crossed] * share
            for values in np.broadcast_arrays(self.angle, self.num, self.den)
        )
        return _Curve(angle, num, den)


class LoopGain:
    """A controller and a plant in one loop.

    A million scans of dead time turn the loop gain half a million times round the origin. Only
    the first turns are followed. Above them the rest of the loop hardly changes within one turn,
    so at each of a few frequencies the dead time's phase is swept round the circle instead.
    """

    def __init__(self, feedback: Feedback, plant: Transfer) -> None:
        self._feedback = feedback
        self._plant = sample(plant, feedback.scan)
        self._dead_time = plant.delay
        turn = 2 * np.pi / (max(feedback.delay, self._plant.delay) + 1)
        top = min(_TURNS * turn, np.pi)
        even = np.arange(1, top / turn * _PER_TURN) * turn / _PER_TURN
        followed = _refined(self._exact, np.union1d(_decades(_LOWEST, top), even))
        self._curves = [followed]
        path = followed.num + followed.den
        self.stable = True
        if top < np.pi:
            above = _decades(top, np.pi)
            swept = self._swept(above)
            self._curves.append(swept)
            self.stable = bool(np.all(np.abs(_turning(swept.num + swept.den)) < np.pi))
            # Where no sweep goes round the origin, the dead time adds nothing to the count.
            rest = _refined(self._undelayed, above)
            path = np.concatenate([path, rest.num + rest.den])
        self.stable &= bool(np.all(np.abs(path) > 0) and abs(_turning(path)) < np.pi / 4)

    def margins(self) -> Margins:
        if not self.stable:
            return UNSTABLE
        ms = max(np.max(np.abs(c.den / (c.num + c.den))) for c in self._curves)
        mt = max(np.max(np.abs(c.num / (c.num + c.den))) for c in self._curves)
        rise, fall = self._delay_margins()
        return Margins(
            stable=True,
            ms=float(ms),
            mt=float(mt),
            gain_factors=self._gain_factors(),
            delay_rise=rise,
            delay_fall=fall,
        )

    def sensitivities(self, omega: Floats) -> tuple[Floats, Floats]:
        """|S| and |T| at frequencies in rad/s."""
        curve = self._exact(omega * self._feedback.scan)
        whole = curve.num + curve.den
        return np.abs(curve.den / whole), np.abs(curve.num / whole)

    def small_gain(self, gain: float, dead_time: float) -> float:
        """The peak of |T| times the plant's largest relative error.

        Below 1, a stable loop stays so with its gain off by up to the fraction `gain` and its
        dead time by up to `dead_time` seconds, either way. Above 1 nothing is proven.
        """
        peak = 0.0
        for curve in self._curves:
            phase = np.minimum(curve.angle * dead_time / self._feedback.scan, np.pi)
            error = np.abs((1 + gain) * np.exp(1j * phase) - 1)
            peak = max(peak, float(np.max(error * np.abs(curve.num / (curve.num + curve.den)))))
        return peak

    def _gain_factors(self) -> tuple[float, float | None]:
        first = self._curves[0]
        # The gain is also real at both ends of the frequency range, with no change of sign.
        ends = [0, -1] if len(self._curves) == 1 else [0]
        points = [_Curve(first.angle[ends], first.num[ends], first.den[ends])]
        points += [c.where((c.num * c.den.conj()).imag) for c in self._curves]
        factors = np.concatenate([-(p.den[p.num != 0] / p.num[p.num != 0]).real for p in points])
        below, above = factors[(factors > 1e-4) & (factors < 1)], factors[factors >= 1]
        return float(below.max(initial=0.0)), float(above.min()) if above.size else None

    def _delay_margins(self) -> tuple[float | None, float]:
        points = [c.where(np.abs(c.num) - np.abs(c.den)) for c in self._curves]
        omega = np.concatenate([p.angle for p in points]) / self._feedback.scan
        spare = np.concatenate([np.angle(-p.num * p.den.conj()) for p in points]) % (2 * np.pi)
        rise = float(np.min(spare / omega)) if omega.size else None
        return rise, float(np.min((2 * np.pi - spare) / omega, initial=self._dead_time))

    def _with(self, angle: Floats, own_delay: Complexes, plant_delay: Complexes) -> _Curve:
        num, den = self._feedback.response(angle, own_delay)
        plant_num, plant_den = self._plant.at(angle)
        # An MV shows in the reading of the next scan at the earliest.
        num = num * plant_num * np.exp(-1j * angle) * plant_delay
        return _Curve(angle, num, np.broadcast_to(den * plant_den, num.shape))

    def _exact(self, angle: Floats) -> _Curve:
        own, plant = self._feedback.delay, self._plant.delay
        return self._with(angle, np.exp(-1j * angle * own), np.exp(-1j * angle * plant))

    def _swept(self, angle: Floats) -> _Curve:
        column = angle[:, np.newaxis]
        circle = np.exp(-2j * np.pi * np.linspace(0, 1, _PER_TURN + 1))
        mismatch = np.exp(-1j * column * (self._plant.delay - self._feedback.delay))
        return self._with(column, circle, circle * mismatch)

    def _undelayed(self, angle: Floats) -> _Curve:
        nothing = np.zeros(angle.shape, dtype=complex)
        return self._with(angle, nothing, nothing)


def _decades(low: float, high: float) -> Floats:
    return np.geomspace(low, high, int(_PER_DECADE * np.log10(high / low)) + 2)


def _turning(path: Complexes) -> Floats:
    """The change of phase along the last axis."""
    return np.asarray(np.angle(path[..., 1:] / path[..., :-1]).sum(axis=-1))


def _refined(evaluate: Callable[[Floats], _Curve], angle: Floats) -> _Curve:
    """The curve, with points added wherever the characteristic function changes quickly."""
    curve = evaluate(angle)
    for _ in range(10):
        whole = curve.num + curve.den
        size = np.minimum(np.abs(whole[1:]), np.abs(whole[:-1]))
        coarse = np.flatnonzero(np.abs(np.diff(whole)) > _LARGEST_STEP * size)
        if not 0 < coarse.size < _TURNS * _PER_TURN:
            break
        between = np.linspace(curve.angle[coarse], curve.angle[coarse + 1], 5, axis=1)[:, 1:-1]
        added = evaluate(between.ravel())
        places = np.repeat(coarse + 1, 3)
        curve = _Curve(
            np.insert(curve.angle, places, added.angle),
            np.insert(curve.num, places, added.num),
            np.insert(curve.den, places, added.den),
        )
    return curve
