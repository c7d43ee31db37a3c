"""The alarms that a loop has now."""

from typing import Any

from deadtime.loop.alarm_table import CONSEQUENCES, OF_THE_DEVICE, Alarm, Kind
from deadtime.loop.annunciator import RANK, Annunciator, Entry
from deadtime.loop.events import Listener


class Alarms:
    __slots__ = ("_listener", "active", "annunciator")

    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self.active: dict[Alarm, str] = {}
        """The text of each active alarm, oldest first."""
        self.annunciator = Annunciator(listener)

    def raise_(self, alarm: Alarm, text: str | None = None) -> None:
        text, before = text or alarm.text, self.active.get(alarm)
        if text != before:
            self.active[alarm] = text
            if before is None:
                self._listener.alarm_raised(alarm.value, text)
                if alarm.latched:
                    self._listener.state_changed()
            self.annunciator.raised(alarm.value, text, needs_answer=alarm not in OF_THE_DEVICE)

    def clear(self, alarm: Alarm, *, is_answered: bool = False) -> None:
        if self.active.pop(alarm, None) is not None:
            self._listener.alarm_cleared(alarm.value)
            self.annunciator.cleared(alarm.value, is_answered=is_answered)

    def clear_kinds(self, *kinds: Kind) -> None:
        """Clear all alarms of these kinds. Latched ones count as acknowledged."""
        for alarm in [alarm for alarm in self.active if alarm.kind in kinds]:
            self.clear(alarm, is_answered=alarm.latched)

    def latched(self) -> dict[Alarm, str]:
        return {alarm: text for alarm, text in self.active.items() if alarm.latched}

    def shelved(self) -> tuple[str, ...]:
        entries = self.annunciator.entries
        return tuple(code for code in entries if entries[code].shelved_until is not None)

    def listed(self) -> list[dict[str, Any]]:
        """What an operator is shown, the most urgent first."""
        entries = {Alarm(code): entry for code, entry in self.annunciator.entries.items()}
        rows = [
            entry.describe(alarm.value, alarm.priority) | {"caused_by": _cause(alarm, entries)}
            for alarm, entry in entries.items()
        ]
        return sorted(rows, key=urgency)


def urgency(row: dict[str, Any]) -> tuple[object, ...]:
    """A key that sorts listed alarms."""
    is_quiet = row["shelved_until"] is not None or bool(row.get("caused_by"))
    return is_quiet, not row["active"], RANK[row["priority"]], row["acknowledged"], -row["time"]


def _cause(alarm: Alarm, entries: dict[Alarm, Entry]) -> str | None:
    """The code to show this alarm under. A shelved or cleared cause hides no active alarm."""
    for cause, consequences in CONSEQUENCES.items():
        found = entries.get(cause) if alarm in consequences else None
        if found and found.shelved_until is None and (found.active or not entries[alarm].active):
            return cause.value
    return None
