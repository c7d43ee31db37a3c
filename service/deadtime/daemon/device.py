"""One device: keeps its link connected, and knows whether this daemon may write to it."""

import asyncio
import contextlib
import math

import structlog

from deadtime.config.tables import DeviceConfig
from deadtime.daemon.alarms import ServiceAlarm, ServiceAlarms
from deadtime.daemon.alive_counter import AliveCounter
from deadtime.daemon.environment import now
from deadtime.daemon.single_writer import SingleWriter, WriterState
from deadtime.daemon.stats import DeviceStats
from deadtime.daemon.write_failures import WriteFailures
from deadtime.fieldbus.link import Batch, Link, LinkError, LoginRefused
from deadtime.loop.alarm_table import Alarm

log = structlog.get_logger()

# Seconds between attempts to connect. The pause doubles from the first to the longest.
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 1.0
# A refused login is tried seldom, so that the server does not lock the account.
_LOGIN_PAUSE = 30.0
_CLOSE_SECONDS = 1.5
# Many PLC programs count only once a second.
_ALIVE_SECONDS = 2.5


class Device:
    def __init__(self, name: str, config: DeviceConfig, link: Link, alarms: ServiceAlarms) -> None:
        self.name, self.config, self.link, self.alarms = name, config, link, alarms
        self.stats = DeviceStats()
        self.writer = SingleWriter(1.0)
        # The present connection, set when it is lost. A batch planned for another one is void.
        self.session: asyncio.Event | None = None
        # Scans that were missed although the link was good.
        self.overruns = 0
        # With no heartbeat to watch, another daemon on our state_dir is the only sign of a rival.
        self.shared = False
        # How often control has come to us from a daemon whose stored state we do not have.
        self.take_overs = 0
        self._rival_seen = self._state_inherited = -math.inf
        # The shortest scan period of its loops, in seconds.
        self.fastest = math.inf
        # How long a scan may compute before it lets the event loop run.
        self.slice_seconds = math.inf
        self.task: asyncio.Task[None] | None = None
        self._alive = AliveCounter()
        # Why its loops must hold, as the latest scan of any of its groups found.
        self.hold_reason: Alarm | None = Alarm.STARTING
        self._pause = _FIRST_PAUSE
        self._beat_failures = WriteFailures()

    def set_fastest_scan(self, scan: float) -> None:
        self.fastest = scan
        self.writer.window = max(1.0, 3 * scan)

    def inherit_state(self) -> None:
        """The state directory is ours now, with all that another daemon has stored in it."""
        self.shared, self._state_inherited = False, now()

    def start(self) -> None:
        self.task = self.task or asyncio.create_task(self._keep_connected(), name=self.name)

    async def stop(self) -> None:
        task, self.task = self.task, None
        self.session, self.stats.up = None, False
        self.writer.link_lost()
        if task:
            task.cancel()
            await asyncio.wait([task], timeout=_CLOSE_SECONDS)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_CLOSE_SECONDS):
                    await self._close()
        self.alarms.forget(self.name)

    async def reconfigure(self, config: DeviceConfig, link: Link) -> None:
        await self.stop()
        was = self.config
        if (was.heartbeat, was.settings.endpoint) != (config.heartbeat, config.settings.endpoint):
            self.writer = SingleWriter(self.writer.window)
        self.config, self.link, self._pause = config, link, _FIRST_PAUSE

    @property
    def no_session_reason(self) -> Alarm:
        return Alarm.NO_LINK if self.stats.link_errors else Alarm.STARTING

    def may_write(self, at: float) -> bool:
        if self.session is None:
            return False
        return self.writer.holds(at) if self.config.heartbeat else not self.shared

    def lose(self, session: asyncio.Event, error: Exception) -> None:
        """Several scan groups may report the same loss."""
        if session is self.session:
            self.session = None
            self.writer.link_lost()
            self._note(error)
            session.set()

    def admit(
        self, heartbeat: float | None, alive: float | None, started: float, fault: str | None
    ) -> Alarm | None:
        """Judge a reading of the device's own tags: why the loops must hold, if they must."""
        if not self.stats.up:
            self.stats.up = True
            log.info("device up", device=self.name)
            self.alarms.report(ServiceAlarm.NO_LINK, None, self.name)
        running: bool | None = True
        if alive is not None:
            running = self._alive.running(alive, started, max(_ALIVE_SECONDS, 3 * self.fastest))
        if heartbeat is None:
            state = WriterState.RIVAL if self.shared else WriterState.WRITER
        else:
            self.writer.observe(heartbeat, started)
            state = self.writer.state
        self._report(state, started, fault)
        hold_reason = None if running else Alarm.PLC_STOPPED
        if state is WriterState.RIVAL:
            hold_reason = Alarm.RIVAL
        elif state is not WriterState.WRITER or running is None:
            hold_reason = Alarm.STARTING
        if hold_reason is Alarm.RIVAL or (hold_reason and self.shared):
            self._rival_seen = started
        if hold_reason is not self.hold_reason:
            self.hold_reason = hold_reason
            stopped = hold_reason.text if hold_reason is Alarm.PLC_STOPPED else None
            self.alarms.report(ServiceAlarm.PLC_STOPPED, stopped, self.name)
            if hold_reason is None:
                log.info("ready to write", device=self.name)
                # A daemon that has died is taken for a rival for up to two windows more.
                self.take_overs += self._rival_seen > self._state_inherited + 3 * self.writer.window
                self._rival_seen = -math.inf
            elif hold_reason is Alarm.PLC_STOPPED:
                log.warning("the PLC's alive counter has stopped", device=self.name)
        return hold_reason

    async def beat(self, batch: Batch, started: float) -> None:
        """Write the heartbeat of the scan that began at this monotonic time."""
        refused = await batch.write([self.writer.next_beat(batch.counts_to(0))])
        self._beat_failures.note(0, refused.get(0))
        self.writer.beat_sent(started, confirmed=not refused)

    def scanned(self, started: float) -> None:
        self.stats.scans += 1
        self.stats.duration.add(now() - started)
        self._pause = _FIRST_PAUSE

    def _report(self, state: WriterState, at: float, fault: str | None) -> None:
        rival = trouble = None
        if state is WriterState.RIVAL:
            rival = f"another daemon controls {self.name}, so this one writes nothing; stop one"
        elif state is WriterState.WRITER and self.writer.contested(at):
            rival = f"another program also writes the heartbeat of {self.name}; find and stop it"
        if problem := fault or self._beat_failures.lasting.get(0):
            trouble = (
                f"the heartbeat of {self.name} does not work ({problem}), so a second daemon "
                "would go unnoticed; run `deadtime check`"
            )
        self.alarms.report(ServiceAlarm.RIVAL, rival, self.name)
        self.alarms.report(ServiceAlarm.HEARTBEAT, trouble, self.name)

    async def _keep_connected(self) -> None:
        while True:
            try:
                await self.link.connect()
            except Exception as error:
                self._note(error)
                if isinstance(error, LoginRefused):
                    self._pause = _LOGIN_PAUSE
            else:
                self._alive = AliveCounter()
                self.session = lost = asyncio.Event()
                await lost.wait()
            await self._close()
            await asyncio.sleep(self._pause)
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)

    async def _close(self) -> None:
        try:
            await self.link.close()
        except Exception:
            log.exception("closing a link failed", device=self.name)

    def _note(self, error: Exception) -> None:
        stats = self.stats
        expected = isinstance(error, LinkError)
        text = str(error) if expected else f"internal error ({type(error).__name__}); see the log"
        if stats.up or text != stats.last_error:
            log.warning("device down", device=self.name, reason=text, exc_info=not expected)
        stats.up, stats.last_error, self.hold_reason = False, text, Alarm.NO_LINK
        stats.link_errors += 1
        self.alarms.report(ServiceAlarm.PLC_STOPPED, None, self.name)
        self.alarms.report(ServiceAlarm.NO_LINK, f"{Alarm.NO_LINK.text} ({text})", self.name)
