"""One scan of the loops that share a device and a period.

It reads, takes the PLC's commands, computes, writes the MVs and tells each loop the result. The
status tags follow, so that they show that result, and the heartbeat comes last.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Collection, Iterator
from itertools import islice
from math import nan
from typing import Any, NamedTuple

from deadtime.daemon import cascades, plc_commands
from deadtime.daemon.alarms import ServiceAlarm
from deadtime.daemon.device import Device
from deadtime.daemon.environment import now
from deadtime.daemon.layout import Layout
from deadtime.daemon.running_loop import RunningLoop
from deadtime.fieldbus.link import Batch, Unconfirmed
from deadtime.loop.alarm_table import Alarm
from deadtime.loop.modes import Mode
from deadtime.loop.output import Write

# An older reading is not acted on. A new daemon watches the heartbeat for at least a second, so
# none can have taken over within this time.
_FRESH_SECONDS = 0.8
# So many loops are stepped between two looks at the clock.
_LOOPS_AT_A_TIME = 64
_STANDBY = (
    "this daemon has taken over from another, whose modes it does not know; the loop is in "
    "manual. Check the process, then select auto"
)


class _Plan(NamedTuple):
    session: asyncio.Event
    batch: Batch
    beat: Batch | None


class Scan:
    def __init__(self, device: Device, period: float, unix_time: Callable[[], float]) -> None:
        self.name = f"{device.name} every {period} s"
        self.layout = Layout([], device.config)
        self.hold_reason: Alarm | None = Alarm.STARTING
        """Why the last scan could not control, if it could not."""
        self.has_new_loops = False
        self.settled = asyncio.Event()
        """Clear from the first loop's step until the result of the write. Commands wait for it."""
        self.settled.set()
        self.steps = 0
        """How often the loops have stepped."""
        self._device, self._period, self._unix_time = device, period, unix_time
        self._plan: _Plan | None = None
        self._last_session: asyncio.Event | None = None
        self._durations = deque([0.0, 0.0], maxlen=2)
        self._started = self._fresh_for = 0.0
        self._was_renewed = False
        self._take_overs = device.take_overs

    async def plan_for(self, layout: Layout) -> _Plan | None:
        """Plan the requests of this layout. None if there is no connection."""
        device = self._device
        session = device.session
        if session is None or device.config is not layout.device:
            return None
        try:
            return _Plan(session, *await layout.plan(device.link))
        except Exception as error:
            device.lose(session, error)
            return None

    def use(self, layout: Layout, plan: _Plan | None) -> None:
        """Scan these loops from now on. Call it only between scans."""
        self.layout, self._plan = layout, plan
        self.has_new_loops = not all(loop.has_scanned for loop in layout.loops)
        self._device.alarms.forget(self.name)

    async def run(self, *, on_schedule: bool) -> bool:
        """True if the loops have stepped. If they have not, time passes only `on_schedule`."""
        device = self._device
        if self._plan is None or self._plan.session is not device.session:
            self._plan = await self.plan_for(self.layout)
            self.layout.statuses.refresh()
        plan = self._plan
        if plan is None:
            self._hold(device.no_session_reason, on_schedule)
            return False
        self._started = now()
        # A device that is always slow is not mistaken for a daemon that was frozen once.
        self._fresh_for = max(_FRESH_SECONDS, device.fastest, 2 * min(self._durations))
        try:
            return await self._run(plan, on_schedule)
        finally:
            self._durations.append(min(now() - self._started, self._fresh_for))

    def miss(self, scans: int, *, overrun: bool) -> None:
        """An `overrun` is a miss although the link was good."""
        self._count_missed(scans, overrun)
        if scans * self._period > self._device.writer.window:
            self._forget_bits()
        self._tell_each(lambda loop: loop.core.skip(scans))

    async def sign_off(self, loops: Collection[RunningLoop]) -> None:
        """Show the PLC that these loops are no longer run."""
        plan, device = self._plan, self._device
        values = self.layout.statuses.sign_off(loops)
        if values and plan and plan.session is device.session and device.may_write(now()):
            try:
                await plan.batch.write([nan] * len(self.layout.wired) + values)
            except Exception as error:
                device.lose(plan.session, error)

    async def _run(self, plan: _Plan, on_schedule: bool) -> bool:
        device = self._device
        if plan.session is not self._last_session:
            self._last_session = plan.session
            self._forget_bits()
        try:
            values = await plan.batch.read()
        except Exception as error:
            device.lose(plan.session, error)
            self._hold(device.no_session_reason, on_schedule)
            return False
        if not self._is_fresh(plan):
            self._forget_bits()
            if on_schedule:
                self.miss(1, overrun=True)
            return False
        if hold_reason := self._admit(values, plan.batch):
            self._hold(hold_reason, on_schedule)
            for loop, places in zip(self.layout.loops, self.layout.hmi_places, strict=True):
                if places and not loop.retired:
                    plc_commands.obey_auto_request(loop, places, values)
        try:
            if hold_reason or await self._control(plan, values):
                await self._show_state(plan)
                device.scanned(self._started)
            else:
                self._count_missed(1, overrun=True)
        except Exception as error:
            device.lose(plan.session, error)
        return not hold_reason

    def _admit(self, values: list[float], batch: Batch) -> Alarm | None:
        heartbeat, alive = self.layout.heartbeat, self.layout.plc_alive
        return self._device.admit(
            None if heartbeat is None else values[heartbeat],
            None if alive is None else values[alive],
            self._started,
            None if heartbeat is None else batch.faults.get(heartbeat),
        )

    def _hold(self, hold_reason: Alarm, on_schedule: bool) -> None:
        self.hold_reason = hold_reason
        self._forget_bits()
        if on_schedule:
            self._tell_each(lambda loop: loop.core.offline(hold_reason))
            self._tell_each(cascades.watch_inner, self.layout.inners)

    async def _control(self, plan: _Plan, values: list[float]) -> bool:
        """False if the reading grew too old to act on."""
        if self.hold_reason or self.has_new_loops:
            self._begin_control()
        self.layout.share_faults(plan.batch.faults)
        if plan.batch.renewed or self._was_renewed:
            self._was_renewed = plan.batch.renewed
            for loop in self.layout.loops:
                loop.core.modes.link_is_new = plan.batch.renewed
        self.settled.clear()
        self.steps += 1
        try:
            mvs = await self._step(values)
            if not self._may_write(plan):
                self._report_to_all(mvs, Write.WITHHELD, "")
                return False
            try:
                failed = await plan.batch.write(mvs + [nan] * len(self.layout.statuses.tags))
            except Exception as error:
                self._report_to_all(mvs, Write.UNKNOWN, str(error).partition(";")[0])
                raise
            self._report(mvs, failed)
            return True
        finally:
            self.settled.set()

    def _begin_control(self) -> None:
        self.hold_reason, self.has_new_loops = None, False
        for loop in self.layout.loops:
            loop.has_scanned = loop.has_run = True
        if self._take_overs != self._device.take_overs:
            self._take_overs = self._device.take_overs
            self._tell_each(_report_take_over)

    async def _step(self, values: list[float]) -> list[float]:
        """Each loop's MV, NaN if it has none to write."""
        mvs: list[float] = []
        rows, seconds = self.layout.rows(values), self._device.slice_seconds
        slice_ends, unix_time = now() + seconds, self._unix_time()
        self._step_outer_loops(values, unix_time)
        while len(mvs) < len(self.layout.wired):
            if now() > slice_ends:
                # Let other devices' scans and the web server run.
                await asyncio.sleep(0)
                slice_ends = now() + seconds
            self._step_some(islice(rows, _LOOPS_AT_A_TIME), values, unix_time, mvs)
        self._tell_each(cascades.watch_inner, self.layout.inners)
        return mvs

    def _step_outer_loops(self, values: list[float], unix_time: float) -> None:
        """These come first, so that an inner loop acts on its new set point in the same scan."""
        places = self.layout.outers

        def step(loop: RunningLoop) -> None:
            loop.stamp[0] = unix_time
            cascades.step_outer(loop, places[loop], values, self._started)

        self._tell_each(step, list(places))

    def _step_some(
        self, rows: Iterator[Any], values: list[float], unix_time: float, mvs: list[float]
    ) -> None:
        for loop, hmi_places, pv, held, applied, permit, disturbance, flow in rows:
            mv = None
            if not loop.retired:
                try:
                    if hmi_places:
                        plc_commands.read_setpoint_and_operating_point(
                            loop, hmi_places, values, self._started
                        )
                    loop.core.read(pv, held, applied, permit, disturbance, flow)
                    if hmi_places:
                        plc_commands.obey_bits(loop, hmi_places, values)
                    mv = loop.core.compute()
                    if loop.test_stored:
                        mv = loop.withhold_until_stored(mv)
                    # Before the write, so that no crash leaves the PLC ahead of the stored state.
                    if loop.save_due:
                        loop.save()
                except Exception:
                    mv = None
                    loop.recover()
                loop.stamp[0] = unix_time
            mvs.append(nan if mv is None else mv)

    def _report(self, mvs: list[float], failed: dict[int, str]) -> None:
        """Tell each loop that gave an MV what became of it."""
        confirmed = Write.CONFIRMED
        for loop, mv in zip(self.layout.wired, mvs, strict=True):
            if mv is nan:
                continue
            try:
                if failed and (reason := failed.get(loop.column)) is not None:
                    unknown = isinstance(reason, Unconfirmed)
                    loop.core.wrote(Write.UNKNOWN if unknown else Write.REFUSED, reason)
                else:
                    loop.core.wrote(confirmed)
            except Exception:
                loop.recover()

    def _report_to_all(self, mvs: list[float], result: Write, reason: str) -> None:
        def report(loop: RunningLoop) -> None:
            if loop.column < len(mvs) and mvs[loop.column] is not nan:
                loop.core.wrote(result, reason)

        self._tell_each(report)

    async def _show_state(self, plan: _Plan) -> None:
        device, statuses, first = self._device, self.layout.statuses, len(self.layout.wired)
        if self._may_write(plan) and (values := statuses.due(self._started)):
            failed = await plan.batch.write([nan] * first + values)
            statuses.settle(values, {place - first: why for place, why in failed.items()})
            device.alarms.report(ServiceAlarm.STATUS_TAG, statuses.trouble(), self.name)
        if plan.beat and device.writer.beating and self._is_fresh(plan):
            await device.beat(plan.beat, self._started)

    def _is_fresh(self, plan: _Plan) -> bool:
        return now() - self._started <= self._fresh_for and plan.session is self._device.session

    def _may_write(self, plan: _Plan) -> bool:
        return self._is_fresh(plan) and self._device.may_write(self._started)

    def _count_missed(self, scans: int, overrun: bool) -> None:
        self._device.stats.missed += scans
        self._device.overruns += scans * overrun

    def _forget_bits(self) -> None:
        for loop in self.layout.loops:
            loop.hmi.forget_bits()

    def _tell_each(
        self, tell: Callable[[RunningLoop], None], only: list[RunningLoop] | None = None
    ) -> None:
        """An exception in one loop stays in that loop."""
        for loop in self.layout.loops if only is None else only:
            if not loop.retired:
                try:
                    tell(loop)
                except Exception:
                    loop.recover()


def _report_take_over(loop: RunningLoop) -> None:
    core = loop.core
    if core.state.target is Mode.MANUAL and Alarm.INTERRUPTED not in core.alarms.active:
        core.alarms.raise_(Alarm.INTERRUPTED, _STANDBY)
