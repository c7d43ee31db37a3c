"""A loop's states, and the table of transitions between them."""

from enum import Enum, StrEnum, auto


class Mode(StrEnum):
    """The mode that users see. Several states share each mode."""

    MANUAL = "manual"
    AUTO = "auto"
    AUTOTUNE = "autotune"
    TRACK = "track"
    HOLD = "hold"


class Source(Enum):
    """Where a scan's MV comes from."""

    NONE = auto()
    """Nothing is written, and the loop follows the MV that it reads back."""
    CONTROLLER = auto()
    RELAY = auto()
    OPERATOR = auto()
    """An operator's MV that has yet to be read back."""
    RESTORE = auto()
    """The MV from before a relay test, or the one that a guard chose, until it is read back."""
    PLC = auto()
    """The PLC's own output, which is copied to the MV tag."""
    INNER = auto()
    """The set point of an inner loop that is not in auto. Nothing is written."""


class State(Enum):
    """Each state is its mode, the target mode that it returns to, and the source of the MV."""

    # fmt: off
    MANUAL              = Mode.MANUAL,   Mode.MANUAL, Source.NONE
    MOVE                = Mode.MANUAL,   Mode.MANUAL, Source.OPERATOR
    AUTO                = Mode.AUTO,     Mode.AUTO,   Source.CONTROLLER
    TEST_MANUAL         = Mode.AUTOTUNE, Mode.MANUAL, Source.RELAY
    TEST_AUTO           = Mode.AUTOTUNE, Mode.AUTO,   Source.RELAY
    TEST_CLOSED         = Mode.AUTOTUNE, Mode.AUTO,   Source.RELAY, "on top of the controller"
    RESTORE_MANUAL      = Mode.MANUAL,   Mode.MANUAL, Source.RESTORE
    RESTORE_AUTO        = Mode.AUTO,     Mode.AUTO,   Source.RESTORE
    HOLD_MANUAL         = Mode.HOLD,     Mode.MANUAL, Source.NONE
    HOLD_MOVE           = Mode.HOLD,     Mode.MANUAL, Source.OPERATOR
    HOLD_AUTO           = Mode.HOLD,     Mode.AUTO,   Source.NONE
    HOLD_RESTORE_MANUAL = Mode.HOLD,     Mode.MANUAL, Source.RESTORE
    HOLD_RESTORE_AUTO   = Mode.HOLD,     Mode.AUTO,   Source.RESTORE
    TRACK               = Mode.TRACK,    Mode.MANUAL, Source.PLC
    TRACK_TAKEN         = Mode.TRACK,    Mode.MANUAL, Source.PLC, "taken from auto"
    OPEN_MANUAL         = Mode.TRACK,    Mode.MANUAL, Source.INNER
    OPEN_AUTO           = Mode.TRACK,    Mode.AUTO,   Source.INNER
    # fmt: on

    def __init__(self, mode: Mode, target: Mode, source: Source, detail: str = "") -> None:
        self.mode = mode
        self.target = target
        self.source = source
        self.is_controlling = target is Mode.AUTO or source is Source.RELAY
        self.taken = source is Source.PLC and bool(detail)
        """The PLC ended auto or a test, which an alarm must say when tracking ends."""


class Trigger(Enum):
    # Commands. One that a state's row does not list is refused.
    MANUAL = auto()
    AUTO = auto()
    SET_MV = auto()
    START_TEST = auto()
    START_CLOSED_TEST = auto()
    # Events. One that a state's row does not list changes nothing.
    END_TEST = auto()
    """The test is over, and the MV must be restored even if the daemon is about to stop."""
    REMOVE_SIGNAL = auto()
    """A closed-loop test is over, and the controller carries on in the next scan."""
    END_MOVE = auto()
    """An operator's MV or a restored one has been read back, or its time is up."""
    INTERRUPT = auto()
    """There is no link, or a reading that control needs is bad."""
    RESUME = auto()
    """The readings are good and the PLC permits control."""
    FOREIGN_MV = auto()
    """Somebody else has set the MV."""
    TRIP = auto()
    """Automatic control cannot go on, so the loop goes to manual."""
    DISTRUST = auto()
    """The PV reads as good but does not respond, so the MV must go to a safe value."""
    TAKE_OVER = auto()
    """The PLC has cleared `permit`."""
    OPEN_CASCADE = auto()
    """The inner loop is not in auto. No loop has both an inner loop and a permit."""
    CLOSE_CASCADE = auto()


