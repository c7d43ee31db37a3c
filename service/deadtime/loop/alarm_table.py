"""Every alarm that a loop can have: its code, what clears it, its priority and its text."""

from enum import Enum, StrEnum, auto
from typing import Self

from deadtime.loop.annunciator import Priority


class Kind(Enum):
    NO_CONTACT = auto()
    """The loop cannot use its device. One is active at a time, and a good scan clears it."""
    CONDITION = auto()
    """Clears with its cause."""
    PROCESS = auto()
    """The PV is beyond a limit of the config. Clears when it is back by the dead band."""
    FORCED_MANUAL = auto()
    """Latched until it is acknowledged or auto is selected."""
    LOST_WRITE = auto()
    """Latched until it is acknowledged or the operator asks for another write."""
    POOR_TUNING = auto()
    """Latched until it is acknowledged or the tuning is changed."""


LATCHED_KINDS = (Kind.FORCED_MANUAL, Kind.LOST_WRITE, Kind.POOR_TUNING)
_HIGH, _MEDIUM, _LOW = Priority
_IN_MANUAL = "the loop went to manual. Check the process, then select auto"
_CHECK_TAGS = "have the tag checked with `deadtime check`"


class Alarm(StrEnum):
    """Each text gives the cause and then, after a semicolon, the remedy."""

    kind: Kind
    priority: Priority
    text: str

    def __new__(
        cls, code: str, kind: Kind = Kind.CONDITION, priority: Priority = _LOW, text: str = ""
    ) -> Self:
        alarm = str.__new__(cls, code)
        alarm._value_, alarm.kind, alarm.priority, alarm.text = code, kind, priority, text
        return alarm

    # fmt: off
    STARTING = "starting", Kind.NO_CONTACT, _LOW, (
        "checking that no other daemon writes to this device; wait a moment")
    NO_LINK = "no_link", Kind.NO_CONTACT, _HIGH, (
        "the device does not answer; check the network and the PLC")
    RIVAL = "rival", Kind.NO_CONTACT, _HIGH, (
        "another daemon writes to this device; stop one of the two")
    PLC_STOPPED = "plc_stopped", Kind.NO_CONTACT, _HIGH, (
        "the PLC's program has stopped; put the PLC in RUN")
    BAD_MV = "bad_mv", Kind.NO_CONTACT, _HIGH, (
        f"the MV cannot be read from the PLC, or is outside its valid range; {_CHECK_TAGS}")
    BAD_PERMIT = "bad_permit", Kind.NO_CONTACT, _HIGH, (
        f"the PLC's permit cannot be read, so nothing is written; {_CHECK_TAGS}")

    BAD_PV = "bad_pv", Kind.CONDITION, _HIGH, (
        "the PV is bad or well outside the instrument's range; check the instrument")
    BAD_FLOW = "bad_flow", Kind.CONDITION, _HIGH, (
        "the flow is bad, so the dead time is unknown; check the instrument")
    BAD_DISTURBANCE = "bad_disturbance", Kind.CONDITION, _LOW, (
        "the measured disturbance is bad, so feed-forward stands still; check the instrument")
    BAD_SETPOINT = "bad_setpoint", Kind.CONDITION, _MEDIUM, (
        "the PLC's set point is bad, so the last good one stays; correct it at the PLC")
    BAD_OPERATING_POINT = "bad_operating_point", Kind.CONDITION, _LOW, (
        "the operating point is bad, so the schedule stays where it was; check the instrument")
    BAD_TAG = "bad_tag", Kind.CONDITION, _LOW, (
        f"a tag is bad; {_CHECK_TAGS}")
    PLC_CONTROL = "plc_control", Kind.CONDITION, _MEDIUM, (
        "the PLC has control; hand it back at the PLC")
    CASCADE_OPEN = "cascade_open", Kind.CONDITION, _MEDIUM, (
        "the inner loop is not in auto, so this one only tracks it; put the inner loop in auto")
    BEHIND = "behind", Kind.CONDITION, _MEDIUM, (
        "so many scans are missed or bad that the MV stands still; "
        "check the instrument and the link, or use a longer scan")
    SATURATED = "saturated", Kind.CONDITION, _MEDIUM, (
        "the MV is at a limit and the PV is not reaching the set point; "
        "check the load, the valve and the set point")

    PV_HIGH_HIGH = "pv_high_high", Kind.PROCESS, _HIGH, (
        "the PV has reached its high-high limit of {}; bring it down at once")
    PV_HIGH = "pv_high", Kind.PROCESS, _MEDIUM, (
        "the PV has reached its high limit of {}; check the process, the mode and the set point")
    PV_LOW = "pv_low", Kind.PROCESS, _MEDIUM, (
        "the PV has reached its low limit of {}; check the process, the mode and the set point")
    PV_LOW_LOW = "pv_low_low", Kind.PROCESS, _HIGH, (
        "the PV has reached its low-low limit of {}; bring it up at once")
    DEVIATION = "deviation", Kind.PROCESS, _MEDIUM, (
        "the PV is {} or more from the set point; check the load and the valve")

    INTERRUPTED = "interrupted", Kind.FORCED_MANUAL, _HIGH, (
        f"control was interrupted for too long to resume by itself; {_IN_MANUAL}")
    MV_CHANGED = "mv_changed", Kind.FORCED_MANUAL, _HIGH, (
        f"the PLC's MV changed while control was interrupted; {_IN_MANUAL}")
    TAKEN_OVER = "taken_over", Kind.FORCED_MANUAL, _HIGH, (
        "the PLC took control from auto or from a relay test; the loop went to manual. "
        "Check the process, enter the set point again, and select auto")
    NO_RESPONSE = "no_response", Kind.FORCED_MANUAL, _HIGH, (
        "the PV ignored a large MV move; the loop went to manual. "
        "Check the instrument and the valve, then select auto")
    FAULT = "fault", Kind.FORCED_MANUAL, _HIGH, (
        f"an internal error stopped control (the log has it); {_IN_MANUAL}")
    CONFIG_CHANGED = "config_changed", Kind.FORCED_MANUAL, _HIGH, (
        f"the loop's tags, ranges or scan were edited; {_IN_MANUAL}")

    WRITE_REFUSED = "write_refused", Kind.LOST_WRITE, _HIGH, (
        "the PLC did not take the MV; check the tag's address and access rights")
    MV_NOT_APPLIED = "mv_not_applied", Kind.LOST_WRITE, _MEDIUM, (
        "the valve did not get the MV that was asked for; check it, then set the MV again")

    RETUNE = "retune", Kind.POOR_TUNING, _LOW, (
        "the tuning does not suit the process; run an autotune")
    FALLBACK = "fallback", Kind.POOR_TUNING, _MEDIUM, (
        "a growing oscillation switched the loop to cautious tuning; run an autotune")
    # fmt: on

    @property
    def latched(self) -> bool:
        """Whether it waits for an operator. Such an alarm outlives a reload and a restart."""
        return self.kind in LATCHED_KINDS


