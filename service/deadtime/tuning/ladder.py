"""A schedule as it runs: which two designs share the MV at each position.

The row of designs is the schedule's rungs, with a cautious design added beyond each end. A process
that may be unstable gets no cautious design, since that might not stabilise it.
"""

import math
from bisect import bisect_right

from deadtime.tuning.findings import may_be_unstable
from deadtime.tuning.result import Schedule
from deadtime.tuning.robust import cautious
from deadtime.tuning.schedule import near_distance, scale_of

# As a share of the scale: the distance beyond an end over which the cautious design takes over.
_FADE = 0.4


class Ladder:
    __slots__ = ("_has_cautious_ends", "_near", "_positions", "_without_position", "tunings")

    def __init__(self, schedule: Schedule, span: float | None) -> None:
        """`span` is the range of the scheduling signal, in its own units, or None if unknown."""
        rungs = schedule.rungs
        first, last = rungs[0], rungs[-1]
        fade = _FADE * scale_of(span, schedule.places)
        self._near = near_distance(span, schedule.places)
        self._positions = [first.at - fade, *(rung.at for rung in rungs), last.at + fade]
        unstable = [index for index, rung in enumerate(rungs, 1) if may_be_unstable(rung.tuning)]
        self._has_cautious_ends = not unstable
        below, above = first.tuning, last.tuning
        if self._has_cautious_ends:
            below = cautious(below)
            above = below if first is last else cautious(above)
        self.tunings = [below, *(rung.tuning for rung in rungs), above]
        # With no position, use the end with the higher process gain, since it moves the MV less.
        process_gains = [abs(each.as_robust()[2].scale) for each in (below, above)]
        self._without_position = (
            (0, 0.0) if process_gains[0] > process_gains[1] else (len(rungs), 1.0)
        )
        if unstable:
            self._without_position = unstable[0], 0.0

    def locate(self, at: float) -> tuple[int, float]:
        """An index into `tunings`, and the share of the way to the next. `at` may be NaN."""
        positions = self._positions
        if math.isnan(at):
            return self._without_position
        if at < positions[1]:
            at = min(at + self._near, positions[1])
        elif at > positions[-2]:
            at = max(at - self._near, positions[-2])
        index = min(max(bisect_right(positions, at) - 1, 0), len(positions) - 2)
        width = positions[index + 1] - positions[index]
        return index, min(max((at - positions[index]) / width, 0.0), 1.0) if width else 0.0

    def caution(self, at: float) -> float:
        """The weight of a cautious design in the MV. It is 0 between the schedule's points."""
        if not self._has_cautious_ends:
            return 0.0
        index, share = self.locate(at)
        if index == 0:
            return 1 - share
        return share if index == len(self._positions) - 2 else 0.0
