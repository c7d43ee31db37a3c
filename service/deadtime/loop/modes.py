"""The loop's modes, as one transition table. Guards and commands fire triggers; this decides."""

from enum import Enum, StrEnum, auto


class Mode(StrEnum):
    """What users see."""

    MANUAL = "manual"
    AUTO = "auto"
    AUTOTUNE = "autotune"
    TRACK = "track"
    HOLD = "hold"


class State(Enum):
    """A mode, and the mode that the loop returns to when it ends."""

    MANUAL = (Mode.MANUAL, Mode.MANUAL)
    AUTO = (Mode.AUTO, Mode.AUTO)
    TEST_MANUAL = (Mode.AUTOTUNE, Mode.MANUAL)
    TEST_AUTO = (Mode.AUTOTUNE, Mode.AUTO)
    HOLD_MANUAL = (Mode.HOLD, Mode.MANUAL)
    HOLD_AUTO = (Mode.HOLD, Mode.AUTO)
    TRACK = (Mode.TRACK, Mode.MANUAL)

    def __init__(self, mode: Mode, target: Mode) -> None:
        self.mode = mode
        self.target = target


class Trigger(Enum):
    MANUAL = auto()
    AUTO = auto()
    START_TEST = auto()
    END_TEST = auto()
    INTERRUPT = auto()
    RESUME = auto()
    DISTRUST = auto()
    """A guard no longer trusts automatic control."""
    TAKE_OVER = auto()
    """The PLC has cleared `permit`."""


_M, _A, _TM, _TA, _HM, _HA, _TR = State
__ = None

# fmt: off
_ROWS: dict[State, tuple[State | None, ...]] = {
    #     MANUAL  AUTO  START  END  INTERRUPT  RESUME  DISTRUST  TAKE_OVER
    _M:  (_M,     _A,   _TM,   __,  _HM,       _M,     _M,       _TR),
    _A:  (_M,     _A,   _TA,   __,  _HA,       _A,     _M,       _TR),
    _TM: (_M,     __,   __,    _M,  _HM,       _TM,    _M,       _TR),
    _TA: (_M,     __,   __,    _A,  _HA,       _TA,    _M,       _TR),
    _HM: (_HM,    __,   __,    __,  _HM,       _M,     _HM,      _TR),
    _HA: (_HM,    _HA,  __,    __,  _HA,       _A,     _HM,      _TR),
    _TR: (__,     __,   __,    __,  _HM,       _M,     _TR,      _TR),
}
# fmt: on

TRANSITIONS = {state: dict(zip(Trigger, row, strict=True)) for state, row in _ROWS.items()}
"""The next state, or None where the trigger is refused."""
