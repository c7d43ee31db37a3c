"""The daemon: starts, reloads and stops the loops of a config, and takes commands for them."""

import asyncio
import math
from collections.abc import Iterable, Mapping
from enum import Enum, auto
from functools import partial
from typing import Any

import structlog

from deadtime.config.load import load_config
from deadtime.config.tables import Config
from deadtime.daemon import commands
from deadtime.daemon.alarms import ServiceAlarm, ServiceAlarms
from deadtime.daemon.device_watch import watch_devices
from deadtime.daemon.environment import Environment
from deadtime.daemon.journal import Journal
from deadtime.daemon.loader import Loader
from deadtime.daemon.previews import Previews
from deadtime.daemon.scanner import Scanner
from deadtime.daemon.services import Services
from deadtime.daemon.shift import Shift
from deadtime.daemon.stats import DeviceStats
from deadtime.daemon.studies import Studies
from deadtime.daemon.trend import Trends
from deadtime.daemon.view import LoopView
from deadtime.errors import CommandError, UserError
from deadtime.storage.journal import Query
from deadtime.storage.records import AuditEntry, Event, StoredAlarms
from deadtime.storage.statedir import Contents
from deadtime.storage.store import Store
from deadtime.storage.trend_file import TrendFile
from deadtime.storage.trend_rows import Rows

log = structlog.get_logger()

_READ_ONLY_AT_START = ("listen", "state_dir", "tls_certificate", "tls_key")


class _Phase(Enum):
    STARTING = auto()
    RUNNING = auto()
    STOPPING = auto()
    STOPPED = auto()


