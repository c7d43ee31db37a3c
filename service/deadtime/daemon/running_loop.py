"""One loop inside the daemon: it takes commands, stores its state, and recovers from a fault."""

import asyncio
import math
import weakref
from collections.abc import Mapping
from typing import Any

import structlog

from deadtime.config.tables import Config
from deadtime.daemon import loop_status
from deadtime.daemon.environment import now
from deadtime.daemon.fingerprints import models_text, table_text, wiring_of
from deadtime.daemon.first_choice import Choice
from deadtime.daemon.fits import run_fit
from deadtime.daemon.hmi import Hmi
from deadtime.daemon.loop_log import LoopLog
from deadtime.daemon.services import Services
from deadtime.daemon.state_saver import StateSaver, resumption
from deadtime.daemon.view import Tunings
from deadtime.errors import CommandError, TuningError
from deadtime.identification.record import Record
from deadtime.loop import restart
from deadtime.loop.alarm_commands import Acknowledge
from deadtime.loop.alarm_table import Alarm
from deadtime.loop.commands import ChangeOfTuning, Command, SelectMode, StartTest
from deadtime.loop.core import LoopCore
from deadtime.loop.learning.lesson import Lesson, Study
from deadtime.loop.modes import Mode, Source, Trigger
from deadtime.loop.output import Write
from deadtime.loop.saved import SavedLoop
from deadtime.loop.status import (
    Snapshot,
    describe_tuning,
    marks_of,
    snapshot_of,
)
from deadtime.storage.recent import Slot
from deadtime.storage.records import AuditEntry, StoredLoop, Trace
from deadtime.storage.tuning_history import parsed
from deadtime.tuning.result import Tuning

log = structlog.get_logger()

MANUAL = SelectMode("manual")
_REPEATED_FAULT_SECONDS = 60.0
_RELOADING = TuningError("reloaded", "the config was being reloaded", "the next move is fitted")
_LOST_MODEL = (
    "the stored model does not suit the edited settings ({}), so the config's is in use; "
    "the loop is in manual. Check the tuning, then select auto"
)


