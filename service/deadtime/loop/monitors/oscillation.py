"""Finds a lasting or a growing oscillation in the control error, from its half cycles."""

from collections import deque
from itertools import pairwise

# It is lasting if, over this many half cycles, the peak keeps this share of its size.
_LASTING, _UNDAMPED = 10, 0.85
# It is growing if, over this many half cycles, each peak is this many times that of a cycle before,
_GROWING, _GROWTH_PER_CYCLE = 5, 1.2
# or if it is lasting and has reached this many times its first peak.
_TOTAL_GROWTH = 1.5
# This many peaks above `_LARGE` of the span, each within `_SOON` samples of the last, count as
# growing even if they are not regular.
_VIOLENT, _LARGE, _SOON = 6, 0.1, 40
# A rounded half cycle has a mean of at least this share of its peak. A sine has 0.64.
_ROUNDED = 0.4
# A regular oscillation's longest period is at most this many times its shortest.
_PERIOD_SPREAD = 1.4
# It has ended when a half cycle lasts this many times as long as the one before.
_ENDED = 4


class OscillationDetector:
    """A half cycle runs from one crossing of the noise band around zero to the next.

    Noise and loads make half cycles too. So a run of them counts only while they keep their period
    and are rounded like a sine; a load gives a pulse and then a long rest. A sinusoidal disturbance
    and a sticking valve are found as well. Times are counted in samples.
    """

    __slots__ = (
        "_area", "_first_peak", "_halves", "_large", "_length", "_limited", "_peak", "_setpoint",
        "_sign", "_since_large", "_violent",
    )  # fmt: skip

    def __init__(self, span: float) -> None:
        self._large = _LARGE * span
        self._halves: deque[tuple[int, float]] = deque(maxlen=_LASTING)
        self._limited = deque([0], maxlen=3)
        self._setpoint = 0.0
        self.reset()

    def reset(self) -> None:
        self._halves.clear()
        self._sign = self._length = self._since_large = self._violent = 0
        self._peak = self._area = self._first_peak = 0.0

    @property
    def amplitude(self) -> float:
        """In PV units, for an oscillation that has run for two cycles; otherwise zero."""
        return self._halves[-1][1] if len(self._halves) >= 4 else 0.0

    @property
    def lasting(self) -> bool:
        """Whether there have been five regular cycles that have not died down."""
        halves = self._halves
        return len(halves) == _LASTING and halves[-1][1] > _UNDAMPED * halves[1][1]

    @property
    def growing(self) -> bool:
        """Whether each cycle is larger, or a lasting one has grown well or reaches an MV limit."""
        if self._violent >= _VIOLENT:
            return True
        peaks = [peak for _, peak in self._halves][-_GROWING:]
        if len(peaks) == _GROWING and all(
            b > _GROWTH_PER_CYCLE * a for a, b in zip(peaks, peaks[2:], strict=False)
        ):
            return True
        limited = self._limited[-1] > self._limited[0]
        return self.lasting and (limited or peaks[-1] > _TOTAL_GROWTH * self._first_peak)

    def add(self, setpoint: float, pv: float, band: float, scans_at_limit: int) -> bool:
        """Take a sample; true when it ends a half cycle."""
        if setpoint != self._setpoint:
            # A set point that only creeps cannot be the cause of a large swing.
            swing = self._halves[-1][1] if self._halves else self._peak
            if abs(setpoint - self._setpoint) > max(band, swing / 2):
                self._setpoint = setpoint
                self.reset()
        error = setpoint - pv
        sign = 1 if error > band else -1 if error < -band else self._sign
        crossed = sign != self._sign
        if crossed:
            if self._sign:
                self._close_half(band)
                self._limited.append(scans_at_limit)
            self._sign, self._length, self._peak, self._area = sign, 0, 0.0, 0.0
        self._length += 1
        self._area += abs(error)
        self._peak = max(self._peak, abs(error))
        if self._halves and self._length > _ENDED * self._halves[-1][0]:
            self._halves.clear()
        return crossed

    def bridge(self, samples: int) -> None:
        """Samples were not seen."""
        self._length += samples
        self._area += samples * self._peak

    def _close_half(self, band: float) -> None:
        halves = self._halves
        self._since_large += self._length
        if self._since_large > _SOON:
            self._violent = 0
        if self._peak > self._large:
            self._violent += 1
            self._since_large = 0
        # Filtered noise is rounded too, and reaches further than its steps suggest.
        if self._peak < 2 * band or self._area < _ROUNDED * self._peak * self._length:
            halves.clear()
            return
        if not halves:
            self._first_peak = self._peak
        halves.append((self._length, self._peak))
        while len(halves) > 2:
            periods = [a[0] + b[0] for a, b in pairwise(halves)]
            if max(periods) <= _PERIOD_SPREAD * min(periods) + 1:
                break
            halves.popleft()
