"""Stability and margins of a sampled loop, at the plant's input and with the exact dead time.

Frequencies are angles in radians per sample. The loop gain is kept as a numerator and a denominator
with no poles of their own, so their sum is the characteristic function. The loop is stable if that
has the same phase at the Nyquist frequency as at zero (the argument principle).

A predictor's loop gain crosses 1 many times. Less gain or less dead time can therefore be unstable
too, and both margins are given in both directions.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from deadtime.control.model import Complexes, Floats, Transfer
from deadtime.control.pid import Gains
from deadtime.control.sampling import sample
from deadtime.schema import Table

# It stands for zero frequency, where an integrator's response is infinite.
_LOWEST_ANGLE = 1e-12
# The grid's points for each decade, and for each revolution of the dead time's phase.
_PER_DECADE, _PER_REVOLUTION = 40, 64
# This many revolutions are followed exactly, which bounds the cost of a long dead time.
_REVOLUTIONS = 64
# The grid is refined, at most so many times, where the characteristic function changes by more than
# this share of its size. Its phase then cannot slip by a revolution between two points.
_REFINEMENTS, _LARGEST_STEP = 10, 0.15
# A lower gain margin below this comes from an integrator at the lowest angle, and is reported as 0.
_LEAST_GAIN_FACTOR = 1e-4


class Margins(Table):
    """The margins at the process input, with the exact dead time. None stands for no limit."""

    stable: bool
    ms: float | None
    mt: float | None
    """The peaks of the sensitivity and of the complementary sensitivity."""
    gain_factors: tuple[float, float | None]
    """The gain margins: the process gain may be multiplied by any factor between these two."""
    delay_rise: float | None
    delay_fall: float | None
    """The delay margins in seconds, for a longer and for a shorter dead time. The second is at most
    the dead time."""


UNSTABLE = Margins(stable=False, ms=None, mt=None, gain_factors=(1, 1), delay_rise=0, delay_fall=0)


@dataclass(frozen=True)
class Feedback:
    """A controller's path from the PV to the MV."""

    response: Callable[[Floats, Complexes], tuple[Complexes, Complexes]]
    """It takes angles and values for z ** -delay, which broadcast together. It gives the numerator
    and denominator of -mv / pv. Neither may have a pole on or outside the unit circle."""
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
    """The Nyquist curve of a controller and a plant in one loop.

    A million scans of dead time take the curve half a million times around the origin, so only the
    first revolutions are followed. Above them, the rest of the loop hardly changes in one
    revolution. There, the dead time's phase is swept around the whole circle at each of a few
    frequencies.
    """

    def __init__(self, feedback: Feedback, plant: Transfer) -> None:
        self._feedback = feedback
        self._plant = sample(plant, feedback.scan)
        self._dead_time = plant.delay
        revolution = 2 * np.pi / (max(feedback.delay, self._plant.delay) + 1)
        top = min(_REVOLUTIONS * revolution, np.pi)
        even = np.arange(1, top / revolution * _PER_REVOLUTION) * revolution / _PER_REVOLUTION
        followed = _refined(self._exact, np.union1d(_decades(_LOWEST_ANGLE, top), even))
        self._curves = [followed]
        path = followed.num + followed.den
        self.stable = True
        if top < np.pi:
            above = _decades(top, np.pi)
            swept = self._swept(above)
            self._curves.append(swept)
            self.stable = bool(np.all(np.abs(_phase_change(swept.num + swept.den)) < np.pi))
            # Where no sweep encircles the origin, the dead time adds no encirclements.
            rest = _refined(self._undelayed, above)
            path = np.concatenate([path, rest.num + rest.den])
        self.stable &= bool(np.all(np.abs(path) > 0) and abs(_phase_change(path)) < np.pi / 4)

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
        characteristic = curve.num + curve.den
        return np.abs(curve.den / characteristic), np.abs(curve.num / characteristic)

    def small_gain(self, gain: float, dead_time: float) -> float:
        """The small-gain test: the peak of |T| times the plant's largest relative error.

        Below 1, a stable loop stays stable with its gain off by up to the fraction `gain` and its
        dead time off by up to `dead_time` seconds, either way. Above 1 nothing is proven.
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
        below, above = (
            factors[(factors > _LEAST_GAIN_FACTOR) & (factors < 1)],
            factors[factors >= 1],
        )
        return float(below.max(initial=0.0)), float(above.min()) if above.size else None

    def _delay_margins(self) -> tuple[float | None, float]:
        points = [c.where(np.abs(c.num) - np.abs(c.den)) for c in self._curves]
        omega = np.concatenate([p.angle for p in points]) / self._feedback.scan
        phase_margin = np.concatenate([np.angle(-p.num * p.den.conj()) for p in points]) % (
            2 * np.pi
        )
        rise = float(np.min(phase_margin / omega)) if omega.size else None
        return rise, float(np.min((2 * np.pi - phase_margin) / omega, initial=self._dead_time))

    def _evaluate(self, angle: Floats, own_delay: Complexes, plant_delay: Complexes) -> _Curve:
        num, den = self._feedback.response(angle, own_delay)
        plant_num, plant_den = self._plant.at(angle)
        # An MV shows in the reading of the next scan at the earliest.
        num = num * plant_num * np.exp(-1j * angle) * plant_delay
        return _Curve(angle, num, np.broadcast_to(den * plant_den, num.shape))

    def _exact(self, angle: Floats) -> _Curve:
        own, plant = self._feedback.delay, self._plant.delay
        return self._evaluate(angle, np.exp(-1j * angle * own), np.exp(-1j * angle * plant))

    def _swept(self, angle: Floats) -> _Curve:
        column = angle[:, np.newaxis]
        circle = np.exp(-2j * np.pi * np.linspace(0, 1, _PER_REVOLUTION + 1))
        mismatch = np.exp(-1j * column * (self._plant.delay - self._feedback.delay))
        return self._evaluate(column, circle, circle * mismatch)

    def _undelayed(self, angle: Floats) -> _Curve:
        nothing = np.zeros(angle.shape, dtype=complex)
        return self._evaluate(angle, nothing, nothing)


def _decades(low: float, high: float) -> Floats:
    return np.geomspace(low, high, int(_PER_DECADE * np.log10(high / low)) + 2)


def _phase_change(path: Complexes) -> Floats:
    """The change of phase along the last axis."""
    return np.asarray(np.angle(path[..., 1:] / path[..., :-1]).sum(axis=-1))


def _refined(evaluate: Callable[[Floats], _Curve], angle: Floats) -> _Curve:
    """The curve, with points added wherever the characteristic function changes quickly."""
    curve = evaluate(angle)
    for _ in range(_REFINEMENTS):
        characteristic = curve.num + curve.den
        size = np.minimum(np.abs(characteristic[1:]), np.abs(characteristic[:-1]))
        coarse = np.flatnonzero(np.abs(np.diff(characteristic)) > _LARGEST_STEP * size)
        if not 0 < coarse.size < _REVOLUTIONS * _PER_REVOLUTION:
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
