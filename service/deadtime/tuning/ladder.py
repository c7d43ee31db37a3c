"""A schedule as it runs: a row of designs, with a cautious one beyond each end.

A process that may be unstable gets no cautious design, which could lose it.
"""

import math
from bisect import bisect_right

from deadtime.tuning.findings import may_be_unstable
from deadtime.tuning.result import Schedule
from deadtime.tuning.robust import cautious
from deadtime.tuning.schedule import near_distance, scale_of

# As a share of the scale: the distance over which the cautious design takes over from an end's.
_FADE = 0.4


class Ladder:
    __slots__ = ("_is_cautious", "_near", "_places", "_unknown", "tunings")

    def __init__(self, schedule: Schedule, span: float | None) -> None:
        rungs = schedule.rungs
        first, last = rungs[0], rungs[-1]
        fade = _FADE * scale_of(span, schedule.places)
        self._near = near_distance(span, schedule.places)
        self._places = [first.at - fade, *(rung.at for rung in rungs), last.at + fade]
        unstable = [index for index, rung in enumerate(rungs, 1) if may_be_unstable(rung.tuning)]
        self._is_cautious = not unstable
        below, above = first.tuning, last.tuning
        if self._is_cautious:
            below = cautious(below)
            above = below if first is last else cautious(above)
        self.tunings = [below, *(rung.tuning for rung in rungs), above]
        # The design for the livelier plant is the one that moves the MV less.
        lively = [abs(each.as_robust()[2].scale) for each in (below, above)]
        self._unknown = (0, 0.0) if lively[0] > lively[1] else (len(rungs), 1.0)
        if unstable:
            self._unknown = unstable[0], 0.0

    def locate(self, at: float) -> tuple[int, float]:
        """An index into `tunings`, and the share of the way to the next. `at` may be NaN."""
        places = self._places
        if math.isnan(at):
            return self._unknown
        if at < places[1]:
            at = min(at + self._near, places[1])
        elif at > places[-2]:
            at = max(at - self._near, places[-2])
        index = min(max(bisect_right(places, at) - 1, 0), len(places) - 2)
        width = places[index + 1] - places[index]
        return index, min(max((at - places[index]) / width, 0.0), 1.0) if width else 0.0

    def caution(self, at: float) -> float:
        """The share of the MV that a cautious design chooses, for want of a point."""
        if not self._is_cautious:
            return 0.0
        index, share = self.locate(at)
        if index == 0:
            return 1 - share
        return share if index == len(self._places) - 2 else 0.0
