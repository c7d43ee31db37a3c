"""The task that scans all loops of one device and period, on absolute deadlines."""

import asyncio
import contextlib
import time
from collections.abc import Collection, Sequence

from deadtime.daemon.connection import Connection
from deadtime.daemon.layout import Layout
from deadtime.daemon.scan import Scan, Stale
from deadtime.daemon.served import ServedLoop
from deadtime.daemon.store import Store
from deadtime.daemon.trend import Trends
from deadtime.loop.alarms import Alarm
from deadtime.loop.modes import Mode

# A scan this close to the next deadline, in periods, takes that one's place.
_TOO_LATE = 0.25
# While a slow group waits for its device, it looks this often whether it may begin.
_LOOK_AGAIN: dict[Alarm | None, float] = {Alarm.STARTING: 0.25, Alarm.NO_LINK: 0.1}
_GIVE_BACK_SECONDS = 20.0
_LAST_SCAN_SECONDS = 3.0
_STUCK_SECONDS = 60.0


class ScanGroup:
    def __init__(self, period: float, connection: Connection, store: Store) -> None:
        self.period = period
        self.connection = connection
        self._store = store
        self._source = f"{connection.name} every {period} s"
        self.scan = Scan(Layout([], connection.config), connection, store, self._source)
        # Held from a scan's read to the end of its write. It is fair, so commands never starve.
        self.between_scans = asyncio.Lock()
        # Why the last scan could not control, if it could not.
        self.barred: Alarm | None = Alarm.STARTING
        self._trends = Trends(0, period)
        self._task: asyncio.Task[None] | None = None
        self._due = time.monotonic()
        self._scanned: asyncio.Future[None] | None = None
        self._on_schedule = True
        self._counted = self._untouched = False

    @property
    def loops(self) -> Sequence[ServedLoop]:
        return self.scan.layout.loops

    @property
    def alive(self) -> bool:
        limit = _STUCK_SECONDS + 10 * self.connection.config.settings.timeout
        return self._task is None or (
            not self._task.done() and time.monotonic() - self._due < limit
        )

    @property
    def hindrance(self) -> Alarm | None:
        """Why commands cannot be carried out now."""
        if self.connection.session is None:
            return self.connection.absence
        return self.connection.barred or self.barred

    @property
    def ready(self) -> bool:
        return not (self.hindrance or self._untouched)

    async def assign(self, loops: Sequence[ServedLoop]) -> None:
        """Scan these loops from now on. Those that were here already miss no scan."""
        scan = Scan(
            Layout(loops, self.connection.config), self.connection, self._store, self._source
        )
        await scan.prepare()
        trends = Trends(len(loops), self.period)
        async with self.between_scans:
            columns = {loop.name: loop.column for loop in self.loops}
            kept = [(i, columns[loop.name]) for i, loop in enumerate(loops) if loop.name in columns]
            if kept:
                trends.inherit(self._trends, *map(list, zip(*kept, strict=True)))
            for column, loop in enumerate(loops):
                loop.trends, loop.column = trends, column
            scan.follow(self.scan)
            self.scan, self._trends = scan, trends
            self._untouched = not all(loop.has_scanned for loop in loops)
        self._task = self._task or asyncio.create_task(self._run(), name=self._source)

    async def next_scan(self, timeout: float) -> None:
        self._scanned = self._scanned or asyncio.get_running_loop().create_future()
        await asyncio.wait([self._scanned], timeout=timeout)

    async def release(
        self, loops: Collection[ServedLoop], for_good: Collection[ServedLoop]
    ) -> None:
        """Take loops out of a group that goes on: each gives its test's MV back first."""
        async with self.between_scans:
            owing = _abort_tests(loops)
        await self._wait_for_give_back(owing, _GIVE_BACK_SECONDS + 2 * self.period)
        async with self.between_scans:
            for loop in loops:
                loop.retire()
            await self.scan.farewell(for_good)

    async def stop(self) -> None:
        """Give MVs back and clear the health tags, as far as the device lets us do so soon."""
        try:
            with contextlib.suppress(TimeoutError):
                await self._wind_down()
        finally:
            await self.halt()
            for loop in self.loops:
                loop.retire()

    async def halt(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task], timeout=_LAST_SCAN_SECONDS)
        self.connection.alarms.forget(self._source)

    async def _wind_down(self) -> None:
        async with asyncio.timeout(_LAST_SCAN_SECONDS), self.between_scans:
            owing = _abort_tests(self.loops)
        # A scan ahead of its time would break a rate limit.
        if any(loop.config.settings.mv_rate for loop in owing):
            await self._wait_for_give_back(owing, _GIVE_BACK_SECONDS)
        async with asyncio.timeout(2 * _LAST_SCAN_SECONDS), self.between_scans:
            await self.halt()
            # One to write the MV, one to read it back, and one to spare.
            for _ in range(3):
                for loop in self.loops:
                    if not loop.owes_mv or loop.config.settings.mv_rate:
                        loop.retire()
                if not all(loop.retired for loop in self.loops):
                    await self._scan(on_schedule=False)
            await self.scan.farewell(set(self.loops))

    async def _wait_for_give_back(self, owing: list[ServedLoop], limit: float) -> None:
        ends = time.monotonic() + limit
        while owing and not self.hindrance and (left := ends - time.monotonic()) > 0:
            await self.next_scan(left)
            for loop in owing:
                if not loop.owes_mv:
                    loop.retire()
            owing = [loop for loop in owing if not loop.retired]

    async def _run(self) -> None:
        clock, period = time.monotonic, self.period
        self._due = clock()
        linked = False
        while True:
            async with self.between_scans:
                started = clock()
                late = started - self._due
                if late >= -1e-6 or not self.barred:
                    missed = int(late / period + _TOO_LATE)
                    self.connection.stats.lateness.add(max(late, 0.0))
                    if missed:
                        self._miss(missed, overrun=linked)
                    self._due += (missed + 1) * period
                    linked = await self._scan(on_schedule=True)
                    self._trends.record(time.time(), missed + 1, self.loops)
                else:
                    linked = await self._scan(on_schedule=False)
                    if not self.barred:
                        self._due = started + period
            if self._scanned:
                self._scanned.set_result(None)
                self._scanned = None
            pause = self._due - clock()
            if self.barred in _LOOK_AGAIN and pause > 1.5 * _LOOK_AGAIN[self.barred]:
                pause = _LOOK_AGAIN[self.barred]
            await asyncio.sleep(pause)

    async def _scan(self, *, on_schedule: bool) -> bool:
        """Whether the link held. Off schedule, no time passes for loops that cannot act."""
        self._on_schedule, self._counted = on_schedule, False
        plan = await self.scan.prepare()
        try:
            if plan:
                await self.scan.run(plan, self._judged)
                return True
        except Stale:
            # If the loops have stepped, this is how they learn that their MVs were not written.
            if on_schedule or self._counted:
                self._miss(1, overrun=True)
            self.scan.forget_bits()
            return True
        except Exception as error:
            assert plan
            self.connection.lose(plan.session, error)
        # A period that the loops have counted already is not counted again.
        self._on_schedule &= not self._counted
        self._judged(self.connection.absence)
        return False

    def _judged(self, barred: Alarm | None) -> None:
        self.barred = barred
        if barred is None:
            self._counted = True
            if self._untouched:
                self._untouched = False
                for loop in self.loops:
                    loop.has_scanned = True
        elif self._on_schedule:
            self._counted = True
            self.scan.forget_bits()
            for loop in self.loops:
                try:
                    loop.core.offline(barred)
                except Exception:
                    loop.recover()

    def _miss(self, scans: int, *, overrun: bool) -> None:
        self.connection.stats.missed += scans
        self.connection.overruns += scans * overrun
        if scans * self.period > self.connection.guard.window:
            self.scan.forget_bits()
        for loop in self.loops:
            try:
                loop.core.skip(scans)
            except Exception:
                loop.recover()


def _abort_tests(loops: Collection[ServedLoop]) -> list[ServedLoop]:
    """Gives the loops that have an MV to give back."""
    for loop in loops:
        if loop.core.mode is Mode.AUTOTUNE and not loop.retired:
            loop.core.abort_autotune()
    return [loop for loop in loops if loop.owes_mv]
