"""An MV that is written until it is read back: an operator's, a guard's or a restored one."""

import math
from typing import Self

from deadtime.loop.output import Output
from deadtime.loop.readback import Verdict


class Move:
    __slots__ = ("_awaits_readback", "_distance", "_written", "target", "waited")

    def __init__(self, target: float) -> None:
        self.target = target
        self.waited = 0
        """Scans since the command, or since the MV last came closer."""
        self._written = self._awaits_readback = False
        self._distance = math.inf

    @classmethod
    def recalled(cls, target: float) -> Self:
        """A move from before a restart. It is not written again, but may yet be read back."""
        move = cls(target)
        move._awaits_readback = True
        return move

    def demand(self, output: Output) -> float | None:
        """The MV to write in this scan, if any."""
        self.waited += 1
        if self._awaits_readback:
            return None
        if not self._written:
            self._written, self._distance = True, abs(self.target - output.mv)
        return output.send(self.target)

    @property
    def is_writing(self) -> bool:
        """False for a move that only waits for its read-back."""
        return not self._awaits_readback

    def has_arrived(self, output: Output, *, can_lapse: bool) -> bool:
        """A move that cannot lapse is written unless the tag holds exactly its target."""
        readback = output.readback
        if self._written:
            return output.holds(self.target)
        miss = abs(readback.value - self.target)
        if self.waited >= output.timeout_scans:
            return miss <= (readback.rounding if can_lapse else readback.resolution)
        # An earlier write may still be on its way, so only a tag that has moved here will do.
        return readback.moved and miss <= readback.resolution

    def stopped_short(self, output: Output) -> bool:
        """Whether the PLC has taken the write, and gone as far as it will."""
        return self._awaits_readback or (self._written and output.has_stopped(self.target))

    def note_progress(self, output: Output) -> None:
        """Restart the time-out while the PLC follows, since a ramp may take long."""
        if not self._written:
            return
        distance = abs(self.target - output.mv)
        follows = output.verdict is Verdict.FOLLOWS
        self._awaits_readback |= follows and not distance
        if follows or (output.verdict is Verdict.MATCHES and 0 < distance < self._distance):
            self.waited = 0
            self._distance = min(distance, self._distance)
