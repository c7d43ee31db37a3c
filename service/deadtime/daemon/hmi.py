"""Finds the edges of the command bits that the PLC's own screens set, and changes of set point."""

import math
from collections.abc import Iterator, Mapping, Sequence

from deadtime.loop.commands import AcceptProposal, Command, SelectMode, StartTest
from deadtime.loop.core import LoopCore

INPUT_ROLES = ("setpoint", "operating_point", "auto_request", "tune_trigger", "tune_accept")

_ON_RISING_EDGE: dict[str, Command] = {
    "auto_request": SelectMode("auto"),
    "tune_trigger": StartTest(),
    "tune_accept": AcceptProposal(),
}
# A set point that another loop moves all the time would crowd everything else out of the audit.
_SETTLED_SECONDS = 1.0


class Hmi:
    """One loop's view of its input tags. `places` gives each role's position among the values."""

    __slots__ = ("_audited", "_bits", "_setpoint", "_since")

    def __init__(self) -> None:
        self._bits: dict[str, float] = {}
        self._setpoint = self._audited = math.nan
        self._since = 0.0

    def forget_bits(self) -> None:
        """A rising edge is only known between two good readings in a row."""
        self._bits.clear()

    def commands(self, places: Mapping[str, int], values: Sequence[float]) -> Iterator[Command]:
        """The commands whose bits have risen since the last reading."""
        for role, command in _ON_RISING_EDGE.items():
            if role in places:
                before, self._bits[role] = self._bits.get(role), values[places[role]]
                if before == 0 and self._bits[role] == 1:
                    yield command

    def settled_setpoint(self, value: float, now: float) -> tuple[float, float] | None:
        """Take a good reading. Gives the old and the new value once a change has come to rest."""
        if math.isnan(self._audited):
            self._audited = value
        if value != self._setpoint:
            self._setpoint, self._since = value, now
        elif value != self._audited and now - self._since >= _SETTLED_SECONDS:
            old, self._audited = self._audited, value
            return old, value
        return None


def asks_for_manual(loop: LoopCore, auto_request: float) -> bool:
    """Whether the bit is low and was last seen high, however long ago. A bad reading is neither."""
    high = auto_request == 1
    if math.isnan(auto_request) or high == loop.auto_request:
        return False
    loop.auto_request = high
    loop.listener.state_changed()
    return not high
