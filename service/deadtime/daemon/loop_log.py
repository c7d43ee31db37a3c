"""What the log and the journal say of a loop."""

import math

import structlog

from deadtime.daemon.journal import Journal
from deadtime.loop.alarm_table import OF_THE_DEVICE, Alarm, Kind
from deadtime.loop.annunciator import Change
from deadtime.loop.events import Listener
from deadtime.loop.modes import Mode
from deadtime.storage.records import Event

log = structlog.get_logger()

# Seconds. What the first scan after an outage finds still belongs to that outage.
_OUTAGE_TAIL = 1.0
# `starting` is no fault, and the service records `rival` once for the whole device.
_NOT_IN_JOURNAL = (Alarm.STARTING, Alarm.RIVAL)


class LoopLog(Listener):
    __slots__ = ("_author", "_journal", "_mode", "_outage_ends", "device", "name")

    def __init__(self, name: str, device: str, journal: Journal) -> None:
        self.name, self.device, self._journal = name, device, journal
        self._author: str | None = None
        """Who gave the command that is being applied."""
        self._mode = Mode.MANUAL.value
        """The last mode that the journal has. Resuming it after a restart is no change."""
        self._outage_ends = journal.now() + _OUTAGE_TAIL

    def now(self) -> float:
        return self._journal.now()

    def mode_changed(self, old: str, new: str) -> None:
        # In the log, the alarm that causes a hold says more.
        if Mode.HOLD not in (old, new):
            log.info("mode", loop=self.name, old=old, new=new)
        if new != self._mode:
            self._note("mode", new, None, f"from {self._mode}", may_be_shared=True)
            self._mode = new

    def alarm_raised(self, code: str, text: str) -> None:
        if code in OF_THE_DEVICE:
            self._outage_ends = math.inf
        else:
            log.warning("alarm", loop=self.name, alarm=code, detail=text)

    def alarm_cleared(self, code: str) -> None:
        if code in OF_THE_DEVICE:
            self._outage_ends = self.now() + _OUTAGE_TAIL
        else:
            log.info("alarm cleared", loop=self.name, alarm=code)

    def annunciated(self, change: Change, code: str, text: str) -> None:
        alarm = Alarm(code)
        of_device = alarm in OF_THE_DEVICE
        if not of_device:
            self.state_changed()
        if alarm not in _NOT_IN_JOURNAL:
            shared = of_device or alarm.kind is Kind.FORCED_MANUAL or alarm is Alarm.PLC_CONTROL
            self._note(change.value, code, alarm.priority.value, text, may_be_shared=shared)

    def _note(
        self, kind: str, code: str, priority: str | None, text: str, *, may_be_shared: bool
    ) -> None:
        event = Event(self.now(), self.name, self.device, kind, code, priority, text, self._author)
        if may_be_shared and self._author is None and event.time <= self._outage_ends:
            self._journal.note_shared(event)
        else:
            self._journal.note(event)
