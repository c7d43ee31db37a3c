"""The output stage: limits every MV that the loop chooses, and learns what became of each write.

A write is never repeated blindly: the next scan reads the tag and writes afresh. `write_refused` is
raised at once for a refused write, after `ATTEMPTS` unconfirmed writes in a row, and when the tag
has ignored confirmed writes for twice `timeout_scans`.
"""

import math
from enum import Enum, auto

from deadtime.loop.alarm_table import Alarm
from deadtime.loop.alarms import Alarms
from deadtime.loop.history import History
from deadtime.loop.readback import Readback, Verdict
from deadtime.loop.signals import Signals, shared

# One lost write is ordinary, and a second may be chance.
ATTEMPTS = 3


class Write(Enum):
    """The result of a write."""

    CONFIRMED = auto()
    REFUSED = auto()
    UNKNOWN = auto()
    """It may have landed: the device was silent or busy, or the request failed as a whole."""
    WITHHELD = auto()
    """It was never sent."""


_CONFIRMED, _UNKNOWN, _WITHHELD = Write.CONFIRMED, Write.UNKNOWN, Write.WITHHELD
_MATCHES = Verdict.MATCHES
_LAGGING = (Verdict.FOLLOWS, Verdict.STANDS)


class Output:
    """Each scan calls `read_back`, perhaps `send` or `copy`, and then `confirm` or `settle`."""

    __slots__ = (
        "_alarms", "_history", "_ignored_writes", "_landed", "_result", "_sent", "_step",
        "_unconfirmed", "applied", "failing_scans", "failure", "high", "low", "mv", "readback",
        "timeout_scans", "verdict",
    )  # fmt: skip

    def __init__(self, signals: Signals, history: History, alarms: Alarms) -> None:
        settings = signals.settings
        self.low, self.high = shared(*settings.mv_range)
        self._step = settings.mv_rate * settings.scan if settings.mv_rate else None
        self._history, self._alarms = history, alarms
        self.timeout_scans = max(ATTEMPTS, math.ceil(signals.timeout / settings.scan))
        """Scans within which a write should be read back."""
        self.readback = Readback(settings.mv_range, history, self.timeout_scans)
        self.mv = math.nan
        """What the PLC is known to hold, by a confirmed write or by reading. Moves start here."""
        self.applied = math.nan
        """The MV that the process had during the last period. The controller is told this one."""
        self.verdict = _MATCHES
        self._sent = self._landed = math.nan
        self._result = _WITHHELD
        self.failure: str | None = None
        """The text of `write_refused` while writes keep failing, and otherwise None."""
        self.failing_scans = self._unconfirmed = self._ignored_writes = 0

    def adopt(self, mv: float) -> None:
        """Start from this MV, for a caller that applies each MV exactly as it is given."""
        self.readback.set_resolution(None)
        self.mv = self.readback.value = mv

    def read_back(self, value: float, reported: float, interrupted: bool) -> Verdict:
        """Take the readings of the MV tag and of `applied_mv`, which is NaN if there is none.

        `interrupted` is whether the last scan was missed or could not control.
        """
        result, readback = self._result, self.readback
        if result is _UNKNOWN and readback.shows(value, self._sent):
            self.confirm()
            result = _CONFIRMED
        written, self._result = result is _CONFIRMED, _WITHHELD
        self.verdict = verdict = readback.judge(value, self.mv, written and not interrupted)
        if not (verdict is _MATCHES and written) or self._ignored_writes or self.failure:
            self._handle_mismatch(verdict, result, interrupted)
            # A read-back that only lags would add its lag to the model's dead time.
            if verdict in _LAGGING and written and readback.is_recent:
                value = self.mv
        applied, near = reported if reported == reported else value, readback.resolution
        # The PLC's rounding must not undo the small steps of an integral.
        rounded = verdict is _MATCHES and -near <= applied - value <= near
        self.applied = self.mv if rounded or -near <= applied - self.mv <= near else applied
        return verdict

    def in_range(self, mv: float) -> bool:
        near = self.readback.resolution
        return self.low - near <= mv <= self.high + near

    def holds(self, mv: float) -> bool:
        """Whether this MV has been read back: exactly, or rounded after a confirmed write."""
        readback = self.readback
        if self._landed == mv:
            # Every device can hold zero, and a valve that is nearly shut is not shut.
            return abs(readback.value - mv) <= (readback.rounding if mv else readback.resolution)
        return max(abs(readback.value - mv), abs(self.mv - mv)) <= readback.resolution

    def has_stopped(self, mv: float) -> bool:
        """Whether the PLC has taken a write on the way to this MV, and goes no further."""
        return self.verdict is Verdict.LIMITED or (self.verdict is _MATCHES and self._landed == mv)

    def window(self, less: float = 0.0) -> tuple[float, float]:
        """The lowest and the highest MV that this scan may write, by `mv_range` and `mv_rate`.

        The rate is counted from the present MV minus `less`. If that is outside the range, the
        range wins over the rate.
        """
        step = self._step
        if step is None:
            return self.low, self.high
        if self.verdict is Verdict.STANDS and not self.readback.is_recent:
            # Pause the ramp, or the valve would jump when the PLC takes writes again.
            step = 0.0
        low, high, mv = self.low, self.high, self.mv - less
        return min(max(mv - step, low), high), max(min(mv + step, high), low)

    def send(self, wanted: float) -> float:
        """The nearest MV that may be written. NaN and infinity ask for no move."""
        if self._step is not None or not self.low <= wanted <= self.high:
            low, high = self.window()
            wanted = min(max(wanted if math.isfinite(wanted) else self.mv, low), high)
        return self.copy(wanted)

    def copy(self, mv: float) -> float:
        """Write this MV as it is. Only the PLC's own output may bypass `send`."""
        # Noted before the write, which may land although we never hear of it.
        self._history.note_tried(mv)
        self.readback.writes.append(mv)
        self._sent, self._landed, self._result = mv, math.nan, _UNKNOWN
        return mv

    def confirm(self) -> None:
        """The last write has landed."""
        self._result, self._unconfirmed = _CONFIRMED, 0
        self.mv = self._landed = self._sent

    def settle(self, result: Write, reason: str) -> None:
        """Take any other result of this scan's write."""
        self._result = result
        if result is Write.REFUSED:
            self._fail(
                f"the PLC refused the MV: {reason}; check the tag's address and access rights"
            )
        elif result is Write.UNKNOWN:
            self._unconfirmed += 1
            if self._unconfirmed >= ATTEMPTS:
                self._fail(
                    f"the PLC confirms no write of the MV: {reason}; check the PLC and the link"
                )

    def reset_failures(self) -> None:
        """Forget the failed writes, and count from zero again."""
        self.failure = None
        self.failing_scans = self._unconfirmed = self._ignored_writes = 0

    def _handle_mismatch(self, verdict: Verdict, result: Write, interrupted: bool) -> None:
        """Handle every case except a write that was confirmed and has been read back."""
        if result is _CONFIRMED:
            self._check_that_it_follows(verdict)
        elif result is _WITHHELD and verdict is _MATCHES and not interrupted:
            self.readback.age_writes()
        if self.failure:
            self.failing_scans += 1
        if verdict is Verdict.FOREIGN:
            self._landed = math.nan
        # While we write, keep our own MV. A rounded or late reading would undo small steps.
        lagging = verdict in _LAGGING and not interrupted
        if result is _WITHHELD or self.failure or not (verdict is _MATCHES or lagging):
            self.mv = self.readback.value

    def _check_that_it_follows(self, verdict: Verdict) -> None:
        readback = self.readback
        if verdict in (Verdict.STANDS, Verdict.FOREIGN):
            self._ignored_writes += 1
            # Twice the usual time, since a slow read-back looks the same at first.
            if self._ignored_writes >= 2 * self.timeout_scans:
                self._fail(
                    f"the PLC confirms each write of the MV but keeps {readback.value:g}; check "
                    "that its program does not overwrite the tag, or limit it within mv_range"
                )
            return
        # After the tag has ignored a large move, only a move that it follows ends the failure.
        if readback.moved or not self._ignored_writes or verdict is not _MATCHES:
            if self.failure:
                self._alarms.clear(Alarm.WRITE_REFUSED)
            self.reset_failures()

    def _fail(self, text: str) -> None:
        self.failure = text
        self._alarms.raise_(Alarm.WRITE_REFUSED, text)
