"""Alarms of the whole service and of its devices, as opposed to those of one loop.

The list that operators see is stored. At a restart its alarms clear, and come again if their causes
are still there. Shelving goes on, and so does the acknowledgement of an alarm that the new daemon
finds at its first look.
"""

from collections.abc import Callable, Iterable
from enum import StrEnum
from typing import Any, Self

import structlog
from pydantic import TypeAdapter

from deadtime.errors import CommandError
from deadtime.loop.annunciator import Annunciator, Change, Entry, Priority
from deadtime.storage.records import AuditEntry, Event, StoredAlarms

log = structlog.get_logger()


class ServiceAlarm(StrEnum):
    priority: Priority

    def __new__(cls, code: str, priority: Priority = Priority.LOW) -> Self:
        alarm = str.__new__(cls, code)
        alarm._value_, alarm.priority = code, priority
        return alarm

    STORAGE = "storage", Priority.MEDIUM
    OVERLOAD = "overload", Priority.MEDIUM
    RIVAL = "rival", Priority.HIGH
    HEARTBEAT = "heartbeat", Priority.MEDIUM
    STATUS_TAG = "status_tag", Priority.MEDIUM
    CERTIFICATE = "certificate", Priority.LOW
    RELOAD = "reload", Priority.LOW
    NO_LINK = "no_link", Priority.HIGH
    PLC_STOPPED = "plc_stopped", Priority.HIGH


# Each loop of the device reports these. They are here so that an operator answers them only once.
_REPORTED_BY_LOOPS = (ServiceAlarm.NO_LINK, ServiceAlarm.PLC_STOPPED)
OF_THE_SERVICE = tuple(code for code in ServiceAlarm if code not in _REPORTED_BY_LOOPS)

_LISTED = TypeAdapter(dict[str, Entry])
Note = Callable[[Event | AuditEntry | StoredAlarms], None]


class _Source:
    """A device, a scan or a file that can have alarms. The service itself has the empty name."""

    def __init__(self, name: str, now: Callable[[], float], note: Note) -> None:
        self._name, self._now, self._note = name, now, note
        self.author: str | None = None
        self.annunciator = Annunciator(self)

    def now(self) -> float:
        return self._now()

    def annunciated(self, change: Change, code: str, text: str) -> None:
        if code in OF_THE_SERVICE or change not in (Change.ALARM, Change.CLEARED):
            what = change.value, code, ServiceAlarm(code).priority.value, text
            self._note(Event(self.now(), None, self._name or None, *what, self.author))
        self._note(StoredAlarms(self._name, _LISTED.dump_json(self.annunciator.entries).decode()))


class ServiceAlarms:
    """An alarm may have several sources, such as devices, and is active while any of them is."""

    def __init__(self, now: Callable[[], float], note: Note) -> None:
        self._now, self._note = now, note
        self._texts: dict[ServiceAlarm, dict[str, str]] = {code: {} for code in ServiceAlarm}
        self._sources: dict[str, _Source] = {}
        self._acknowledged_before_restart: set[tuple[str, str]] = set()
        self.stopping = False
        """While it is set, a device that is closed keeps its alarms for the next daemon."""

    def restore(self, stored: Iterable[StoredAlarms]) -> None:
        """Take the list of the last run, before any alarm is reported."""
        for name, text in stored:
            try:
                listed = {ServiceAlarm(c).value: e for c, e in _LISTED.validate_json(text).items()}
            except ValueError:
                log.warning("stored alarms are damaged, and start afresh", source=name)
                continue
            self._sources[name] = source = _Source(name, self._now, self._note)
            source.annunciator.restore(listed)
            for code, entry in listed.items():
                # A restart ends the cause of `reload`, so the next one is always new.
                if entry.active and entry.acknowledged and code != ServiceAlarm.RELOAD:
                    self._acknowledged_before_restart.add((name, code))
                source.annunciator.cleared(code)

    def report(self, code: ServiceAlarm, text: str | None, source: str = "") -> None:
        """Raise the alarm with this cause and remedy, or with None clear it."""
        texts = self._texts[code]
        before = texts.get(source)
        if was_acknowledged := (source, code) in self._acknowledged_before_restart:
            self._acknowledged_before_restart.remove((source, code))
        if text == before:
            return
        if source not in self._sources:
            self._sources[source] = _Source(source, self._now, self._note)
        annunciator = self._sources[source].annunciator
        if text is None:
            del texts[source]
            if code in OF_THE_SERVICE:
                log.info("service alarm cleared", alarm=code.value, detail=before)
            annunciator.cleared(code.value)
        else:
            texts[source] = text
            if before is None and code in OF_THE_SERVICE:
                log.warning("service alarm", alarm=code.value, detail=text)
            annunciator.raised(code.value, text, needs_answer=not was_acknowledged)

    def stands(self, code: ServiceAlarm, source: str) -> bool:
        return source in self._texts[code]

    def forget(self, source: str) -> None:
        """Clear all alarms of a source that is no longer in use."""
        if not self.stopping:
            for code in ServiceAlarm:
                self.report(code, None, source)

    def text(self, code: ServiceAlarm) -> str | None:
        texts = self._texts[code]
        first = next(iter(texts.values()), None)
        return first if len(texts) < 2 else f"{first} (and {len(texts) - 1} more like it)"

    def active(self) -> dict[str, str]:
        """The text of each active alarm by its code, without those that the loops report."""
        return {code.value: text for code in OF_THE_SERVICE if (text := self.text(code))}

    def listed(self, source: str | None = None) -> list[dict[str, Any]]:
        """What an operator is shown of one source, or of all."""
        names = self._sources if source is None else self._sources.keys() & {source}
        return [
            entry.describe(code, ServiceAlarm(code).priority) | {"source": name}
            for name in names
            for code, entry in self._sources[name].annunciator.entries.items()
        ]

    def acknowledge(self, source: str, code: str, who: str) -> None:
        self._answer(source, code, who, "acknowledge", lambda each: each.acknowledge(code))

    def shelve(self, source: str, code: str, seconds: float, reason: str, who: str) -> None:
        action = "shelve" if seconds else "unshelve"
        self._answer(source, code, who, action, lambda each: each.shelve(code, seconds, reason))

    def end_due_shelving(self) -> None:
        for source in self._sources.values():
            source.annunciator.end_due_shelving()

    def _answer(
        self, name: str, code: str, who: str, action: str, act: Callable[[Annunciator], None]
    ) -> None:
        source = self._sources.get(name)
        if source is None or code not in source.annunciator.entries:
            raise CommandError(
                f"{name!r:.80} has no alarm {code!r:.40}; `deadtime alarms` lists them"
            )
        before, source.author = source.annunciator.entries[code], who
        try:
            act(source.annunciator)
        finally:
            source.author = None
        if source.annunciator.entries.get(code) != before:
            alarm = f"{code} of {name or 'the service'}"
            self._note(AuditEntry(self._now(), who, None, action, None, alarm))
