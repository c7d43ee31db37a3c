"""The tags that show the PLC what each loop is doing: its health, its mode and its autotune."""

import math
from collections.abc import Collection, Sequence

from deadtime.daemon.cascades import is_healthy
from deadtime.daemon.running_loop import RunningLoop
from deadtime.daemon.write_failures import WriteFailures
from deadtime.loop.status import MODE_NUMBERS, TUNE_NUMBERS

_ROLES = ("health", "mode_status", "tune_status")
# All are written this often, in case the PLC has lost them.
_REFRESH_SECONDS = 1.0


class StatusTags:
    """Values are in the order of `tags`, with NaN for one that is not to be written."""

    def __init__(self, loops: Sequence[RunningLoop]) -> None:
        self.tags = [(loop, role) for loop in loops for role in _ROLES if role in loop.config.tags]
        self._shown: list[float] = []
        self._refresh_at = -math.inf
        self._failures = WriteFailures()

    def refresh(self) -> None:
        self._refresh_at = -math.inf

    def due(self, now: float) -> list[float] | None:
        """What to write, if anything."""
        wanted = [math.nan if loop.retired else _value(loop, role) for loop, role in self.tags]
        shown, self._shown = self._shown, wanted
        if wanted and now >= self._refresh_at:
            self._refresh_at = now + _REFRESH_SECONDS
            return wanted
        if wanted == shown:
            return None
        return [math.nan if new == old else new for new, old in zip(wanted, shown, strict=True)]

    def sign_off(self, loops: Collection[RunningLoop]) -> list[float]:
        """The values that show the PLC that these loops are no longer run."""
        return [_value(None, role) if loop in loops else math.nan for loop, role in self.tags]

    def settle(self, values: Sequence[float], failed: dict[int, str]) -> None:
        """Take the result of a write. What has not failed for good is tried again at once."""
        if not (failed or self._failures):
            return
        for place, value in enumerate(values):
            if not math.isnan(value):
                self._failures.note(place, failed.get(place))
        for place in failed.keys() - self._failures.lasting.keys():
            self._shown[place] = math.nan

    def trouble(self) -> str | None:
        for place, reason in self._failures.lasting.items():
            loop, role = self.tags[place]
            return (
                f"the PLC refused the {role} tag of {loop.name}: {reason}; "
                "check its address and access rights"
            )
        return None


def _value(loop: RunningLoop | None, role: str) -> float:
    if role == "health":
        return float(loop is not None and is_healthy(loop))
    if role == "mode_status":
        return float(MODE_NUMBERS[loop.core.state.mode if loop else "hold"])
    return float(TUNE_NUMBERS[loop.core.autotune.state if loop else "idle"])