class Daemon:
    def __init__(self, config: Config, environment: Environment | None = None) -> None:
        self.config = config
        self._started_with = config.service
        self._environment = environment = environment or Environment()
        self._alarms = ServiceAlarms(environment.unix_time, self._note)
        directory, alarm = (
            config.service.state_dir,
            partial(self._alarms.report, ServiceAlarm.STORAGE),
        )
        self._store = Store(environment.open_state(directory), alarm, self._adopt)
        shift = Shift(lambda: self.config.service.shifts, environment.unix_time)
        self._trends = Trends(TrendFile(directory), self._store, shift, environment, alarm)
        self._fits, self._designs = environment.fit_workers(), environment.design_workers()
        self._studies = Studies(environment.learning_workers())
        self.previews = Previews(environment.preview_workers())
        services = Services(
            self._store,
            self._fits,
            self._studies,
            self._alarms,
            Journal(self._store, environment.unix_time),
            self._trends.memory,
            shift,
            environment.unix_time,
            has_engineer=lambda: self.config.service.has_engineer,
        )
        self._scanner = Scanner(services, environment.open_link)
        self._loader = Loader(self._scanner, services, self._designs)
        self._phase = _Phase.STARTING
        self._built = asyncio.Event()
        self._changing = asyncio.Lock()
        self._watch: asyncio.Task[None] | None = None
        self._reloading: asyncio.Task[None] | None = None

    @property
    def loops(self) -> Mapping[str, LoopView]:
        return self._scanner.loops

    @property
    def devices(self) -> dict[str, DeviceStats]:
        return {name: device.stats for name, device in self._scanner.devices.items()}

    @property
    def alive(self) -> bool:
        """Every scan task keeps its deadlines, whether or not its device answers."""
        stopping = self._phase in (_Phase.STOPPING, _Phase.STOPPED)
        return stopping or all(group.alive for group in self._scanner.groups.values())

    @property
    def ready(self) -> bool:
        groups = self._scanner.groups.values()
        return self._phase is _Phase.RUNNING and all(group.ready for group in groups)

    @property
    def alarms(self) -> dict[str, str]:
        return self._alarms.active()

    @property
    def service_alarms(self) -> ServiceAlarms:
        """For listing, acknowledging and shelving them."""
        return self._alarms

    async def start(self) -> None:
        """Returns once the loops are built, without waiting for a device. Raises ConfigError."""
        self._trends.memory.restart()
        try:
            await self._loader.start(self.config, self._built)
        except BaseException:
            await self.stop()
            raise
        self._store.start()
        self._trends.start()
        self._watch = asyncio.create_task(watch_devices(self._scanner, self._alarms))
        self._phase = _Phase.RUNNING
        self._log_warnings(self.loops)
        log.info("started", loops=len(self.loops), devices=len(self._scanner.devices))

    async def stop(self) -> None:
        if self._phase in (_Phase.STOPPING, _Phase.STOPPED):
            return
        self._phase, self._alarms.stopping = _Phase.STOPPING, True
        self._built.set()
        for task in (self._watch, self._reloading):
            if task:
                task.cancel()
        # First, so that whoever waits for a design gives up.
        await self._designs.close()
        async with self._changing:
            await self._scanner.stop()
        await self._fits.close()
        await self._studies.close()
        await self.previews.close()
        self._phase = _Phase.STOPPED
        await self._trends.close()
        await self._store.close()

    async def reload(self) -> None:
        """Read the config file again. A bad one raises UserError and changes nothing."""
        async with self._changing:
            if self._phase is not _Phase.RUNNING:
                raise CommandError("the daemon is not running")
            self._reloading = asyncio.create_task(self._reload())
            await asyncio.wait([self._reloading])
            if self._reloading.cancelled():
                raise CommandError("the daemon is stopping")
            if error := self._reloading.exception():
                text = "an internal error cut the reload short (the log has it); restart the daemon"
                if isinstance(error, UserError):
                    first = str(error).partition("\n")[0]
                    text = f"the config was not reloaded, and the old one stays in use: {first}"
                self._alarms.report(ServiceAlarm.RELOAD, text)
                raise error

    async def submit(self, loop: str, request: commands.Request, who: str) -> None:
        """Returns once the loop has taken the command and it is stored. Raises CommandError."""
        if not commands.needs_device(request):
            await self._built.wait()
        elif self._phase is not _Phase.RUNNING:
            raise CommandError("the daemon is starting or stopping; try again in a moment")
        if self._phase is _Phase.STOPPED:
            raise CommandError("the daemon has stopped; send the command when it runs again")
        await commands.deliver(self._scanner, self._designs, loop, request, who)
        await self._store.durable()

    async def stored(self) -> None:
        """Wait until every change so far is on the disk, or the disk's alarm is up."""
        await self._store.durable()

    async def trend(self, loop: str, since: float = -math.inf, until: float = math.inf) -> Rows:
        """The rows that have a scan between these Unix times."""
        return await self._trends.read(loop, since, until)

    async def audit(
        self, loop: str | None, limit: int, since: float = -math.inf, until: float = math.inf
    ) -> list[dict[str, Any]]:
        query = Query(loop, limit, since, until)
        return [entry._asdict() for entry in await self._store.audit(query)]

    async def events(self, query: Query) -> list[dict[str, Any]]:
        return [
            {key: value for key, value in event._asdict().items() if key != "follows"}
            | {"other_loops": others}
            for event, others in await self._store.events(query)
        ]

    def _note(self, record: Event | AuditEntry | StoredAlarms) -> None:
        self._store.put(record)

    async def _reload(self) -> None:
        config = await asyncio.to_thread(_read_config, self.config)
        reloaded = await self._loader.reload(config)
        self.config = config
        started, wanted = self._started_with, config.service
        edited = [k for k in _READ_ONLY_AT_START if getattr(started, k) != getattr(wanted, k)]
        text = f"service.{', '.join(edited)} changed, which takes a restart; restart the daemon"
        self._alarms.report(ServiceAlarm.RELOAD, text if edited else None)
        counts = {kind: len(names) for kind, names in reloaded._asdict().items()}
        time = self._environment.unix_time()
        self._store.put(AuditEntry(time, "config", None, "reload", None, counts))
        self._log_warnings([*reloaded.added, *reloaded.changed])
        log.info("reloaded", **counts)

    async def _adopt(self, contents: Contents) -> None:
        async with self._changing:
            if self._phase is _Phase.RUNNING:
                await self._loader.adopt(self.config, contents)
            elif contents.loops:
                # The store would otherwise write our state over what has not been taken in.
                raise CommandError("the daemon is stopping")

    def _log_warnings(self, loops: Iterable[str]) -> None:
        for warning in self.config.warnings:
            log.warning("config", detail=warning)
        for name in loops:
            tuning = self._scanner.loops[name].core.tuning
            for warning in tuning.warnings if tuning else ():
                log.warning("tuning", loop=name, detail=warning)


def _read_config(present: Config) -> Config:
    config = load_config(present.path)
    config.service.credentials()
    return config
