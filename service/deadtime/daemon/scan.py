"""One scan of the loops that share a device and a period: read, compute, write."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable
from itertools import islice
from typing import Any, NamedTuple

from deadtime.daemon import commands
from deadtime.daemon.alarms import ServiceAlarm
from deadtime.daemon.connection import Connection
from deadtime.daemon.hmi import status_value
from deadtime.daemon.layout import Layout
from deadtime.daemon.served import ServedLoop
from deadtime.daemon.store import Store
from deadtime.errors import CommandError
from deadtime.fieldbus.link import Batch, Unconfirmed
from deadtime.loop.alarms import Alarm

# Less than the second for which a newcomer watches the heartbeat.
_FRESH_SECONDS = 0.8
_STATUS_REFRESH_SECONDS = 1.0


class Stale(Exception):
    """The reading grew old before the loops could act on it."""


class _Plan(NamedTuple):
    session: asyncio.Event
    batch: Batch
    beat: Batch | None


class Scan:
    """Made anew when the group's loops or its device's settings change."""

    def __init__(self, layout: Layout, connection: Connection, store: Store, source: str) -> None:
        self.layout = layout
        self._connection = connection
        self._store = store
        self._source = source
        self._plan: _Plan | None = None
        self._last_session: asyncio.Event | None = None
        self._durations = deque([0.0, 0.0], maxlen=2)
        self._shown: list[float] = []
        self._refresh_at = 0.0
        self._unshown: dict[int, str] = {}
        # Loops whose relay must not move until this write to the store is done.
        self.unsaved_tests: dict[ServedLoop, asyncio.Future[None]] = {}

    def follow(self, previous: "Scan") -> None:
        self.unsaved_tests, self._durations = previous.unsaved_tests, previous._durations
        self._last_session = previous._last_session
        self._connection.alarms.forget(self._source)

    async def prepare(self) -> _Plan | None:
        """The plan for the present connection, if there is one."""
        connection = self._connection
        session = connection.session
        if session is None or connection.config is not self.layout.device:
            return None
        if self._plan is None or self._plan.session is not session:
            try:
                self._plan = _Plan(session, *await self.layout.plan(connection.link))
            except Exception as error:
                connection.lose(session, error)
                return None
            self._refresh_at = 0.0
        return self._plan

    async def run(self, plan: _Plan, judged: Callable[[Alarm | None], None]) -> None:
        """After the read, `judged` is told why the loops must hold, or None. Raises Stale."""
        connection, layout, batch = self._connection, self.layout, plan.batch
        started = time.monotonic()
        # A device that is always slow is not mistaken for a daemon that was frozen once.
        limit = max(_FRESH_SECONDS, connection.fastest, 2 * min(self._durations))

        def is_fresh() -> bool:
            return time.monotonic() - started <= limit and plan.session is connection.session

        try:
            if plan.session is not self._last_session:
                self._last_session = plan.session
                self.forget_bits()
            values = await batch.read()
            if not is_fresh():
                raise Stale
            barred = self._admit(values, batch, started)
            judged(barred)
            outputs = (
                [math.nan] * len(layout.loops) if barred else await self._step(values, started)
            )
            if not barred:
                layout.share_faults(batch.faults)
            if is_fresh() and connection.may_write(started):
                outputs += self._statuses(started)
                self._take_refusals(await batch.write(outputs), outputs)
            elif not barred:
                raise Stale
            if plan.beat and connection.guard.beating and is_fresh():
                await connection.beat(plan.beat, started)
            if not barred:
                self._obey_bits(values)
            connection.scanned(started)
        finally:
            self._durations.append(min(time.monotonic() - started, limit))

    async def farewell(self, loops: Collection[ServedLoop]) -> None:
        """Show the PLC that these loops are no longer run."""
        plan, layout = self._plan, self.layout
        if not plan or plan.session is not self._connection.session:
            return
        shown = [
            status_value(None, role) if loop in loops else math.nan
            for loop, role in layout.statuses
        ]
        if shown and self._connection.may_write(time.monotonic()):
            try:
                await plan.batch.write([math.nan] * len(layout.loops) + shown)
            except Exception as error:
                self._connection.lose(plan.session, error)

    def forget_bits(self) -> None:
        for loop, _ in self.layout.bits:
            loop.hmi.forget_bits()

    def command(self, loop: ServedLoop, action: str, who: str, arguments: dict[str, Any]) -> None:
        try:
            commands.apply(loop, action, who, arguments)
        except CommandError:
            raise
        except Exception:
            loop.recover()
            raise CommandError("an internal error put the loop in manual; see the log") from None
        if action == "autotune_start" and (written := self._store.written()):
            self.unsaved_tests[loop] = written

    def _admit(self, values: list[float], batch: Batch, started: float) -> Alarm | None:
        heartbeat, alive = self.layout.heartbeat, self.layout.plc_alive
        return self._connection.admit(
            None if heartbeat is None else values[heartbeat],
            None if alive is None else values[alive],
            started,
            None if heartbeat is None else batch.faults.get(heartbeat),
        )

    async def _step(self, values: list[float], started: float) -> list[float]:
        for loop, place in self.layout.setpoints:
            if change := loop.hmi.take_setpoint(loop.core, values[place], started):
                loop.save()
                loop.audit(self._plc, "setpoint", *change)
        now = time.time()
        outputs: list[float] = []
        rows, turn = self.layout.rows(values), self._connection.longest_turn
        turn_ends = time.monotonic() + turn
        while len(outputs) < len(self.layout.loops):
            if time.monotonic() > turn_ends:
                # Other devices' scans and the web server get a turn. Commands wait for the lock.
                await asyncio.sleep(0)
                turn_ends = time.monotonic() + turn
            for loop, pv, mv, applied, permit, disturbance, flow in islice(rows, 64):
                try:
                    outputs.append(loop.step(pv, mv, applied, permit, disturbance, flow))
                except Exception:
                    outputs.append(math.nan)
                    loop.recover()
                loop.slot.stamp[0] = now
        if self.unsaved_tests:
            self._hold_unsaved_tests(outputs)
        return outputs

    def _hold_unsaved_tests(self, outputs: list[float]) -> None:
        """A test begins by listening, so the disk has nearly always finished before it moves."""
        for loop, written in list(self.unsaved_tests.items()):
            give_back = loop.core.saved().give_back
            if written.done() or give_back is None or loop.retired:
                del self.unsaved_tests[loop]
            elif outputs[loop.column] != give_back:
                outputs[loop.column] = math.nan
                loop.core.skip(1)

    def _statuses(self, now: float) -> Iterable[float]:
        """Those that changed, and now and then all, in case the PLC has lost them."""
        wanted = [
            math.nan if loop.retired else status_value(loop.core, role)
            for loop, role in self.layout.statuses
        ]
        shown, self._shown = self._shown, wanted
        if now >= self._refresh_at:
            self._refresh_at = now + _STATUS_REFRESH_SECONDS
            return wanted
        return [math.nan if new == old else new for new, old in zip(wanted, shown, strict=True)]

    def _take_refusals(self, refused: dict[int, str], outputs: list[float]) -> None:
        if not refused and not self._unshown:
            return
        loops, statuses = self.layout.loops, self.layout.statuses
        self._unshown = {i: text for i, text in self._unshown.items() if math.isnan(outputs[i])}
        for index, reason in refused.items():
            if index >= len(loops):
                loop, role = statuses[index - len(loops)]
                if isinstance(reason, Unconfirmed):
                    self._shown[index - len(loops)] = math.nan
                else:
                    self._unshown[index] = (
                        f"the PLC refused the {role} tag of {loop.name}: {reason}; "
                        "check its address and access rights"
                    )
            elif isinstance(reason, Unconfirmed):
                # So that its next move starts from what it reads back.
                loops[index].core.skip(1)
            else:
                try:
                    loops[index].core.write_refused(reason)
                except Exception:
                    loops[index].recover()
        text = next(iter(self._unshown.values()), None)
        self._connection.alarms.report(ServiceAlarm.STATUS_TAG, text, self._source)

    def _obey_bits(self, values: list[float]) -> None:
        for loop, places in self.layout.bits:
            for action, arguments in loop.hmi.commands(places, values):
                try:
                    self.command(loop, action, self._plc, arguments)
                except CommandError as refusal:
                    # The PLC gets no answer, so this is the only place where an operator finds it.
                    loop.audit(self._plc, action, None, f"refused: {refusal}")

    @property
    def _plc(self) -> str:
        return f"PLC {self._connection.name}"
