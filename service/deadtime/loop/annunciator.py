"""What an operator is shown of alarms, after the state model of ISA-18.2.

An alarm is listed from the moment when it is raised until it has both cleared and been
acknowledged. A shelved alarm stays listed, but calls for no attention until its time is up.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, Protocol

from deadtime.errors import BadValueError, CommandError

# Seconds. A shelved alarm must not be forgotten, so each day's operators have to shelve it again.
LONGEST_SHELVING = 24 * 3600.0


class Priority(StrEnum):
    HIGH = "high"
    """The process is in danger, or the loop has lost control of it. Act now."""
    MEDIUM = "medium"
    """The loop is not doing all that was asked of it. Act soon."""
    LOW = "low"
    """Control goes on. Attend to it in this shift."""


RANK = {priority.value: rank for rank, priority in enumerate(Priority)}
"""Zero is the most urgent."""


class Change(StrEnum):
    ALARM = "alarm"
    CLEARED = "cleared"
    ACKNOWLEDGED = "acknowledged"
    SHELVED = "shelved"
    UNSHELVED = "unshelved"


@dataclass(frozen=True, slots=True)
class Entry:
    """One listed alarm, which is a stored format. Times are seconds on the listener's clock."""

    time: float
    text: str
    active: bool = True
    acknowledged: bool = False
    shelved_until: float | None = None

    def describe(self, code: str, priority: Priority) -> dict[str, Any]:
        return {
            "code": code,
            "priority": priority.value,
            "time": self.time,
            "text": self.text,
            "active": self.active,
            "acknowledged": self.acknowledged,
            "shelved_until": self.shelved_until,
        }


class AlarmListener(Protocol):
    """Gives the time in seconds, and is told of every change."""

    def now(self) -> float: ...

    def annunciated(self, change: Change, code: str, text: str) -> None: ...


class Annunciator:
    __slots__ = ("_listener", "entries")

    def __init__(self, listener: AlarmListener) -> None:
        self._listener = listener
        self.entries: dict[str, Entry] = {}
        """By code, oldest first."""

    def restore(self, entries: Mapping[str, Entry]) -> None:
        self.entries = dict(entries)

    def raised(self, code: str, text: str, *, needs_answer: bool = True) -> None:
        entry = self.entries.get(code)
        if entry and entry.active:
            self.entries[code] = replace(entry, text=text)
            return
        shelved_until = entry.shelved_until if entry else None
        new = Entry(self._listener.now(), text, True, not needs_answer, shelved_until)
        self._change(code, new, Change.ALARM, text)

    def cleared(self, code: str, *, is_answered: bool = False) -> None:
        """With `is_answered`, the operator has applied the remedy, which acknowledges the alarm."""
        entry = self.entries.get(code)
        if entry and entry.active:
            new = replace(entry, active=False, acknowledged=entry.acknowledged or is_answered)
            self._change(code, new, Change.CLEARED)

    def acknowledge(self, code: str) -> None:
        if not (entry := self.entries[code]).acknowledged:
            self._change(code, replace(entry, acknowledged=True), Change.ACKNOWLEDGED)

    def shelve(self, code: str, seconds: float, reason: str = "") -> None:
        """Zero seconds end the shelving. Raises CommandError."""
        if not 0 <= seconds <= LONGEST_SHELVING:
            raise BadValueError(
                f"an alarm cannot be shelved for {seconds:g} s; give 0 to {LONGEST_SHELVING:g}"
            )
        if code not in self.entries:
            listed = ", ".join(self.entries) or "none"
            raise CommandError(f"the alarm {code!r:.40} is not listed; those listed are: {listed}")
        if seconds:
            new = replace(self.entries[code], shelved_until=self._listener.now() + seconds)
            text = f"for {seconds / 60:.4g} min{': ' if reason else ''}{reason}"
            self._change(code, new, Change.SHELVED, text)
        elif self.entries[code].shelved_until is not None:
            self._unshelve(code)

    def end_due_shelving(self) -> None:
        for code, entry in list(self.entries.items()):
            if entry.shelved_until is None:
                continue
            # More than the longest time is left only if the clock has been set back.
            if not 0 < entry.shelved_until - self._listener.now() <= LONGEST_SHELVING:
                self._unshelve(code)

    def _unshelve(self, code: str) -> None:
        """An alarm that is still active must be acknowledged again. Any other leaves the list."""
        entry = self.entries[code]
        new = replace(entry, shelved_until=None, acknowledged=not entry.active)
        self._change(code, new, Change.UNSHELVED)

    def _change(self, code: str, entry: Entry, change: Change, text: str = "") -> None:
        if entry.active or not entry.acknowledged or entry.shelved_until is not None:
            self.entries[code] = entry
        else:
            del self.entries[code]
        self._listener.annunciated(change, code, text)
