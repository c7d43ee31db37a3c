"""A model free of units: a gain of 1, and times in scans."""

import math
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from deadtime.control.frequency import HOLD_DELAY, log_response, ultimate_frequency
from deadtime.control.model import Complexes, Floats, Model
from deadtime.schema import Flag, Number, Positive

# With this many points, neighbouring frequencies are within 5 % even over eight decades.
_GRID_POINTS = 400
# No design is faster than one for a plant whose ultimate period is this many scans.
_SHORTEST_PERIOD = 12
# An inverse response bounds the frequency to this over its time constant. There the zero has added
# most of its 90 degrees of phase lag.
_INVERSE_RESPONSE_BOUND = 4
# A zero this close to a lag, relatively, cancels it so well that no observer could see the lag.
_CANCELLED = 1e-4
# A time constant is counted as dead time below a tenth of a scan, or below this share of the time
# scale. Its phase lag at the ultimate frequency is then about a tenth of a degree.
_NEGLIGIBLE_SCANS, _NEGLIGIBLE_SHARE = 0.1, 0.002


def rounded(scans: float) -> float:
    """Drop the last digits, so that a model in another unit of time gets an identical design."""
    return float(f"{scans:.11g}")


class Shape(NamedTuple):
    """A model of unit gain, with times in scans."""

    lags: Annotated[tuple[Positive, ...], Field(max_length=2)]
    """The time constants, shortest first."""
    damping: Annotated[Number, Field(gt=0, le=1)] | None
    """Of a complex pair, whose two `lags` are each 1 / natural frequency."""
    lead: Number
    """The time constant of the zero; negative for an inverse response."""
    delay: Number
    """The dead time."""
    integrating: Flag

    @classmethod
    def of(cls, model: Model, scan: float) -> "Shape":
        lead, delay, *lags = (
            rounded(time / scan)
            for time in (model.lead, model.dead_time, *sorted(model.time_constants))
        )
        damping = None if model.damping == 1 else model.damping
        return cls(tuple(lags), damping, lead, delay, model.integrating)

    def poles(self) -> list[complex]:
        """In radians per sample."""
        poles = [complex(-1 / lag) for lag in self.lags]
        if self.damping is not None:
            pole = complex(-self.damping, math.sqrt(1 - self.damping**2)) / self.lags[0]
            poles = [pole, pole.conjugate()]
        return poles + [0j] * self.integrating

    def log_response(self, omega: Floats) -> Complexes:
        """Log gain and unwrapped phase with a zero-order hold, at `omega` radians per sample."""
        return log_response(self.poles(), self.lead, self.delay + HOLD_DELAY, omega)

    def ultimate_frequency(self, highest: float) -> float:
        """With a zero-order hold, in radians per sample, and no more than `highest`."""
        # At the lowest frequency, the phase lag of the dead time and the lags is under one degree.
        lowest = min(0.01 / (self.delay + sum(self.lags) + 1), highest)
        omega = np.geomspace(lowest, highest, _GRID_POINTS)
        return ultimate_frequency(self.poles(), self.lead, self.delay + HOLD_DELAY, omega)

    def time_scale(self) -> float:
        """The design's unit of time, in scans: 1 / ultimate frequency, unless that is too quick."""
        fastest = math.tau / _SHORTEST_PERIOD
        if self.lead < 0:
            # An inverse response bounds the bandwidth, however short the dead time is.
            fastest = min(fastest, _INVERSE_RESPONSE_BOUND / -self.lead)
        return 1 / self.ultimate_frequency(fastest)

    def simplified(self, time_scale: float) -> "Shape":
        """The shape without dynamics that no reading can show, since they are not observable."""
        lags, lead, delay = list(self.lags), self.lead, self.delay
        if self.damping is None:
            for lag in lags:
                if abs(lead / lag - 1) < _CANCELLED:
                    lags.remove(lag)
                    lead = 0.0
                    break
        negligible = max(_NEGLIGIBLE_SCANS, _NEGLIGIBLE_SHARE * time_scale)
        if abs(lead) < _NEGLIGIBLE_SHARE * time_scale and lead <= delay:
            lead, delay = 0.0, delay - lead
        # A zero needs at least one pole. A complex pair is removed together or not at all.
        while lags and lags[0] < negligible:
            count = 1 if self.damping is None else 2
            if lead and len(lags) == count and not self.integrating:
                break
            delay += sum(lags[:count]) * (self.damping or 1)
            del lags[:count]
        return Shape(tuple(lags), self.damping if lags else None, lead, delay, self.integrating)
