"""The tags through which operators run a loop from the PLC's own screens."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from deadtime.errors import BadValueError
from deadtime.loop.alarms import Alarm
from deadtime.loop.core import LoopCore

MODE_NUMBERS = {"manual": 0, "auto": 1, "autotune": 2, "track": 3, "hold": 4}
TUNE_NUMBERS = {"idle": 0, "running": 1, "ready": 2, "failed": 3}
INPUT_ROLES = ("setpoint", "auto_request", "tune_trigger", "tune_accept")
STATUS_ROLES = ("health", "mode_status", "tune_status")

_COMMANDS: dict[tuple[str, bool], tuple[str, dict[str, Any]]] = {
    ("auto_request", True): ("mode", {"mode": "auto"}),
    ("auto_request", False): ("mode", {"mode": "manual"}),
    ("tune_trigger", True): ("autotune_start", {}),
    ("tune_accept", True): ("autotune_accept", {}),
}
# A set point that another loop moves all the time would crowd everything else out of the audit.
_SETTLED_SECONDS = 1.0


def status_value(core: LoopCore | None, role: str) -> float:
    """What a status tag should show; with no core, that the loop is no longer run."""
    if role == "health":
        return float(core is not None and core.healthy)
    if role == "mode_status":
        return float(MODE_NUMBERS[core.mode if core else "hold"])
    return float(TUNE_NUMBERS[core.autotune.state if core else "idle"])


class Hmi:
    """One loop's view of its input tags. `places` gives each role's position among the values."""

    __slots__ = ("_audited", "_bits", "_setpoint", "_since")

    def __init__(self) -> None:
        self._bits: dict[str, float] = {}
        self._setpoint = self._audited = math.nan
        self._since = 0.0

    def forget_bits(self) -> None:
        """An edge is only known between two good readings in a row."""
        self._bits.clear()

    def commands(
        self, places: Mapping[str, int], values: Sequence[float]
    ) -> Iterator[tuple[str, dict[str, Any]]]:
        for role, place in places.items():
            before, now = self._bits.get(role, math.nan), values[place]
            self._bits[role] = now
            if abs(now - before) > 0.5 and (command := _COMMANDS.get((role, now > before))):
                yield command

    def take_setpoint(self, core: LoopCore, value: float, now: float) -> tuple[float, float] | None:
        """Gives the old and the new value once a change has come to rest."""
        try:
            core.take_plc_setpoint(value)
        except BadValueError:
            low, high = core.settings.setpoint_limits
            text = (
                f"the PLC's set point is bad or outside {low:g} to {high:g}, so the last good one "
                "stays; correct it at the PLC"
            )
            core.alarms.raise_(Alarm.BAD_SETPOINT, text)
            return None
        if core.alarms.active:
            core.alarms.clear(Alarm.BAD_SETPOINT)
        if math.isnan(self._audited):
            self._audited = value
        if value != self._setpoint:
            self._setpoint, self._since = value, now
        elif value != self._audited and now - self._since >= _SETTLED_SECONDS:
            old, self._audited = self._audited, value
            return old, value
        return None
