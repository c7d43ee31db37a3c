"""What is stored. Designs stay JSON text until they are used, so equal ones are parsed once."""

from collections.abc import Collection
from typing import NamedTuple

from deadtime.identification.record import Record

TUNINGS_KEPT = 10


class Wiring(NamedTuple):
    """Digests of the settings without which a loop's stored state means something else."""

    output: str
    input: str


class HistoryEntry(NamedTuple):
    """A tuning as JSON, with who put it in use and when (in Unix seconds)."""

    id: int
    time: float
    who: str
    source: str
    tuning: str


class StoredLoop(NamedTuple):
    name: str
    wiring: Wiring
    # The config's own tables when this was stored, as JSON, to notice that they were edited.
    config_model: str
    config_controller: str
    # Counts up with each `saved`, to tell which of its two copies is the newer.
    revision: int
    saved: str
    in_use: int | None
    history: tuple[HistoryEntry, ...]

    @property
    def tuning(self) -> str | None:
        """The JSON of the tuning in use."""
        return next((entry.tuning for entry in self.history if entry.id == self.in_use), None)


class AuditEntry(NamedTuple):
    time: float
    who: str
    loop: str | None
    action: str
    old: object
    new: object


class Event(NamedTuple):
    """An entry of the journal."""

    time: float
    loop: str | None
    device: str | None
    kind: str
    code: str
    """The alarm, or the new mode."""
    priority: str | None
    text: str
    who: str | None
    follows: float | None = None
    """The time of the same event in another loop, if the trouble of their device brought both."""


class StoredAlarms(NamedTuple):
    """The listed alarms of one device, or of another part of the service."""

    source: str
    listed: str
    """JSON: the time, acknowledgement and shelving of each, by its code."""


class Trace(NamedTuple):
    """The record of one relay test."""

    time: float
    loop: str
    record: Record


class Changes(NamedTuple):
    """What one transaction writes."""

    loops: Collection[StoredLoop]
    audit: Collection[AuditEntry]
    traces: Collection[Trace]
    # The names of all loops in the config, if they have changed.
    configured: Collection[str] | None
    events: Collection[Event] = ()
    alarms: Collection[StoredAlarms] = ()
