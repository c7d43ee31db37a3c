"""Remembers the last steady MV that the PV responded to, for `no_response` to restore."""

import math

# In noise bands: how far the PV may stray in a calm stretch, and how far it may be off on average.
_STRAY, _OFFSET = 2.0, 0.5
# As shares of mv_range, between the halves of a stretch: a calm MV, and one that does not move.
_CALM, _STILL = 0.02, 1e-4
# A smaller change, as a share of mv_range, is not worth storing.
_NOTABLE = 0.01


class SteadyMv:
    """The mean MV over the second half of the last calm stretch.

    A reading that has frozen close to the set point looks calm while the MV winds up. So the
    reading must have changed in that half, or else the MV must not have.
    """

    __slots__ = ("_count", "_error_sum", "_is_alive", "_mv_span", "_pv", "_sums", "value")

    def __init__(self, mv_span: float) -> None:
        self._mv_span = mv_span
        self._pv = math.nan
        self.begin_at(math.nan)

    def begin_at(self, mv: float) -> None:
        """Until the loop has been steady in auto, the MV that it took over stands in."""
        self.value = mv
        self._begin_stretch()

    def add(self, pv: float, error: float, mv: float, band: float, samples: float) -> bool:
        """Take a sample; a stretch is about this many. True if `value` has changed."""
        changed, self._pv = pv != self._pv, pv
        if math.isnan(self.value):
            self.value = mv
        if abs(error) > _STRAY * band:
            self._begin_stretch()
            return False
        half = math.ceil(samples / 2)
        is_late = self._count >= half
        self._count += 1
        self._sums[is_late] += mv
        if is_late:
            self._error_sum += error
            self._is_alive |= changed
        if self._count < 2 * half:
            return False
        early, late = (total / half for total in self._sums)
        drift = (_CALM if self._is_alive else _STILL) * self._mv_span
        is_steady = abs(late - early) <= drift and abs(self._error_sum) <= _OFFSET * band * half
        self._begin_stretch()
        if is_steady and abs(late - self.value) > _NOTABLE * self._mv_span:
            self.value = late
            return True
        return False

    def _begin_stretch(self) -> None:
        self._count, self._error_sum, self._is_alive = 0, 0.0, False
        self._sums = [0.0, 0.0]
