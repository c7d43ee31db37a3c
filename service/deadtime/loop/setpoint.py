"""The set-point stage. The set point follows the PV until one is set or the loop goes to auto.

  value (the operator's target) -> working (after `setpoint_rate`) -> aim (the controller's)

All three are in PV units. The PV trails a ramp by the dead time plus the response time, which is
called the horizon. So on a ramp the aim leads the working set point by one horizon.
"""

import math
from typing import Protocol

from deadtime.control.ramp import LagTrim, RampFollower
from deadtime.loop.settings import LoopSettings

# As a share of pv_range: how far a PV may wander from a set point that was copied from it.
_WANDER = 0.005
# The aim moves at up to this many times `setpoint_rate`, so it gains its lead in one horizon.
_CATCH_UP = 2.0
# A relay test lasts a few ultimate periods, and what it did to the PV has died away after this
# many times its length, counted from its start.
_TEST_LENGTHS = 3


class _Test(Protocol):
    scans: int


class Setpoint:
    __slots__ = (
        "_is_driven", "_last_value", "_ramp", "_rate", "_since_test", "_test", "_trim", "_wander",
        "acted_on", "aim", "following", "high", "is_new", "low", "moving", "slope", "value",
        "working",
    )  # fmt: skip

    def __init__(self, settings: LoopSettings, *, is_driven: bool = False) -> None:
        """A set point from an outer loop gets no lead, since the outer model includes that lag."""
        self._is_driven = is_driven
        self.low, self.high = settings.setpoint_limits
        self._wander = _WANDER * settings.pv_span
        self._rate = (settings.setpoint_rate or 0.0) * settings.scan
        self.following = True
        self.value = math.nan
        self.working = math.nan
        """The set point that the PV should have at present. NaN if a ramp has yet to begin."""
        self.aim = math.nan
        """What the controller is given. On a ramp it is ahead of `working`."""
        self.acted_on = math.nan
        """The last aim that the controller has seen, or the PV that the set point last followed."""
        self.is_new = False
        """Whether `value` is a request that the controller has yet to act on."""
        self.moving = False
        """Whether `advance` has anything to do."""
        self.slope = 0.0
        """The slope of the ramp that `working` is on, in PV units per scan."""
        self._last_value = math.nan
        self._ramp: RampFollower | None = None
        self._trim = LagTrim()
        self._test: _Test | None = None
        self._since_test = 0

    def set(self, value: float, *, is_new: bool = True) -> None:
        """Unless the value `is_new`, the controller is taken to have acted on it already."""
        value = min(max(value, self.low), self.high)
        self.following = False
        if value == self.value and is_new:
            return
        self.value, self.moving, self.is_new = value, True, is_new
        if not self._rate:
            self.working = value
            if not is_new:
                self.acted_on = value

    def release(self) -> None:
        """Follow the PV again."""
        self.following, self._test = True, None

    def hold_during(self, test: _Test | None) -> None:
        """Do not follow the PV while this test moves it. With None, follow it again at once."""
        self._test, self._since_test = test, 0

    def follow(self, pv: float, *, latch: bool) -> None:
        """Copy the PV if the set point is following it. With `latch`, stop following afterwards."""
        if not self.following or math.isnan(pv):
            return
        if self._test is not None:
            self._since_test += 1
            if self._since_test > _TEST_LENGTHS * (self._test.scans + 1):
                self._test = None
        if self._test is None or math.isnan(self.value):
            self.value = self.working = self.acted_on = self._within_limits(pv)
        self.following = not latch

    def begin(self, pv: float) -> None:
        """Auto is selected, so how the set point moved before is forgotten."""
        self.follow(pv, latch=True)
        self._ramp, self._last_value, self.aim = None, math.nan, math.nan

    def resume(self, pv: float, horizon: float, *, from_manual: bool) -> None:
        """Control begins, or goes on after an interruption, during which a ramp has waited."""
        self.moving = True
        if self._rate and math.isnan(self.aim):
            self.working = self._within_limits(pv)
            # After a restart the MV is that of a ramp under way, if the PV is short of its target.
            lead = 0.0 if from_manual else self._rate * horizon
            self.aim = self.acted_on = _towards(self.working, self.value, lead)

    def advance(self, pv: float, horizon: float, *, follows_trend: bool) -> None:
        """One scan in auto. The PV will be where the controller aims in `horizon` scans."""
        goal = value = self.value
        ahead, before = horizon * (1 + self._trim.share), self.working
        if self._is_driven or not follows_trend or math.isnan(self._last_value):
            self._ramp = None
        elif self._ramp or value != self._last_value:
            if not (self._ramp and self._ramp.suits(horizon)):
                self._ramp = RampFollower(self._last_value, horizon)
            goal = self._within_limits(self._ramp.aim(value, ahead))
            # Changes that are more than a horizon apart are separate steps.
            if self._ramp.still > horizon:
                self._ramp, goal = None, value
        self._last_value, slope = value, self._ramp.slope if self._ramp else 0.0
        if self._rate:
            self.working = _towards(self.working, value, self._rate)
            goal = _towards(self.working, goal, self._rate * ahead)
            slope = slope if self.working == value else self.working - before
            goal = _towards(self.aim, goal, _CATCH_UP * self._rate)
        self.slope, self.is_new = slope, False
        self._trim.learn(self.working - pv, slope, horizon)
        self.aim = self.acted_on = goal
        self.moving = self._ramp is not None or not goal == self.working == value

    def is_met_by(self, pv: float, prediction: float) -> bool:
        """Whether the control error is negligible.

        It is if nobody asked for a change and the PV has only wandered, or if it is small beside
        the PV's predicted movement.
        """
        unasked = self._wander if self.working == self.acted_on else 0.0
        return abs(self.working - pv) <= max(unasked, abs(prediction - pv) / 2)

    def _within_limits(self, value: float) -> float:
        return min(max(value, self.low), self.high)


def _towards(start: float, goal: float, step: float) -> float:
    return min(max(goal, start - step), start + step)
