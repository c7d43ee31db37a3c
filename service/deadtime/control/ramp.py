"""Follows a set point that is moved from outside: leads it along a ramp, and smooths its noise.

A predictor's PV trails a ramp by the slope times the horizon, which is the dead time plus the
response time. Aiming that far ahead removes the lag. A step passes unchanged. The end of a ramp is
not announced, so the PV overshoots it by up to that lead.

Horizons are in scans, and slopes in PV units per scan.
"""

import math
from collections import deque
from itertools import islice
from typing import NamedTuple

_SAMPLES_PER_HORIZON = 8
# The windows over which the slope is taken, in samples. The short ones see a ramp end, and the
# long ones see one through noise or coarse steps.
_WINDOWS = (1, 2, 4, 8, 16, 32, 64)
# As a share of the horizon. A shorter ramp ends so soon that a lead would only cause overshoot.
_SHORTEST_RAMP = 0.5
# The lead grows this many times as fast as the set point, so it spreads the MV's kick.
_BUILD_UP = 2
# A window shows a ramp if its rise is more than this many times its largest change in one scan.
_FEWEST_STEPS = 3
# The slopes of two windows may each be off by this share, so that a gentle curve is followed too.
_CURVATURE = 0.1
# A slope that is known to within this share needs no longer window.
_PRECISION = 0.05
# The scans over which the noise is averaged, which gives it to about a fifth.
_NOISE_MEMORY = 32
# For white noise, this many times the mean zigzag (see `_noise_band`) is four to five standard
# deviations. Changes within that band are smoothed, and larger ones pass at once.
_NOISE_BAND = 7
# The lag that smooths noise, as a share of the horizon: small enough not to upset an outer loop.
_SMOOTHING = 0.25
# All in horizons. The PV has caught up with a ramp after `_RAMP_SETTLES`. The trim is an integral
# controller around a lag of one horizon, and `_TRIM_TIME` damps it well. `_MOST_TRIM` limits the
# harm from errors that only look like a lag.
_RAMP_SETTLES, _TRIM_TIME, _MOST_TRIM = 3, 3, 0.5


class _Sample(NamedTuple):
    value: float
    least: float
    most: float
    """The extremes of the change in one scan, since the sample before."""


class RampFollower:
    """Estimates the set point's slope, and gives the controller an aim that is ahead of it."""

    __slots__ = (
        *("_change", "_due", "_least", "_most", "_samples", "_second_differences", "_slope"),
        *("_smooth", "_step", "_stride", "_value", "_zigzag", "lead", "still"),
    )

    def __init__(self, value: float, horizon: float) -> None:
        """The set point has been at `value` until now."""
        self._stride = self._due = _stride_for(horizon)
        self._samples = deque([_Sample(value, 0.0, 0.0)], maxlen=_WINDOWS[-1] + 1)
        self._value = self._smooth = value
        self._change = self._step = self._slope = self._zigzag = 0.0
        self._second_differences = (0.0, 0.0)
        self._least, self._most = math.inf, -math.inf
        self.lead = 0.0
        """How far the aim is ahead of the set point."""
        self.still = 0
        """The scans since the set point last changed."""

    @property
    def slope(self) -> float:
        """In PV units per scan. It is 0 unless the set point is on a ramp."""
        return self._slope

    def suits(self, horizon: float) -> bool:
        """Whether the windows still cover a horizon that has changed."""
        return self._stride / 4 <= _stride_for(horizon) <= 4 * self._stride

    def aim(self, value: float, horizon: float) -> float:
        """Take this scan's set point, and give the one for the controller."""
        change, self._value = value - self._value, value
        self._step, self.still = (abs(change), 0) if change else (self._step, self.still + 1)
        band = self._noise_band(change)
        self._least, self._most = min(self._least, change), max(self._most, change)
        self._due -= 1
        if not self._due:
            self._samples.appendleft(_Sample(value, self._least, self._most))
            self._due, self._least, self._most = self._stride, math.inf, -math.inf
            self._slope = self._find_slope(horizon, max(band, self._step))

        # The lead is built up gradually, but dropped at once.
        wanted, slope = self._slope * horizon, self._slope
        self.lead = min(max(self.lead + _BUILD_UP * slope, min(wanted, 0.0)), max(wanted, 0.0))
        smooth = self._smooth + slope
        smooth += (value - smooth) / (2 + _SMOOTHING * horizon)
        self._smooth = min(max(smooth, value - band), value + band)
        return self._smooth + self.lead

    def _noise_band(self, change: float) -> float:
        """The half-width of the set point's noise, in PV units.

        It is measured by the zigzag: three second differences in a row with alternating signs.
        Noise often gives that, and a step or a ramp never does.
        """
        (before, last), second = self._second_differences, change - self._change
        self._second_differences, self._change = (last, second), change
        alternates = before * last < 0 and last * second < 0
        zigzag = min(abs(before), abs(last), abs(second)) if alternates else 0.0
        self._zigzag += (zigzag - self._zigzag) / _NOISE_MEMORY
        return _NOISE_BAND * self._zigzag

    def _find_slope(self, horizon: float, uncertainty: float) -> float:
        """Windows are lengthened for as long as one slope fits all of them (Lepski's method).

        `uncertainty` is how far noise or a coarse step may have put the set point off its line.
        """
        samples, slope = self._samples, 0.0
        low = most = -math.inf
        high = least = math.inf
        for shorter, window in zip((0, *_WINDOWS), _WINDOWS, strict=False):
            if window >= len(samples):
                break
            for sample in islice(samples, shorter, window):
                least, most = min(least, sample.least), max(most, sample.most)
            uncertainty = max(uncertainty, most, -least)
            rise, scans = samples[0].value - samples[window].value, window * self._stride
            margin = uncertainty + _CURVATURE * abs(rise)
            low, high = max(low, (rise - margin) / scans), min(high, (rise + margin) / scans)
            if low > high:
                break
            if scans >= _SHORTEST_RAMP * horizon and abs(rise) > _FEWEST_STEPS * uncertainty:
                slope = rise / scans
                if most - least <= _PRECISION * abs(rise):
                    break
        return slope


class LagTrim:
    """Corrects the horizon by the lag that remains on a long ramp.

    To the observer, a wrong model gain looks like a load that ramps with the set point, and that
    leaves a steady error. A relay test finds the gain only roughly if the lag is long.
    """

    __slots__ = ("_age", "_slope", "share")

    def __init__(self) -> None:
        self.share = 0.0
        """The correction, as a share of the horizon. It is kept from one ramp to the next."""
        self._age, self._slope = 0, 0.0

    def learn(self, error: float, slope: float, horizon: float) -> None:
        """One scan, in which the PV is `error` below a set point that rises by `slope`."""
        self._age = self._age + 1 if slope * self._slope > 0 else 0
        self._slope = slope
        # An error above a whole horizon's lag comes from a load, or from an MV at its limit.
        if self._age > _RAMP_SETTLES * horizon and abs(error) < abs(slope) * horizon:
            share = self.share + error / (slope * horizon) / (_TRIM_TIME * horizon)
            self.share = min(max(share, -_MOST_TRIM), _MOST_TRIM)


def _stride_for(horizon: float) -> int:
    return math.ceil(horizon / _SAMPLES_PER_HORIZON)
