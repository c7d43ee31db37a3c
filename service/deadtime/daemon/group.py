"""The task that scans all loops of one device and period, on absolute deadlines.

A scan that is missed is counted and never made up. The loops' models advance by the time lost.
"""

import asyncio
import contextlib
from collections.abc import Collection, Sequence

from deadtime.daemon.device import Device
from deadtime.daemon.environment import now
from deadtime.daemon.layout import Layout
from deadtime.daemon.running_loop import RunningLoop
from deadtime.daemon.scan import Scan
from deadtime.daemon.services import Services
from deadtime.daemon.trend_recorder import Recorder
from deadtime.errors import TuningError
from deadtime.loop.alarm_table import Alarm
from deadtime.loop.modes import Source, Trigger

# In periods. A scan that starts this close to the next deadline counts as that deadline's scan.
_TOO_LATE = 0.25
# Seconds. While a slow group waits for its device, it checks this often whether it may begin.
_LOOK_AGAIN: dict[Alarm | None, float] = {Alarm.STARTING: 0.25, Alarm.NO_LINK: 0.1}
# A stop must be over well within systemd's and Kubernetes' 30 s.
_RESTORE_SECONDS = 20.0
_LAST_SCAN_SECONDS = 3.0
# A task that is this late, plus ten of its device's time-outs, fails /healthz and the watchdog.
_STUCK_SECONDS = 60.0

CUT_SHORT = TuningError("aborted", "the loop was reloaded or stopped", "run the autotune again")


class ScanGroup:
    def __init__(self, period: float, device: Device, services: Services) -> None:
        self.period = period
        self.device = device
        self.scan = Scan(device, period, services.unix_time)
        self._trends, self._shift = services.trends, services.shift
        self._between_scans = asyncio.Lock()
        self._recorder: Recorder | None = None
        self._task: asyncio.Task[None] | None = None
        self._due = now()
        self._scanned: asyncio.Future[None] | None = None

    @property
    def loops(self) -> Sequence[RunningLoop]:
        return self.scan.layout.loops

    @property
    def alive(self) -> bool:
        limit = _STUCK_SECONDS + 10 * self.device.config.settings.timeout
        return self._task is None or (not self._task.done() and now() - self._due < limit)

    @property
    def hold_reason(self) -> Alarm | None:
        """Why commands cannot be carried out now."""
        if self.device.session is None:
            return self.device.no_session_reason
        return self.device.hold_reason or self.scan.hold_reason

    @property
    def ready(self) -> bool:
        return not (self.hold_reason or self.scan.has_new_loops)

    async def assign(self, loops: Sequence[RunningLoop]) -> None:
        """Scan these loops from now on. Those that were here already miss no scan."""
        layout = Layout(loops, self.device.config)
        plan = await self.scan.plan_for(layout)
        async with self._between_scans:
            for column, loop in enumerate(loops):
                loop.column = column
            self._stop_recording()
            self._recorder = self._trends.recorder(loops, self.period)
            self._shift.follow(loops, self._recorder)
            self.scan.use(layout, plan)
        self._task = self._task or asyncio.create_task(self._run(), name=self.scan.name)

    async def next_scan(self, timeout: float) -> None:
        self._scanned = self._scanned or asyncio.get_running_loop().create_future()
        await asyncio.wait([self._scanned], timeout=timeout)

    async def next_write(self, timeout: float) -> None:
        """Wait for the end of a scan whose loops have yet to step."""
        steps, ends = self.scan.steps, now() + timeout
        while self.scan.steps == steps and now() < ends:
            await self.next_scan(ends - now())

    async def release(
        self, loops: Collection[RunningLoop], for_good: Collection[RunningLoop]
    ) -> None:
        """Take loops out of a group that goes on. Each first restores the MV of its test.

        Those in `for_good` get no successor, so their health tags are cleared.
        """
        async with self._between_scans:
            restoring = _abort_tests(loops)
        await self._wait_until_restored(restoring, _RESTORE_SECONDS + 2 * self.period)
        async with self._between_scans:
            for loop in loops:
                loop.retire()
            if for_good:
                await self.scan.sign_off(for_good)

    async def stop(self) -> None:
        """Restore MVs and clear the health tags, as far as the device lets us do so soon."""
        try:
            with contextlib.suppress(TimeoutError):
                await self._wind_down()
        finally:
            await self.halt()
            for loop in self.loops:
                loop.retire()

    async def halt(self) -> None:
        await self._cancel()
        self._stop_recording()

    def _stop_recording(self) -> None:
        if self._recorder:
            self._trends.release(self._recorder)
            self._shift.release(self._recorder)
        self._recorder = None

    async def _scan(self, *, on_schedule: bool) -> bool:
        """Run a scan and record it in the trend. True if the loops have stepped."""
        started = now()
        stepped = await self.scan.run(on_schedule=on_schedule)
        if self._recorder and (
            stepped or (on_schedule and self.scan.hold_reason is not Alarm.STARTING)
        ):
            self._recorder.add(started)
        return stepped

    async def _cancel(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task], timeout=_LAST_SCAN_SECONDS)
        self.device.alarms.forget(self.scan.name)

    async def _wind_down(self) -> None:
        async with asyncio.timeout(_LAST_SCAN_SECONDS), self._between_scans:
            restoring = _abort_tests(self.loops)
        # A scan ahead of its time would break a rate limit.
        if any(loop.settings.mv_rate for loop in restoring):
            await self._wait_until_restored(restoring, _RESTORE_SECONDS)
        async with asyncio.timeout(2 * _LAST_SCAN_SECONDS), self._between_scans:
            await self._cancel()
            # One to write the MV, one to read it back, and one to spare.
            for _ in range(3):
                for loop in self.loops:
                    if not loop.must_restore_mv or loop.settings.mv_rate:
                        loop.retire()
                if not all(loop.retired for loop in self.loops):
                    await self._scan(on_schedule=False)
            await self.scan.sign_off(set(self.loops))

    async def _wait_until_restored(self, restoring: list[RunningLoop], limit: float) -> None:
        ends = now() + limit
        while (
            not self.hold_reason
            and any(loop.must_restore_mv for loop in restoring)
            and now() < ends
        ):
            await self.next_scan(ends - now())

    async def _run(self) -> None:
        scan, period = self.scan, self.period
        self._due = now()
        linked = False
        while True:
            async with self._between_scans:
                started = now()
                late = started - self._due
                if late >= -1e-6 or not scan.hold_reason:
                    missed = int(late / period + _TOO_LATE)
                    self.device.stats.lateness.add(max(late, 0.0))
                    if missed:
                        scan.miss(missed, overrun=linked)
                    self._due += (missed + 1) * period
                    await self._scan(on_schedule=True)
                elif await self._scan(on_schedule=False):
                    self._due = started + period
                linked = self.device.session is not None
            if self._scanned:
                self._scanned.set_result(None)
                self._scanned = None
            pause = self._due - now()
            if scan.hold_reason in _LOOK_AGAIN and pause > 1.5 * _LOOK_AGAIN[scan.hold_reason]:
                pause = _LOOK_AGAIN[scan.hold_reason]
            await asyncio.sleep(pause)


def _abort_tests(loops: Collection[RunningLoop]) -> list[RunningLoop]:
    """Gives the loops that have an MV to restore."""
    for loop in loops:
        if loop.core.state.source is Source.RELAY and not loop.retired:
            loop.core.modes.fire(Trigger.END_TEST, CUT_SHORT)
    return [loop for loop in loops if loop.must_restore_mv]
