"""Dead time, at a cost per scan that does not depend on its length."""

import math
from array import array


def in_scans(dead_time: float, scan: float) -> tuple[int, float]:
    """Split a dead time into whole scans and a fraction in [0, 1). Both times have one unit."""
    scans = dead_time / scan
    # 0.3 / 0.1 is just below 3 in floating point.
    whole = math.floor(scans + 1e-9)
    return whole, max(scans - whole, 0.0)


class DelayLine:
    """A ring buffer that returns each value `scans` pushes later. It starts full of zeros."""

    __slots__ = ("_lap_total", "_next", "_scans", "_values", "total")

    def __init__(self, scans: int) -> None:
        self._values = array("d", [0.0]) * scans
        self._scans = scans
        self._next = 0
        self._lap_total = 0.0
        self.total = 0.0
        """The sum of the values inside."""

    def push(self, value: float) -> float:
        if not self._scans:
            return value
        index = self._next
        oldest = self._values[index]
        self._values[index] = value
        self._lap_total += value
        if index + 1 < self._scans:
            self._next = index + 1
            self.total += value - oldest
        else:
            # Rounding errors build up in a running sum, so each lap replaces it with a fresh one.
            self._next = 0
            self.total, self._lap_total = self._lap_total, 0.0
        return oldest
