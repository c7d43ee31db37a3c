"""Brings the running loops into line with a config and with the stored state.

That happens at the start, at a reload, and when stored state becomes readable late. Each does
all that is slow or can fail first, while the loops run and take commands.

A reload does not touch an unchanged loop, even in a relay test. An edited loop runs while its
design is made. Then it restores the MV of any test, and a successor takes its state.
"""

import asyncio
from collections.abc import Collection, Mapping
from typing import NamedTuple

from deadtime.config.tables import Config
from deadtime.daemon.environment import Runner
from deadtime.daemon.fingerprints import wiring_of
from deadtime.daemon.first_choice import Choice
from deadtime.daemon.group import CUT_SHORT
from deadtime.daemon.running_loop import MANUAL, RunningLoop
from deadtime.daemon.scanner import Scanner
from deadtime.daemon.services import Services
from deadtime.daemon.tunings import choose_tunings
from deadtime.loop.alarm_table import Alarm
from deadtime.loop.autotune import TuneState
from deadtime.loop.modes import Mode, State
from deadtime.loop.saved import SavedLoop
from deadtime.storage.recent import Slot
from deadtime.storage.records import StoredLoop
from deadtime.storage.statedir import Contents
from deadtime.storage.tuning_history import merged
from deadtime.tuning.result import Tuning

_FOUND_LATE = (
    "the stored state, which has the loop moving its valve, was read too late to resume; the "
    "loop is in manual. Check the process, then select auto"
)


class Reloaded(NamedTuple):
    """The names of the loops."""

    added: list[str]
    changed: list[str]
    removed: list[str]


class Loader:
    """The caller makes sure that only one of its methods runs at a time."""

    def __init__(self, scanner: Scanner, services: Services, designs: Runner) -> None:
        self._scanner, self._services, self._designs = scanner, services, designs
        self._store = services.store
        # What is stored of loops that the config does not have at present.
        self._absent: dict[str, StoredLoop] = {}

    async def start(self, config: Config, built: asyncio.Event) -> None:
        """`built` is set before any device is touched. Raises ConfigError."""
        contents = await self._store.load()
        if not contents.in_use_elsewhere:
            self._services.alarms.restore(contents.alarms)
        links = self._scanner.new_links(config)
        stored = {name: contents.loops.get(name) for name in config.loops}
        choices = await choose_tunings(config, stored, contents.tunings, self._designs)
        slots = await self._store.slots(config.loops)
        shared: set[str] = set()
        if contents.in_use_elsewhere:
            shared = _devices_run_by_another(config, slots)
            stored = {name: loop and loop._replace(saved="{}") for name, loop in stored.items()}
            slots = {}

        def make(name: str) -> RunningLoop:
            return self._make(name, config, stored[name], choices[name], slots.get(name))

        await self._scanner.build(config.loops, make)
        built.set()
        await self._scanner.run(config, links, shared)
        self._absent = {name: loop for name, loop in contents.loops.items() if name not in stored}
        self._store.set_configured(config.loops)

    async def reload(self, config: Config) -> Reloaded:
        """If it raises ConfigError, nothing has changed."""
        scanner = self._scanner
        links = await asyncio.to_thread(scanner.new_links, config)
        outdated = await asyncio.to_thread(_outdated, dict(scanner.loops), config)
        changed = {name: loop for name, loop in outdated.items() if name in config.loops}
        removed = {name: loop for name, loop in outdated.items() if name not in config.loops}
        added = [name for name in config.loops if name not in scanner.loops]
        stored = {name: self._absent.get(name) for name in added}
        stored |= {name: loop.saver.stored for name, loop in changed.items()}
        choices = await self._design(config, stored, {}, outdated.values())

        await scanner.release(removed.values(), config)
        for name in removed:
            self._absent[name] = scanner.loops.pop(name).saver.stored
        slots = await self._store.slots(config.loops) if added or removed else {}
        await scanner.release(changed.values(), config)

        def make(name: str) -> RunningLoop:
            if name in changed:
                return self._successor(changed[name], config, choices[name])
            slot = slots[name] if name in slots and slots[name].in_file else None
            return self._make(name, config, self._absent.pop(name, None), choices[name], slot)

        await scanner.build([*changed, *added], make)
        await scanner.run(config, links)
        self._store.set_configured(config.loops)
        return Reloaded(added, list(changed), list(removed))

    async def adopt(self, config: Config, contents: Contents) -> None:
        """The stored state has become ours, or readable, while the loops were running."""
        scanner, on_disk = self._scanner, contents.loops
        slots = await self._store.slots(config.loops)
        starting_over = {
            name: loop
            for name, loop in scanner.loops.items()
            if name in on_disk and _should_start_over(loop, on_disk[name])
        }
        stored = {name: on_disk[name] for name in starting_over}
        choices = await self._design(config, stored, contents.tunings, starting_over.values())

        def make(name: str) -> RunningLoop:
            loop, slot = scanner.loops[name], slots.get(name)
            loop.leaving = False
            if name in choices and _should_start_over(loop, on_disk[name]):
                return self._started_over(loop, config, on_disk[name], choices[name], slot)
            _join(loop, on_disk.get(name), slot)
            return loop

        await scanner.build(list(scanner.loops), make)
        await scanner.run(config, {})
        for device in scanner.devices.values():
            device.inherit_state()
        self._absent |= {name: loop for name, loop in on_disk.items() if name not in config.loops}
        self._store.set_configured(config.loops)

    async def _design(
        self,
        config: Config,
        stored: Mapping[str, StoredLoop | None],
        parsed: dict[str, Tuning],
        leaving: Collection[RunningLoop],
    ) -> dict[str, Choice]:
        for loop in leaving:
            loop.leaving = True
        try:
            return await choose_tunings(config, stored, parsed, self._designs)
        except BaseException:
            for loop in leaving:
                loop.leaving = False
            raise

    def _make(
        self,
        name: str,
        config: Config,
        stored: StoredLoop | None,
        choice: Choice,
        slot: Slot | None,
    ) -> RunningLoop:
        return RunningLoop(name, config, stored, choice, slot or Slot(), self._services)

    def _successor(self, old: RunningLoop, config: Config, choice: Choice) -> RunningLoop:
        old.flush()
        was, tuning = old.core.autotune, old.core.tuning
        if choice.tuning and tuning and not choice.text and _may_keep(old, config):
            # It is the one that was chosen, unless the loop has fallen back since.
            choice = Choice(tuning)
        new = self._make(old.name, config, old.saver.stored, choice, old.saver.slot)
        new.has_run, new.tuned_here = old.has_run, old.tuned_here
        new.sent_to_manual = old.sent_to_manual
        if new.config.tags == old.config.tags and new.device == old.device:
            new.hmi = old.hmi
        if was.state is not TuneState.IDLE:
            new.core.autotune.fail(was.error or CUT_SHORT)
        return new

    def _started_over(
        self,
        old: RunningLoop,
        config: Config,
        on_disk: StoredLoop,
        choice: Choice,
        slot: Slot | None,
    ) -> RunningLoop:
        stored = on_disk
        if old.has_run:
            _raise_stored_alarms(old, on_disk)
            _join(old, None, slot)
            own = old.saver.stored
            stored = merged(on_disk, own, own_tuning=False)._replace(revision=own.revision)
        old.retire()
        new = self._make(old.name, config, stored, choice, slot or old.saver.slot)
        new.has_run = old.has_run
        if old.sent_to_manual:
            MANUAL.apply(new.core)
        return new


