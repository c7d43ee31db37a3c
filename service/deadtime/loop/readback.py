"""Compares the MV tag, as it is read back, with the MVs that the loop wrote.

A PLC may round the MV, show it a few scans late, move towards it slowly, limit it or ignore it.
`Readback` learns these habits from the readings. The price is that a change by somebody else goes
unnoticed if it is smaller than the rounding.

A limit in the PLC looks like a PLC that ignores writes. The tag counts as limited only if the loop
has just driven it to that value and would drive it further. So the PLC's limits belong in
`mv_range`.
"""

import math
from collections import deque
from enum import Enum, auto

from deadtime.loop.history import History
from deadtime.loop.signals import FLOAT32_ROUNDING, Range, is_per_cent, shared

# As shares of the valve's travel. Any device may cut a float to whole per cent, whatever its
# type. One that is seen to move in coarser steps is allowed those, up to `_COARSEST`.
_ROUNDING, _COARSEST = 0.01, 0.05
# However long the time-out, a read-back is compared with no more writes than this.
_MOST_WRITES = 32


class Verdict(Enum):
    MATCHES = auto()
    """The PLC holds our present MV, perhaps rounded."""
    FOLLOWS = auto()
    """It has moved to an earlier write, or towards the last: the tag lags or is limited."""
    LIMITED = auto()
    """It is at a limit in the PLC, and our MV lies beyond that limit."""
    STANDS = auto()
    """It has not moved, though our MV has."""
    FOREIGN = auto()
    """Somebody else has set it."""


_MATCHES = Verdict.MATCHES