S, T = State, Trigger

TRANSITIONS: dict[State, dict[Trigger, State]] = {
    S.MANUAL: {
        T.MANUAL: S.MANUAL,
        T.AUTO: S.AUTO,
        T.SET_MV: S.MOVE,
        T.START_TEST: S.TEST_MANUAL,
        T.INTERRUPT: S.HOLD_MANUAL,
        T.TAKE_OVER: S.TRACK,
        T.OPEN_CASCADE: S.OPEN_MANUAL,
    },
    S.MOVE: {
        T.MANUAL: S.MOVE,
        T.AUTO: S.AUTO,
        T.SET_MV: S.MOVE,
        T.START_TEST: S.TEST_MANUAL,
        T.END_MOVE: S.MANUAL,
        T.INTERRUPT: S.HOLD_MOVE,
        T.FOREIGN_MV: S.MANUAL,
        T.TAKE_OVER: S.TRACK,
        T.OPEN_CASCADE: S.OPEN_MANUAL,
    },
    S.AUTO: {
        T.MANUAL: S.MANUAL,
        T.AUTO: S.AUTO,
        T.START_TEST: S.TEST_AUTO,
        T.START_CLOSED_TEST: S.TEST_CLOSED,
        T.INTERRUPT: S.HOLD_AUTO,
        T.TRIP: S.MANUAL,
        T.DISTRUST: S.RESTORE_MANUAL,
        T.TAKE_OVER: S.TRACK_TAKEN,
        T.OPEN_CASCADE: S.OPEN_AUTO,
    },
    S.TEST_MANUAL: {
        T.MANUAL: S.RESTORE_MANUAL,
        T.END_TEST: S.RESTORE_MANUAL,
        T.INTERRUPT: S.HOLD_RESTORE_MANUAL,
        T.FOREIGN_MV: S.MANUAL,
        T.TRIP: S.RESTORE_MANUAL,
        T.TAKE_OVER: S.TRACK_TAKEN,
        T.OPEN_CASCADE: S.OPEN_MANUAL,
    },
    S.TEST_AUTO: {
        T.MANUAL: S.RESTORE_MANUAL,
        T.END_TEST: S.RESTORE_AUTO,
        T.INTERRUPT: S.HOLD_RESTORE_AUTO,
        T.FOREIGN_MV: S.MANUAL,
        T.TRIP: S.RESTORE_MANUAL,
        T.TAKE_OVER: S.TRACK_TAKEN,
        T.OPEN_CASCADE: S.OPEN_AUTO,
    },
    # Here the MV to restore is the controller's own, without the relay's signal.
    S.TEST_CLOSED: {
        T.MANUAL: S.RESTORE_MANUAL,
        T.END_TEST: S.RESTORE_AUTO,
        T.REMOVE_SIGNAL: S.AUTO,
        T.INTERRUPT: S.HOLD_RESTORE_AUTO,
        T.FOREIGN_MV: S.MANUAL,
        T.TRIP: S.RESTORE_MANUAL,
        T.TAKE_OVER: S.TRACK_TAKEN,
        T.OPEN_CASCADE: S.OPEN_AUTO,
    },
    S.RESTORE_MANUAL: {
        T.MANUAL: S.RESTORE_MANUAL,
        T.AUTO: S.RESTORE_AUTO,
        T.SET_MV: S.MOVE,
        T.START_TEST: S.TEST_MANUAL,
        T.END_MOVE: S.MANUAL,
        T.INTERRUPT: S.HOLD_RESTORE_MANUAL,
        T.FOREIGN_MV: S.MANUAL,
        T.TAKE_OVER: S.TRACK_TAKEN,
        T.OPEN_CASCADE: S.OPEN_MANUAL,
    },
    S.RESTORE_AUTO: {
        T.MANUAL: S.RESTORE_MANUAL,
        T.AUTO: S.RESTORE_AUTO,
        T.START_TEST: S.TEST_AUTO,
        T.END_MOVE: S.AUTO,
        T.INTERRUPT: S.HOLD_RESTORE_AUTO,
        T.FOREIGN_MV: S.MANUAL,
        T.TRIP: S.RESTORE_MANUAL,
        T.TAKE_OVER: S.TRACK_TAKEN,
        T.OPEN_CASCADE: S.OPEN_AUTO,
    },
    S.HOLD_MANUAL: {
        T.MANUAL: S.HOLD_MANUAL,
        # With a failed instrument, the operator must still be able to move the valve.
        T.SET_MV: S.HOLD_MOVE,
        T.RESUME: S.MANUAL,
        T.TAKE_OVER: S.TRACK,
    },
    S.HOLD_MOVE: {
        T.MANUAL: S.HOLD_MOVE,
        T.SET_MV: S.HOLD_MOVE,
        T.END_MOVE: S.HOLD_MANUAL,
        T.RESUME: S.MOVE,
        T.FOREIGN_MV: S.HOLD_MANUAL,
        T.TAKE_OVER: S.TRACK,
        T.OPEN_CASCADE: S.HOLD_MANUAL,
    },
    S.HOLD_AUTO: {
        T.MANUAL: S.HOLD_MANUAL,
        T.AUTO: S.HOLD_AUTO,
        T.RESUME: S.AUTO,
        T.TRIP: S.HOLD_MANUAL,
        T.TAKE_OVER: S.TRACK_TAKEN,
    },
    S.HOLD_RESTORE_MANUAL: {
        T.MANUAL: S.HOLD_RESTORE_MANUAL,
        T.SET_MV: S.HOLD_MOVE,
        T.END_MOVE: S.HOLD_MANUAL,
        T.RESUME: S.RESTORE_MANUAL,
        T.FOREIGN_MV: S.HOLD_MANUAL,
        T.TAKE_OVER: S.TRACK_TAKEN,
        T.OPEN_CASCADE: S.HOLD_MANUAL,
    },
    S.HOLD_RESTORE_AUTO: {
        T.MANUAL: S.HOLD_RESTORE_MANUAL,
        T.AUTO: S.HOLD_RESTORE_AUTO,
        T.END_MOVE: S.HOLD_AUTO,
        T.RESUME: S.RESTORE_AUTO,
        T.FOREIGN_MV: S.HOLD_MANUAL,
        T.TRIP: S.HOLD_RESTORE_MANUAL,
        T.TAKE_OVER: S.TRACK_TAKEN,
        T.OPEN_CASCADE: S.HOLD_AUTO,
    },
    S.OPEN_MANUAL: {
        T.MANUAL: S.OPEN_MANUAL,
        T.INTERRUPT: S.HOLD_MANUAL,
        T.CLOSE_CASCADE: S.MANUAL,
    },
    S.OPEN_AUTO: {
        T.MANUAL: S.OPEN_MANUAL,
        T.AUTO: S.OPEN_AUTO,
        T.INTERRUPT: S.HOLD_AUTO,
        T.TRIP: S.OPEN_MANUAL,
        T.CLOSE_CASCADE: S.AUTO,
    },
    S.TRACK: {
        T.INTERRUPT: S.HOLD_MANUAL,
        T.RESUME: S.MANUAL,
    },
    S.TRACK_TAKEN: {
        T.INTERRUPT: S.HOLD_MANUAL,
        T.RESUME: S.MANUAL,
    },
}