def _may_keep(old: RunningLoop, config: Config) -> bool:
    """A loop that gains a flow tag needs the bands of flow, which its present tuning lacks."""
    return "flow" in old.config.tags or "flow" not in config.loops[old.name].tags


def _should_start_over(loop: RunningLoop, on_disk: StoredLoop) -> bool:
    """A loop that nobody has touched gets the tuning that it would have started with."""
    core = loop.core
    idle = core.state in (State.MANUAL, State.HOLD_MANUAL)
    untouched = idle and core.autotune.state is TuneState.IDLE and not loop.tuned_here
    return not loop.has_run or (untouched and on_disk.history != loop.saver.stored.history)


def _join(loop: RunningLoop, on_disk: StoredLoop | None, slot: Slot | None) -> None:
    """The loop goes on as it is, and the stored tunings join its history."""
    if slot and slot is not loop.saver.slot:
        loop.move_to(slot)
    if on_disk:
        _raise_stored_alarms(loop, on_disk)
        loop.saver.stored = merged(on_disk, loop.saver.stored, own_tuning=True)
    loop.save()


def _raise_stored_alarms(loop: RunningLoop, on_disk: StoredLoop) -> None:
    """The stored state holds alarms, and perhaps a mode, that the running loop never had."""
    if on_disk.saved == loop.saver.stored.saved:
        return
    saved = SavedLoop.model_validate_json(on_disk.saved)
    for alarm, text in saved.alarms.items():
        loop.core.alarms.raise_(alarm, text)
    if saved.is_writing and loop.core.state.target is Mode.MANUAL and not loop.sent_to_manual:
        loop.core.alarms.raise_(Alarm.INTERRUPTED, _FOUND_LATE)


def _outdated(loops: Mapping[str, RunningLoop], config: Config) -> dict[str, RunningLoop]:
    return {
        name: loop
        for name, loop in loops.items()
        if (new := config.loops.get(name)) != loop.config
        or new is None
        or wiring_of(config, new) != loop.saver.stored.wiring
    }


def _devices_run_by_another(config: Config, slots: Mapping[str, Slot]) -> set[str]:
    """Those on which the daemon that has the state directory writes one of our MVs."""
    return {
        loop.device
        for name, loop in config.loops.items()
        if name in slots
        and (noted := slots[name].noted())
        and noted[1].output == wiring_of(config, loop).output
    }