class Readback:
    """Values are in MV units. `timeout_scans` is the time in which a write should show."""

    __slots__ = (
        "_coarsest", "_direction", "_highest", "_history", "_is_slewing", "_lags", "_largest_miss",
        "_last_gap", "_least_rounding", "_limit", "_lowest", "_matched_scans", "_mv_range",
        "_short_scans", "_side", "_smallest_move", "moved", "resolution", "value", "writes",
    )  # fmt: skip

    def __init__(self, mv_range: Range, history: History, timeout_scans: int) -> None:
        self._mv_range = mv_range
        self._history = history
        self.value = history.readback
        """The last reading of the MV tag, which after a restart is the one from before it."""
        self.moved = False
        """Whether the last reading differed from the one before it."""
        self.writes = deque(history.tried(), maxlen=min(timeout_scans + 1, _MOST_WRITES))
        """The last MVs that were sent. The history keeps a few of them through a crash."""
        self._smallest_move, self._largest_miss = math.inf, 0.0
        self._is_slewing = False
        # The tag's last move towards our MV, and the scans for which it has matched since. A tag
        # that has matched for long was not stopped by a limit.
        self._direction, self._matched_scans = 0.0, 0
        # A limit that was found in the PLC. Its side is 1 for an upper and -1 for a lower one.
        self._limit, self._side = math.nan, 0.0
        # The range of the writes that the tag has taken exactly. The PLC has no limit inside it.
        self._lowest, self._highest = math.inf, -math.inf
        # The scans in which the tag has stood short of our MV since it last moved, the last such
        # gap, and whether the tag has ever caught up late.
        self._short_scans, self._last_gap, self._lags = 0, 0.0, False
        self.set_resolution(0.0)

    def set_resolution(self, resolution: float | None) -> None:
        """How far the tag's type rounds an MV; None if there is no device to round it."""
        low, high = self._mv_range
        if resolution is None:
            self.resolution = self._least_rounding = self._coarsest = 0.0
            return
        (self.resolution,) = shared(max(resolution, FLOAT32_ROUNDING * max(abs(low), abs(high))))
        travel = 100.0 if is_per_cent(self._mv_range) else high - low
        self._least_rounding = max(self.resolution, _ROUNDING * travel)
        self._coarsest = _COARSEST * travel

    def expect(self, mvs: tuple[float, ...]) -> None:
        """After a restart, these MVs are ours too, in case the history has been lost."""
        known = [mv for mv in self.writes if not math.isnan(mv)]
        self.writes = deque(
            [*known, *mvs], maxlen=max(self.writes.maxlen or 0, len(known) + len(mvs))
        )

    def age_writes(self) -> None:
        """A scan has passed without a write. In time, only the last one can explain a reading."""
        if self.writes:
            self.writes.append(self.writes[-1])

    def recall_limit(self) -> None:
        """After a restart: a tag that had stayed behind all our last writes was at its limit."""
        gaps = [mv - self.value for mv in self.writes if not math.isnan(mv)]
        if gaps and (min(gaps) > 0 or max(gaps) < 0) and max(map(abs, gaps)) > self._least_rounding:
            self._limit, self._side = self.value, math.copysign(1.0, gaps[0])

    @property
    def rounding(self) -> float:
        """The largest difference between a write and its read-back that counts as rounding."""
        is_coarse = (
            self._largest_miss > self._least_rounding and self._smallest_move <= self._coarsest
        )
        return max(self._least_rounding, self._smallest_move) if is_coarse else self._least_rounding

    def judge(self, value: float, mv: float, after_write: bool) -> Verdict:
        """Take a reading. `after_write` says that the last scan's write of `mv` was confirmed."""
        last = self.value
        self.value = value
        self._history.note_readback(value)
        near, change = self.resolution, value - last
        self.moved = moved = not -near <= change <= near
        if not -near <= value - mv <= near:
            return self._after_move(last, mv, after_write) if moved else self._while_standing(mv)
        if moved:
            self._matched_scans, self._is_slewing = 0, False
            if self._short_scans:
                self._note_catch_up(change)
            if self._lowest < value < self._highest:
                self._direction = 0.0
            else:
                self._extend_range(change)
            if -self._smallest_move < change < self._smallest_move:
                self._smallest_move = abs(change)
        else:
            self._matched_scans += 1
        return _MATCHES

    def stops(self, mv: float) -> bool:
        """Whether the PLC stands at a limit of its own, and this MV lies beyond it."""
        at_limit = abs(self.value - self._limit) <= self.resolution
        return at_limit and self._side * (mv - self.value) > self.resolution

    def shows(self, value: float, written: float) -> bool:
        """Whether a new reading proves that an unanswered write has landed."""
        return abs(value - self.value) > self.resolution and abs(value - written) <= self.rounding

    @property
    def is_recent(self) -> bool:
        """Whether the PLC holds one of the last few writes."""
        return any(abs(self.value - mv) <= self.rounding for mv in self.writes)

    def _after_move(self, last: float, mv: float, after_write: bool) -> Verdict:
        """Judge a tag that has moved from `last` to a value other than our present MV."""
        value, miss = self.value, self._miss(last)
        goal = self.writes[-1] if self._is_slewing and self.writes else mv
        between = min(last, goal) < value < max(last, goal)
        overshot = abs(value - mv) <= self._coarsest and (mv - last) * (value - last) > 0
        follows = (between and (after_write or self._is_slewing)) or (overshot and after_write)
        if miss > self.rounding and not follows:
            if self.is_recent:
                # We wrote back what the tag held, which was between two of the PLC's steps.
                return self._while_standing(mv)
            self._direction, self._is_slewing, self._short_scans = 0.0, False, 0
            return Verdict.FOREIGN
        self._direction, self._matched_scans, self._is_slewing = value - last, 0, between
        self._note_catch_up(value - last)
        if miss <= self.resolution:
            self._extend_range(value - last)
        if self._largest_miss < miss <= min(abs(value - last), self._coarsest):
            self._largest_miss = miss
        if abs(value - last) < self._smallest_move:
            self._smallest_move = abs(value - last)
        return _MATCHES if abs(value - goal) <= self.rounding else Verdict.FOLLOWS

    def _note_catch_up(self, change: float) -> None:
        """The tag has followed us. If it did so after a short delay, the read-back lags."""
        if 0 < self._short_scans < len(self.writes) and change * self._last_gap > 0:
            self._lags = True
        self._short_scans = 0

    def _extend_range(self, change: float) -> None:
        """The tag has moved to exactly what we wrote. Only its furthest value can be a limit."""
        self._lowest, self._highest = min(self._lowest, self.value), max(self._highest, self.value)
        furthest = self._highest if change > 0 else self._lowest
        self._direction = change if abs(furthest - self.value) <= self.resolution else 0.0

    def _while_standing(self, mv: float) -> Verdict:
        """Judge a tag that stands away from our MV: it rounds, lags, is limited or is stuck."""
        gap, self._is_slewing = mv - self.value, False
        # The PLC's step is no larger than the smallest move that it has made.
        step = max(self._least_rounding, min(self._smallest_move, self._coarsest))
        if gap * self._direction < 0 and self._largest_miss <= self.resolution:
            self._direction = 0.0
        # Before the first reading the loop has no MV, and the gap is NaN.
        if not abs(gap) > step:
            return _MATCHES
        self._short_scans, self._last_gap = self._short_scans + 1, gap
        if self._lags and self._short_scans < len(self.writes) and self.is_recent:
            # To take this for a limit would restart a ramp from an old reading.
            return Verdict.STANDS
        if gap * self._direction > 0 and self._matched_scans < len(self.writes):
            self._limit, self._side = self.value, math.copysign(1.0, gap)
        return Verdict.LIMITED if self.stops(mv) else Verdict.STANDS

    def _miss(self, last: float) -> float:
        """The distance to the nearest recent write that could have moved the tag from `last`."""
        moves = (mv for mv in self.writes if not abs(mv - last) <= self.resolution)
        misses = (abs(self.value - mv) for mv in moves)
        return min((miss for miss in misses if not math.isnan(miss)), default=math.inf)
