"""A loop's alarms: a fixed code each, and a text with the cause and the remedy."""

from enum import StrEnum

from deadtime.loop.events import Event, Listener


class Alarm(StrEnum):
    STARTING = "starting"
    NO_LINK = "no_link"
    RIVAL = "rival"
    PLC_STOPPED = "plc_stopped"
    BAD_MV = "bad_mv"
    BAD_PERMIT = "bad_permit"
    BAD_PV = "bad_pv"
    BAD_FLOW = "bad_flow"
    BAD_DISTURBANCE = "bad_disturbance"
    BAD_SETPOINT = "bad_setpoint"
    BAD_TAG = "bad_tag"
    PLC_CONTROL = "plc_control"
    WRITE_REFUSED = "write_refused"
    BEHIND = "behind"
    INTERRUPTED = "interrupted"
    MV_CHANGED = "mv_changed"
    NO_RESPONSE = "no_response"
    FAULT = "fault"
    CONFIG_CHANGED = "config_changed"
    RETUNE = "retune"
    FALLBACK = "fallback"


_BACK_TO_AUTO = "the loop went to manual. Check the plant, then select auto"

_TEXTS: dict[str, str] = {
    Alarm.STARTING: "checking that no other daemon writes to this device; wait a moment",
    Alarm.NO_LINK: "the device does not answer; check the network and the PLC",
    Alarm.RIVAL: "another daemon writes to this device; stop one of the two",
    Alarm.PLC_STOPPED: "the PLC's alive counter has stopped; put the PLC in RUN",
    Alarm.BAD_MV: "the MV tag cannot be read, or is absurd; run `deadtime check`",
    Alarm.BAD_PERMIT: "the permit tag cannot be read, so nothing is written; run `deadtime check`",
    Alarm.BAD_PV: "the PV is bad or well outside pv_range; check the instrument",
    Alarm.BAD_FLOW: "the flow is bad, so the dead time is unknown; check the instrument",
    Alarm.BAD_DISTURBANCE: "the measured disturbance is bad, so feed-forward stands still; "
    "check the instrument",
    Alarm.PLC_CONTROL: "the PLC has control; hand it back at the PLC",
    Alarm.BEHIND: "so many scans are missed or bad that the MV stands still; "
    "check the instrument and the link, or use a longer scan",
    Alarm.INTERRUPTED: f"control was interrupted for longer than resume_within; {_BACK_TO_AUTO}",
    Alarm.MV_CHANGED: f"the PLC's MV changed while control was interrupted; {_BACK_TO_AUTO}",
    Alarm.NO_RESPONSE: "the PV ignored a large MV move; the loop went to manual. "
    "Check the instrument and the valve, then select auto",
    Alarm.FAULT: f"an internal error stopped control (the log has it); {_BACK_TO_AUTO}",
    Alarm.CONFIG_CHANGED: f"the loop's tags, ranges or scan were edited; {_BACK_TO_AUTO}",
    Alarm.FALLBACK: "a growing oscillation switched the loop to cautious tuning; run an autotune",
}

FORCED_MANUAL = (
    Alarm.INTERRUPTED,
    Alarm.MV_CHANGED,
    Alarm.NO_RESPONSE,
    Alarm.FAULT,
    Alarm.CONFIG_CHANGED,
)
"""These stay until an operator acknowledges them or selects auto."""

POOR_TUNING = (Alarm.RETUNE, Alarm.FALLBACK)
"""These stay until an operator acknowledges them or changes the tuning."""


class Alarms:
    __slots__ = ("_tell", "active")

    def __init__(self, tell: Listener) -> None:
        self._tell = tell
        self.active: dict[str, str] = {}

    def raise_(self, code: str, text: str | None = None) -> None:
        code = str(code)
        new = code not in self.active
        self.active[code] = text = text or _TEXTS[code]
        if new:
            self._tell(Event("alarm", {"code": code, "text": text}))

    def clear(self, *codes: str) -> None:
        for code in codes:
            if self.active.pop(code, None) is not None:
                self._tell(Event("alarm_cleared", {"code": str(code)}))