OF_THE_DEVICE = frozenset({Alarm.STARTING, Alarm.NO_LINK, Alarm.RIVAL, Alarm.PLC_STOPPED})
"""These come to all loops of a device at once, and an operator answers them for the device."""

_LOST_CONTROL = (Alarm.INTERRUPTED, Alarm.BEHIND, Alarm.SATURATED, Alarm.DEVIATION)
_UNREADABLE = (
    *(Alarm.BAD_PV, Alarm.BAD_FLOW, Alarm.BAD_DISTURBANCE, Alarm.BAD_SETPOINT),
    *(Alarm.BAD_OPERATING_POINT, Alarm.BAD_TAG),
)
_NO_CONTACT = (*_LOST_CONTROL, *_UNREADABLE, Alarm.WRITE_REFUSED)
CONSEQUENCES: dict[Alarm, tuple[Alarm, ...]] = {
    Alarm.NO_LINK: _NO_CONTACT,
    Alarm.RIVAL: _NO_CONTACT,
    Alarm.PLC_STOPPED: _NO_CONTACT,
    Alarm.BAD_MV: _NO_CONTACT,
    Alarm.BAD_PERMIT: _NO_CONTACT,
    Alarm.BAD_PV: _LOST_CONTROL,
    Alarm.BAD_FLOW: _LOST_CONTROL,
    Alarm.WRITE_REFUSED: (*_LOST_CONTROL, Alarm.MV_NOT_APPLIED),
    Alarm.SATURATED: (Alarm.DEVIATION,),
    Alarm.PV_HIGH_HIGH: (Alarm.PV_HIGH, Alarm.DEVIATION),
    Alarm.PV_LOW_LOW: (Alarm.PV_LOW, Alarm.DEVIATION),
    Alarm.FALLBACK: (Alarm.RETUNE,),
}
"""For each alarm, those that it can cause. They are shown under it, so one cause is one alarm."""
