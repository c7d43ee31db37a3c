"""The set point, which follows the PV until one is set or the loop goes to auto."""

import math

from deadtime.loop.settings import LoopSettings


class Setpoint:
    __slots__ = ("_near", "acted_on", "following", "high", "low", "value")

    def __init__(self, settings: LoopSettings) -> None:
        self.low, self.high = settings.setpoint_limits
        self._near = 0.005 * (settings.pv_range[1] - settings.pv_range[0])
        self.following = True
        self.value = math.nan
        self.acted_on = math.nan
        """The last value that the controller has seen, or that only mirrored the PV."""

    def set(self, value: float) -> None:
        self.value = value
        self.following = False

    def release(self) -> None:
        self.following = True

    def follow(self, pv: float, *, latch: bool) -> None:
        if self.following and not math.isnan(pv):
            self.value = self.acted_on = min(max(pv, self.low), self.high)
            self.following = not latch

    def is_met_by(self, pv: float, prediction: float) -> bool:
        """No error stands to speak of: none was asked for, or the PV's own movement dwarfs it."""
        unasked = self._near if self.value == self.acted_on else 0.0
        return abs(self.value - pv) <= max(unasked, abs(prediction - pv) / 2)
