"""The input stage: each reading becomes a value with a quality, and a bad one raises its alarm."""

import math
from collections.abc import Mapping
from enum import Enum, auto
from math import nan

from deadtime.loop.alarm_table import Alarm
from deadtime.loop.alarms import Alarms
from deadtime.loop.signals import Signals, shared


class Quality(Enum):
    GOOD = auto()
    UNREAD = auto()
    """The loop has no such signal, or this scan could not read the device."""
    BAD = auto()
    """The device gave no number: a bad status, NaN or an error."""
    OUT_OF_RANGE = auto()


GOOD, _UNREAD = Quality.GOOD, Quality.UNREAD
# The roles whose faults have an alarm of their own. All others share `bad_tag`.
_OWN_ALARMS = {
    "pv": Alarm.BAD_PV,
    "mv": Alarm.BAD_MV,
    "permit": Alarm.BAD_PERMIT,
    "flow": Alarm.BAD_FLOW,
    "disturbance": Alarm.BAD_DISTURBANCE,
    "setpoint": Alarm.BAD_SETPOINT,
    "operating_point": Alarm.BAD_OPERATING_POINT,
}


class Input:
    """One signal, in its own units. Its `value` is NaN unless its `quality` is good."""

    __slots__ = ("_wider_range", "high", "low", "quality", "role", "value")

    def __init__(self, role: str, signals: Signals) -> None:
        self.role = role
        self.low, self.high = shared(*signals.valid(role))
        self._wider_range = shared(*signals.valid(role, in_control=False))
        self.value = nan
        self.quality = Quality.UNREAD

    def take(self, reading: float | None, in_control: bool = True) -> bool:
        """Judge a reading, which is None if there was none. True if the quality has changed."""
        before = self.quality
        if reading is None:
            self.value, self.quality = nan, Quality.UNREAD
        elif self.low <= reading <= self.high or (
            not in_control and self._wider_range[0] <= reading <= self._wider_range[1]
        ):
            self.value, self.quality = reading, GOOD
        else:
            self.value = nan
            self.quality = Quality.BAD if math.isnan(reading) else Quality.OUT_OF_RANGE
        return self.quality is not before

    @property
    def is_bad(self) -> bool:
        return self.quality is Quality.BAD or self.quality is Quality.OUT_OF_RANGE


class Inputs:
    __slots__ = (
        "_alarms", "_faults", "applied_mv", "blocking_alarm", "disturbance", "flow", "mv",
        "operating_point", "permit", "pv", "setpoint",
    )  # fmt: skip

    def __init__(self, signals: Signals, alarms: Alarms) -> None:
        self._alarms = alarms
        self._faults: Mapping[str, str] = {}
        self.pv = Input("pv", signals)
        self.mv = Input("mv", signals)
        self.applied_mv = Input("applied_mv", signals)
        self.permit = Input("permit", signals)
        self.disturbance = Input("disturbance", signals)
        self.flow = Input("flow", signals)
        self.setpoint = Input("setpoint", signals)
        self.operating_point = Input("operating_point", signals)
        self.blocking_alarm: Alarm | None = Alarm.BAD_PV
        """The alarm of the reading that prevents automatic control, if there is one."""

    def take(
        self,
        pv: float,
        mv: float,
        applied_mv: float | None,
        permit: float | None,
        disturbance: float | None,
        flow: float | None,
        in_control: bool,
    ) -> Alarm | None:
        """Judge one scan's readings. Gives the alarm if the loop may not write at all."""
        pv_in, mv_in = self.pv, self.mv
        if (
            pv_in.quality is GOOD
            and mv_in.low <= mv <= mv_in.high
            and pv_in.low <= pv <= pv_in.high
        ):
            # The usual scan, without two calls. A good PV implies that the MV was good too.
            pv_in.value, mv_in.value, changed = pv, mv, False
        else:
            mv_in.take(mv, in_control)
            changed = pv_in.take(pv)
        if permit is not None:
            self.permit.take(permit)
            if self.permit.quality is not GOOD:
                return Alarm.BAD_PERMIT
        if mv_in.quality is not GOOD:
            return Alarm.BAD_MV
        if applied_mv is not None or self.applied_mv.quality is not _UNREAD:
            changed |= self.applied_mv.take(applied_mv, in_control)
        if disturbance is not None:
            changed |= self.disturbance.take(disturbance)
        if flow is not None:
            changed |= self.flow.take(flow)
        if changed:
            self._report()
        return None

    def take_setpoint(self, value: float) -> None:
        if self.setpoint.take(value):
            self._report()

    def take_operating_point(self, value: float) -> None:
        if self.operating_point.take(value):
            self._report()

    def lose(self) -> None:
        """Note that this scan has no usable reading."""
        self.pv.take(None)
        self.mv.take(None)

    def explain(self, faults: Mapping[str, str]) -> None:
        """Take the device's reason for each tag that it could not read, by the tag's role."""
        self._faults = faults
        self._report()

    def text_of(self, alarm: Alarm) -> str:
        """An alarm's text, with the reason why its input is bad."""
        role = next((role for role, own in _OWN_ALARMS.items() if own is alarm), None)
        reason = role and self._reason(role)
        return f"{alarm.text} ({reason})" if reason else alarm.text

    def _reason(self, role: str) -> str | None:
        signal: Input = getattr(self, role)
        if signal.quality is Quality.OUT_OF_RANGE:
            return f"the reading is outside {signal.low:g} to {signal.high:g}"
        return self._faults.get(role)

    def _report(self) -> None:
        for signal in (self.pv, self.flow, self.disturbance, self.setpoint, self.operating_point):
            alarm = _OWN_ALARMS[signal.role]
            if signal.is_bad:
                self._alarms.raise_(alarm, self.text_of(alarm))
            elif signal.quality is GOOD:
                self._alarms.clear(alarm)
        others = {role: why for role, why in self._faults.items() if role not in _OWN_ALARMS}
        if reason := self._reason("applied_mv"):
            others["applied_mv"] = reason
        if others:
            causes = ", ".join(f"{role}: {why}" for role, why in others.items())
            self._alarms.raise_(Alarm.BAD_TAG, f"{causes}; run `deadtime check`")
        else:
            self._alarms.clear(Alarm.BAD_TAG)
        self.blocking_alarm = None
        if self.pv.quality is not GOOD:
            self.blocking_alarm = Alarm.BAD_PV
        elif self.flow.is_bad:
            self.blocking_alarm = Alarm.BAD_FLOW