class RunningLoop(LoopLog):
    """`core` is replaced after a fault, and the whole object when the loop's config changes."""

    # fmt: off
    __slots__ = (
        "__weakref__", "_fault_time", "_faults", "_fit", "_resolution", "_signals", "column",
        "config", "core", "has_run", "has_scanned", "hmi", "inner", "leaving", "outer", "retired",
        "save_due", "saver", "sent_to_manual", "services", "settings", "stamp", "test_stored",
        "tuned_here",
    )
    # fmt: on

    def __init__(
        self,
        name: str,
        config: Config,
        before: StoredLoop | None,
        choice: Choice,
        slot: Slot,
        services: Services,
    ) -> None:
        self.config = own = config.loops[name]
        super().__init__(name, own.device, services.journal)
        self.settings = own.settings
        self._signals, self.services = config.signals_of(own), services
        self.hmi = Hmi()
        self.column = 0
        """Its position among the loops of its scan group."""
        self.inner: RunningLoop | None = None
        self.outer: weakref.ref[RunningLoop] | None = None
        # `has_scanned` is of this object, and `has_run` also of those that it has replaced.
        self.has_scanned = self.save_due = False
        # Stored state that is read late must not undo what has happened in this daemon.
        self.has_run = self.tuned_here = self.sent_to_manual = False
        self.leaving = False
        """A reload or a stop is about to take the loop away, so its tuning must stay as it is."""
        self.retired = False
        """It is scanned no more. Until it has a successor, it can still be sent to manual."""
        self.test_stored: asyncio.Future[None] | None = None
        """Done when the MV from before the running test is on the disk."""
        self._fit: asyncio.Task[None] | None = None
        self._faults: Mapping[str, str] = {}
        self._fault_time = -math.inf
        self._resolution = 0.0

        wiring, time = wiring_of(config, own), services.unix_time()
        resumed = resumption(before, slot, wiring, time)
        stored = StoredLoop(
            name=name,
            wiring=wiring,
            config_model=models_text(own.settings),
            config_controller=table_text(own.settings.controller),
            revision=resumed.revision if resumed else 0,
            saved="",
            in_use=before.in_use if before and choice.tuning else None,
            history=before.history if before else (),
        )
        self.saver = StateSaver(stored, slot, services.store)
        self.stamp = slot.stamp
        """Where each scan notes its time."""
        if choice.text:
            self.saver.add_tuning(time, "config", "config", choice.text)
        self._new_core(choice.tuning)
        self._recall_what_was_replaced()
        if resumed:
            self._mode = resumed.saved.mode
            restart.restore(self.core, resumed.saved, resumed.seconds_away)
            if resumed.held_back:
                self.core.alarms.raise_(Alarm.CONFIG_CHANGED)
        if choice.lost_model:
            self.core.alarms.raise_(Alarm.CONFIG_CHANGED, _LOST_MODEL.format(choice.lost_model))
            self.core.modes.fire(Trigger.TRIP)
        self.save()

    # What the web layer sees.

    def condition(self) -> tuple[Mode, bool]:
        return self.core.state.mode, bool(self.core.alarms.active)

    def snapshot(self) -> Snapshot:
        return snapshot_of(self.core)

    def status(self) -> dict[str, Any]:
        status = loop_status.status(self.core, self.device, self.services.alarms)
        status["shift"] = self.shift()
        return status

    def listed_alarms(self) -> list[dict[str, Any]]:
        return loop_status.listed_alarms(self.core, self.device, self.services.alarms)

    def marks(self) -> list[str]:
        return marks_of(self.core)

    def shift(self) -> dict[str, float | None]:
        return self.services.shift.figures(self.name, self.settings)

    def history(self) -> list[dict[str, Any]]:
        return loop_status.history(self.core, self.saver.stored)

    def tunings(self) -> Tunings:
        core, stored = self.core, self.saver.stored
        entry = next((each for each in stored.history if each.id == stored.in_use), None)
        return Tunings(core.tuning, entry, core.autotune.proposal, core.regulator.position)

    def proposal_curves(self) -> dict[str, Any] | None:
        proposal = self.core.autotune.proposal
        return proposal.curves() if proposal else None

    # Commands.

    def take(self, command: Command, who: str) -> None:
        """Apply, store and audit a command, from the API or the PLC. Raises CommandError."""
        if (self.retired and command.needs_device) or (
            self.leaving and isinstance(command, ChangeOfTuning | StartTest)
        ):
            raise CommandError("the loop is being reloaded or stopped; try again in a moment")
        core, self._author = self.core, who
        try:
            old = command.audited(core)
            command.apply(core)
            new = command.outcome(core)
        except CommandError:
            raise
        except Exception:
            self.recover()
            raise CommandError("an internal error put the loop in manual; see the log") from None
        finally:
            self._author = None
        if isinstance(command, Acknowledge):
            self._acknowledge_for_device(command.code, who)
        self._drop_stale_fit()
        self.save()
        self.audit(who, command.action, old, new)
        # A standby does not count this, since the daemon in control may later select auto again.
        self.sent_to_manual |= command == MANUAL and Alarm.RIVAL not in core.alarms.active
        if isinstance(command, StartTest):
            self.test_stored = self.services.store.written()

    def _acknowledge_for_device(self, code: str | None, who: str) -> None:
        for row in self.listed_alarms():
            if "source" in row and code in (None, row["code"]):
                self.services.alarms.acknowledge(self.device, row["code"], who)

    def audit(self, who: str, action: str, old: object, new: object) -> None:
        services = self.services
        services.store.put(AuditEntry(services.unix_time(), who, self.name, action, old, new))
        log.info("command", loop=self.name, action=action, who=who, old=old, new=new)

    # What a scan needs beside the core.

    def set_resolution(self, resolution: float) -> None:
        self._resolution = resolution
        self.core.output.readback.set_resolution(resolution)

    def explain(self, faults: Mapping[str, str]) -> None:
        """Take the reason why each bad tag is bad, by its role."""
        for role in faults.keys() - self._faults.keys():
            log.warning("bad tag", loop=self.name, role=role, reason=faults[role])
        self._faults = faults
        self.core.inputs.explain(faults)

    def withhold_until_stored(self, mv: float | None) -> float | None:
        """Hold back a test's first move until the MV to restore is on the disk.

        A test begins by measuring the noise, so the disk has nearly always finished by then.
        """
        core = self.core
        if self.test_stored is None or self.test_stored.done() or not self.must_restore_mv:
            self.test_stored = None
        elif mv is not None and mv != core.modes.move.target:
            core.wrote(Write.WITHHELD)
            return None
        return mv

    def recover(self) -> None:
        """After an exception the core cannot be trusted: go on with a new one, in manual."""
        log.exception("loop failed", loop=self.name)
        time = now()
        again, self._fault_time = time - self._fault_time < _REPEATED_FAULT_SECONDS, time
        saved = SavedLoop.model_validate_json(self.saver.stored.saved)
        self.saver.slot.forget()
        # A controller runs in manual too, so one that keeps failing has to go.
        self._new_core(None if again else self.core.tuning)
        self.services.trends.cores_replaced += 1
        restart.restore(self.core, saved.model_copy(update={"mode": "manual"}), 0.0)
        self.core.alarms.raise_(Alarm.FAULT)
        self._drop_stale_fit()
        self.save()

    # Storing and stopping.

    @property
    def must_restore_mv(self) -> bool:
        """A relay test runs, or the MV from before it has yet to be restored."""
        return not self.retired and self.core.state.source in (Source.RELAY, Source.RESTORE)

    def save(self) -> None:
        self.save_due = False
        self.saver.save(restart.save(self.core))

    def flush(self) -> None:
        if self.save_due:
            self.save()

    def move_to(self, slot: Slot) -> None:
        slot.stamp[0] = self.stamp[0]
        self.core.history.move_to(slot.memory)
        self.saver.slot, self.stamp = slot, slot.stamp

    def retire(self) -> None:
        # An inner loop's set point is not stored at each change.
        self.save_due |= bool(self.config.driven_by) and not self.retired
        self.flush()
        self.retired = self.leaving = True
        self._drop_stale_fit()

    def _new_core(self, tuning: Tuning | None) -> None:
        # With no cycle, a loop that a reload replaces is freed without the garbage collector.
        self.core = LoopCore(self._signals, tuning, self.saver.slot.memory, weakref.proxy(self))
        self.core.output.readback.set_resolution(self._resolution)
        self.core.inputs.explain(self._faults)

    def _recall_what_was_replaced(self) -> None:
        """Give the learner the tuning that a learnt one replaced, so that it can still undo that.

        A loop with a flow tag goes without, since that tuning would first need a design.
        """
        stored, learner = self.saver.stored, self.core.learner
        if learner and len(stored.history) > 1 and "flow" not in self.config.tags:
            earlier, last = stored.history[-2:]
            if last.id == stored.in_use == earlier.id + 1 and last.source == "learnt":
                learner.tuning_changed(parsed(earlier))

    # What the core tells it.

    def alarm_raised(self, code: str, text: str) -> None:
        super().alarm_raised(code, text)
        if code == Alarm.RIVAL:
            # The command never reached the daemon that is in control.
            self.sent_to_manual = False

    def state_changed(self) -> None:
        if not self.save_due:
            self.save_due = True
            asyncio.get_running_loop().call_soon(self.flush)

    def tuning_changed(self, tuning: Tuning, source: str) -> None:
        who = self._author or "deadtime"
        self.saver.add_tuning(self.services.unix_time(), who, source, tuning.model_dump_json())
        self.tuned_here = True
        self.state_changed()

    def adapted(self, action: str, old: Tuning, new: Tuning) -> None:
        self.audit("deadtime", action, describe_tuning(old), describe_tuning(new))

    def study_wanted(self) -> None:
        if self.core.learner and (job := self.core.learner.job):
            self.services.studies.add(job, self._wants_study, self._finish_study)

    def _wants_study(self, job: Study) -> bool:
        return not self.retired and self.core.learner is not None and self.core.learner.job is job

    def _finish_study(self, job: Study, result: Lesson | TuningError) -> None:
        if self.core.learner:
            self.core.learner.finish(job, _RELOADING if self.leaving else result)

    def test_ended(self, record: Record, error: TuningError | None) -> None:
        outcome, reason = (error.code, str(error)) if error else ("done", None)
        log.info("test ended", loop=self.name, outcome=outcome, reason=reason)
        self.services.store.put(Trace(self.services.unix_time(), self.name, record))
        self._drop_stale_fit()

    def fit_wanted(self) -> None:
        if job := self.core.autotune.job:
            fit = run_fit(self.name, self.config, self.core, job, self.services.fits)
            self._fit = asyncio.create_task(fit)

    def _drop_stale_fit(self) -> None:
        if self._fit and (self.retired or self.core.autotune.job is None):
            self._fit.cancel()
            self._fit = None
