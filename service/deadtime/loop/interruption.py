"""Counts the scans in which a loop could not control, and says how it must resume.

A bad PV, a lost link, missed scans and a restart are all interruptions. After one that is longer
than `resume_within`, the loop goes to manual.
"""

import math

from deadtime.loop.regulator import STEPS_PER_SCAN
from deadtime.loop.settings import LoopSettings

# A gap of up to this many scans is bridged on any process. An interruption this soon after the
# last one counts as a repeated one.
_BRIEF = 2
# This many hand-overs in a row, each cut short by the next gap, mean that there is no control.
_FALSE_STARTS = 10
# A gap that is shorter than the half period over this number needs no hand-over. More is tolerated
# while gaps keep coming, so that control goes on between them.
_SINGLE_GAP_DIVISOR, _REPEATED_GAP_DIVISOR = 20, 10


class Interruption:
    """Times are counted in scans, and `clock` is the number of scans that have been in auto."""

    __slots__ = ("_false_starts", "_resumed", "_settings", "scans", "unread")

    def __init__(self, settings: LoopSettings) -> None:
        self._settings = settings
        self.scans = 0
        """The length of the present interruption, or zero."""
        self.unread = 0
        """How many of its last scans had no reading. The model has yet to advance by them."""
        self._resumed = -math.inf
        self._false_starts = 0

    def outlasts_limit(self, scans: int) -> bool:
        """Whether this many scans are longer than `resume_within`."""
        return scans * self._settings.scan > self._settings.resume_limit

    @property
    def prevents_control(self) -> bool:
        return self._false_starts >= _FALSE_STARTS

    def just_ended(self, clock: int) -> bool:
        return clock <= self._resumed + _BRIEF

    def end(self, clock: int, half_period: float, *, held: bool, in_auto: bool) -> bool:
        """End the interruption. Returns whether the controller needs a bumpless hand-over.

        `held` is whether the loop was in hold. A hand-over keeps the MV still for a scan, so one
        after every gap would stop control. Short gaps therefore get none. Long gaps do, because a
        move that was meant for one scan upsets the loop when it is held for many.
        """
        gap, self.scans = self.scans, 0
        again = self.just_ended(clock)
        if again:
            needed = gap > min(max(_BRIEF, half_period / _REPEATED_GAP_DIVISOR), STEPS_PER_SCAN / 2)
        else:
            rare_hold = held and clock > self._resumed + half_period
            needed = rare_hold or gap > max(_BRIEF, half_period / _SINGLE_GAP_DIVISOR)
        self._resumed = clock
        if needed and in_auto:
            self._false_starts = self._false_starts + 1 if again else 0
        return needed and in_auto
