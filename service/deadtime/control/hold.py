"""Recognises a PV that is sampled and held, from when its reading changes and by how much.

An analyser or a scanner reports at set times. Other transmitters report when the PV has moved by a
dead band. A coarse sensor also repeats its readings, but it is told apart by its equal steps. So a
transmitter whose reports all differ by the same amount is treated as a coarse sensor.
"""

import math
from collections import deque

# This many changes in a row must agree. A coarse, noisy sensor hardly ever does that by chance.
_CHANGES_NEEDED = 6
# An analyser's cycle varies by up to this share, and by the scan in which its result is read.
_JITTER = 0.3
# Two jumps that differ by less than this share are one step of a sensor.
_SAME_STEP = 0.05


class HoldDetector:
    """Finds the sample period or the dead band of a held PV.

    The caller counts repeated readings in `age`, and calls `change` when the repetition ends. While
    a hold is `recognised`, it calls `change` for every new reading.
    """

    __slots__ = (
        *("_changes", "_last_changed_to", "age", "dead_band", "reading", "recognised", "scans"),
    )

    def __init__(self) -> None:
        self.reading = self._last_changed_to = math.nan
        self.age = 0
        """The scans for which `reading` has been repeated."""
        self.scans = 1.0
        """The sample period in scans. It is 1 for a PV that is new in every scan."""
        self.dead_band = 0.0
        """The change in PV units that causes a report. It is 0 for reports at set times."""
        self.recognised = False
        self._changes: deque[tuple[int, float]] = deque(maxlen=_CHANGES_NEEDED)

    @property
    def longest_wait(self) -> float:
        """The scans after which a sample has surely come, even if it repeats the last."""
        return (1 + _JITTER) * self.scans + 1

    def expect(self, scans: float) -> None:
        """Assume the sample period that a relay test found, until the readings contradict it."""
        if scans > 1:
            self.scans, self.dead_band, self.recognised = scans, 0.0, True

    def change(self, reading: float) -> None:
        gap, jump, changes = self.age + 1, abs(reading - self.reading), self._changes
        if self.reading != self._last_changed_to:
            changes.clear()
        elif jump == jump:
            changes.append((gap, jump))
        self.reading = self._last_changed_to = reading
        self.age = 0
        if len(changes) == _CHANGES_NEEDED and (
            self.recognised or abs(jump - changes[-2][1]) > _SAME_STEP * jump
        ):
            self._classify()

    def _classify(self) -> None:
        gaps, jumps = (sorted(values) for values in zip(*self._changes, strict=True))
        # Take the second smallest, since one early sample or one timed report proves nothing.
        gap, jump = gaps[1], jumps[1]
        on_time = [each for each in gaps if (1 - _JITTER) * gap <= each <= (1 + _JITTER) * gap + 1]
        if (
            gaps[0] > 1
            and len(on_time) >= _CHANGES_NEEDED - 1
            and jumps[-1] > (1 + _JITTER) * jumps[0]
        ):
            # A sample may repeat the last, so a longer gap does not disprove a shorter hold.
            period = sum(on_time) / len(on_time)
            if self.scans == 1 or len(set(jumps)) == _CHANGES_NEEDED or period < self.longest_wait:
                self.scans = period
        elif gap < (1 - _JITTER) * self.scans:
            self.scans = 1.0
        in_steps = all(abs(math.remainder(each, jumps[0])) < _SAME_STEP * jump for each in jumps)
        on_change = self.scans == 1 and gaps[_CHANGES_NEEDED // 2] > 2 and not in_steps
        self.dead_band = jump if on_change and jumps[_CHANGES_NEEDED // 2] < 2 * jump else 0.0
        self.recognised = self.scans > 1 or self.dead_band > 0
