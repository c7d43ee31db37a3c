"""Estimates a held PV between its samples, so that only a new sample corrects the observer.

A held reading would look like a PV that ignores the MV. Here the model error is held instead:

    pv(t) = sample(k) + model(t) - model(k)

The observer then sees no innovation until sample k + 1. With a true model, the loop is stable
however long the hold is.
"""

import math

from deadtime.control.delay import DelayLine
from deadtime.control.hold import HoldDetector
from deadtime.control.robust.response import ModelResponse

# A load on a slow process makes the model error drift. Each sample corrects the estimated drift by
# this share of its error, which converges in a few samples and adds little noise.
_DRIFT_GAIN = 0.3


class BetweenSamples:
    """Runs the model from each sample to the next. Times are in scans."""

    __slots__ = (
        *("_age", "_age_delay", "_drift", "_drift_decay", "_level", "_mv0", "_response"),
        *("_since_sample", "_too_recent", "_warm_up"),
    )

    def __init__(
        self, response: ModelResponse, lag: float, mean_age: int, mv: float, warm_up: float
    ) -> None:
        """`response` is that of the process without the hold, and `lag` its longest time constant.

        `lag` is infinite for an integrating process. The controller's model is `mean_age` later
        than `response`, if its test counted the hold as dead time. The moves before `mv` are not
        known, so the readings pass unchanged during `warm_up`.
        """
        self._response = response
        self._drift_decay = math.exp(-1 / lag) if lag else 0.0
        self._age_delay = DelayLine(mean_age)
        self._mv0, self._warm_up = mv, warm_up
        self._level = self._since_sample = self._too_recent = self._drift = 0.0
        self._age = 0

    def estimate(self, reading: float, mv: float, hold: HoldDetector) -> float:
        """The PV for the observer. Call it in each scan, before `hold` has seen the reading."""
        level = self._response.step(mv - self._mv0)
        rise = level - self._level + self._drift
        if self._drift_decay == 1:
            self._response.lower(level)
        else:
            self._level = level
        self._drift *= self._drift_decay
        self._since_sample += rise
        self._too_recent += rise - self._age_delay.push(rise)
        self._age += 1
        self._warm_up -= 1

        jump = reading - hold.reading
        if jump != jump:
            return math.nan
        if jump or (self._age > hold.longest_wait and not hold.dead_band):
            self._drift += (
                _DRIFT_GAIN * (jump - self._since_sample) / self._age * self._drift_decay**self._age
            )
            self._since_sample, self._age = 0.0, 0
        elif hold.dead_band:
            # If the PV had moved by more than the dead band, the transmitter would have reported
            # it.
            beyond = self._since_sample - min(
                max(self._since_sample, -hold.dead_band), hold.dead_band
            )
            self._since_sample -= beyond
            self._drift -= _DRIFT_GAIN * beyond / self._age
        return reading if self._warm_up > 0 else reading + self._since_sample - self._too_recent
