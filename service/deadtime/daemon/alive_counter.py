"""Tells from a counter in the PLC's program whether that program runs."""

import math


class AliveCounter:
    """A PLC in STOP serves good, frozen values; only a counter in its program shows that."""

    def __init__(self) -> None:
        self._value = math.nan
        self._since: float | None = None
        self._has_moved = False

    def running(self, value: float, now: float, limit: float) -> bool | None:
        """Take a reading. None until the counter has moved, or stood still for `limit` seconds."""
        if not math.isnan(value) and value != self._value:
            self._has_moved = not math.isnan(self._value)
            self._value, self._since = value, now
        elif self._since is None:
            self._since = now
        if now - self._since > limit:
            return False
        return True if self._has_moved else None
