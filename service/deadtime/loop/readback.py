"""Compares the MV in the PLC with those that the loop wrote, and learns the PLC's habits."""

import math
from collections import deque
from enum import Enum, auto

from deadtime.loop.history import History
from deadtime.loop.signals import FLOAT32_ROUNDING, Range, is_per_cent, shared

# As shares of the valve's travel. Any device may cut a float to whole per cent, whatever its
# type. One that is seen to move in coarser steps is allowed those, up to the second.
_ROUNDING, _COARSEST = 0.01, 0.05
# However long the time-out, a read-back is compared with no more writes than this.
_MOST_WRITES = 32


class Verdict(Enum):
    MATCHES = auto()
    """The PLC holds our present MV, perhaps rounded."""
    FOLLOWS = auto()
    """It has moved to an earlier write, or towards the last: the read-back lags or is limited."""
    LIMITED = auto()
    """It stands at a limit of its own, beyond which our MV lies."""
    STANDS = auto()
    """It has not moved, though our MV has."""
    FOREIGN = auto()
    """Somebody else has set it."""


_MATCHES = Verdict.MATCHES


class Readback:
    __slots__ = (
        *("_coarsest", "_following", "_heading", "_history", "_largest_miss", "_least", "_limit"),
        *("_mv_range", "_rests", "_side", "_smallest_move", "moved", "resolution", "value"),
        *("_highest", "_lags", "_lowest", "_stood", "_unanswered_gap", "writes"),
    )

    def __init__(self, mv_range: Range, history: History, patience: int) -> None:
        self._mv_range = mv_range
        self._history = history
        self.value = history.readback
        """The last reading of the MV tag, which after a restart is the one from before it."""
        self.moved = False
        self.writes = deque(history.tried(), maxlen=min(patience + 1, _MOST_WRITES))
        """The last ones that were tried. The history keeps a few of them through a crash."""
        self._smallest_move, self._largest_miss = math.inf, 0.0
        self._following = False
        # Which way the tag last followed us, until it is seen to stay there of our own accord.
        self._heading, self._rests = 0.0, 0
        self._limit, self._side = math.nan, 0.0
        # The range of the writes that the tag has taken exactly. The PLC has no limit inside it.
        self._lowest, self._highest = math.inf, -math.inf
        # The scans in which the tag has stood short of our MV since it last moved, the last such
        # gap, and whether the tag has ever caught up late.
        self._stood, self._unanswered_gap, self._lags = 0, 0.0, False
        self.set_resolution(0.0)

    def set_resolution(self, resolution: float | None) -> None:
        """How far the tag's type rounds an MV; None if there is no device to round it."""
        low, high = self._mv_range
        if resolution is None:
            self.resolution = self._least = self._coarsest = 0.0
            return
        (self.resolution,) = shared(max(resolution, FLOAT32_ROUNDING * max(abs(low), abs(high))))
        travel = 100.0 if is_per_cent(self._mv_range) else high - low
        self._least = max(self.resolution, _ROUNDING * travel)
        self._coarsest = _COARSEST * travel

    def expect(self, mvs: tuple[float, ...]) -> None:
        """After a restart, these MVs are ours too, in case the history has been lost."""
        known = [mv for mv in self.writes if not math.isnan(mv)]
        self.writes = deque(
            [*known, *mvs], maxlen=max(self.writes.maxlen or 0, len(known) + len(mvs))
        )

    def recall_limit(self) -> None:
        """After a restart: a tag that had stayed behind all our last writes was at its limit."""
        gaps = [mv - self.value for mv in self.writes if not math.isnan(mv)]
        if gaps and (min(gaps) > 0 or max(gaps) < 0) and max(map(abs, gaps)) > self._least:
            self._limit, self._side = self.value, math.copysign(1.0, gaps[0])

    @property
    def rounding(self) -> float:
        """How far the PLC is known to round, or any PLC may."""
        is_coarse = self._largest_miss > self._least and self._smallest_move <= self._coarsest
        return max(self._least, self._smallest_move) if is_coarse else self._least

    def judge(self, value: float, mv: float, answering: bool) -> Verdict:
        """Take a reading. `answering` is whether it directly follows a confirmed write of `mv`."""
        last = self.value
        self.value = value
        self._history.note_readback(value)
        near, change = self.resolution, value - last
        self.moved = moved = not -near <= change <= near
        if not -near <= value - mv <= near:
            return self._after_move(last, mv, answering) if moved else self._while_standing(mv)
        if moved:
            self._rests, self._following = 0, False
            if self._stood:
                self._end_stand(change)
            if self._lowest < value < self._highest:
                self._heading = 0.0
            else:
                self._extend_range(change)
            if -self._smallest_move < change < self._smallest_move:
                self._smallest_move = abs(change)
        else:
            self._rests += 1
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

    def _after_move(self, last: float, mv: float, answering: bool) -> Verdict:
        value, miss = self.value, self._miss(last)
        goal = self.writes[-1] if self._following and self.writes else mv
        between = min(last, goal) < value < max(last, goal)
        overshot = abs(value - mv) <= self._coarsest and (mv - last) * (value - last) > 0
        follows = (between and (answering or self._following)) or (overshot and answering)
        if miss > self.rounding and not follows:
            if self.is_recent:
                # We wrote back what the tag held, which was between two of the PLC's steps.
                return self._while_standing(mv)
            self._heading, self._following, self._stood = 0.0, False, 0
            return Verdict.FOREIGN
        self._heading, self._rests, self._following = value - last, 0, between
        self._end_stand(value - last)
        if miss <= self.resolution:
            self._extend_range(value - last)
        if self._largest_miss < miss <= min(abs(value - last), self._coarsest):
            self._largest_miss = miss
        if abs(value - last) < self._smallest_move:
            self._smallest_move = abs(value - last)
        return _MATCHES if abs(value - goal) <= self.rounding else Verdict.FOLLOWS

    def _end_stand(self, change: float) -> None:
        """The tag has followed us. If it did so after a short delay, the read-back lags."""
        if 0 < self._stood < len(self.writes) and change * self._unanswered_gap > 0:
            self._lags = True
        self._stood = 0

    def _extend_range(self, change: float) -> None:
        """The tag has moved to exactly what we wrote. Only its furthest value can be a limit."""
        self._lowest, self._highest = min(self._lowest, self.value), max(self._highest, self.value)
        furthest = self._highest if change > 0 else self._lowest
        self._heading = change if abs(furthest - self.value) <= self.resolution else 0.0

    def _while_standing(self, mv: float) -> Verdict:
        """A tag that we have driven here, and would drive further, is at a limit."""
        gap, self._following = mv - self.value, False
        # The PLC's step is no larger than the smallest move that it has made.
        step = max(self._least, min(self._smallest_move, self._coarsest))
        if gap * self._heading < 0 and self._largest_miss <= self.resolution:
            self._heading = 0.0
        if abs(gap) <= step:
            return _MATCHES
        self._stood, self._unanswered_gap = self._stood + 1, gap
        if self._lags and self._stood < len(self.writes) and self.is_recent:
            # To take this for a limit would restart a ramp from an old reading.
            return Verdict.STANDS
        if gap * self._heading > 0 and self._rests < len(self.writes):
            self._limit, self._side = self.value, math.copysign(1.0, gap)
        return Verdict.LIMITED if self.stops(mv) else Verdict.STANDS

    def _miss(self, last: float) -> float:
        """The distance to the nearest recent write that could have moved the tag from `last`."""
        moves = (mv for mv in self.writes if not abs(mv - last) <= self.resolution)
        misses = (abs(self.value - mv) for mv in moves)
        return min((miss for miss in misses if not math.isnan(miss)), default=math.inf)
