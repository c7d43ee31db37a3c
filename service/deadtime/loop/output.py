"""The output stage. Every MV that the loop chooses, in any mode, passes through `move`."""

import math

from deadtime.loop.history import History
from deadtime.loop.settings import LoopSettings


class Output:
    __slots__ = ("_history", "_step", "high", "low", "mv", "tolerance")

    def __init__(self, settings: LoopSettings, history: History) -> None:
        self.low, self.high = settings.mv_range
        self._step = settings.mv_rate * settings.scan if settings.mv_rate else None
        self._history = history
        self.mv = math.nan
        """Where the next move starts."""
        self.set_resolution(0.0)

    def set_resolution(self, resolution: float) -> None:
        """How far the PLC's copy of an MV may be from ours: at least a float32's rounding."""
        self.tolerance = max(resolution, 2e-7 * max(abs(self.low), abs(self.high)))

    def is_at(self, mv: float) -> bool:
        return abs(mv - self.mv) <= self.tolerance

    def is_ours(self, mv: float) -> bool:
        """A read-back may lag by a few writes, and the last one may not have landed."""
        return self.is_at(mv) or self._history.was_tried(mv, self.tolerance)

    def in_range(self, mv: float) -> bool:
        return self.low - self.tolerance <= mv <= self.high + self.tolerance

    def adopt(self, mv: float) -> None:
        """Go on from the PLC's MV."""
        self.mv = mv
        self._history.forget_tried()
        self._history.note_tried(mv)

    def window(self) -> tuple[float, float]:
        """What this scan may write. From an MV outside the range, the range wins over the rate."""
        if self._step is None:
            return self.low, self.high
        low, high = self.mv - self._step, self.mv + self._step
        if low < self.low:
            low = self.low
        elif low > self.high:
            low = self.high
        if high > self.high:
            high = self.high
        elif high < self.low:
            high = self.low
        return low, high

    def move(self, wanted: float) -> float:
        """The nearest MV that may be written. NaN and infinity ask for no move."""
        if self._step is not None or not self.low <= wanted <= self.high:
            low, high = self.window()
            wanted = min(max(wanted if math.isfinite(wanted) else self.mv, low), high)
        self.mv = wanted
        self._history.note_tried(wanted)
        return wanted
