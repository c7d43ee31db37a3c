"""The journal of alarms and mode changes, as it is written."""

from collections.abc import Callable

from deadtime.storage.records import Event
from deadtime.storage.store import Store

# Seconds. Loops with different scans can notice their device's trouble this far apart.
SAME_CAUSE_WITHIN = 60.0


class Journal:
    def __init__(self, store: Store, unix_time: Callable[[], float]) -> None:
        self._store = store
        self.now = unix_time
        self._first: dict[tuple[str | None, str, str], Event] = {}

    def note(self, event: Event) -> None:
        self._store.put(event)

    def note_shared(self, event: Event) -> None:
        """An event that a device's trouble brings to many loops. Later ones refer to the first."""
        key = event.device, event.kind, event.code
        first = self._first.get(key)
        if first and first.loop != event.loop and 0 <= event.time - first.time < SAME_CAUSE_WITHIN:
            event = event._replace(follows=first.time)
        else:
            self._first[key] = event
        self.note(event)
