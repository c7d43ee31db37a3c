"""One daemon in its process, with the workers and the disk that the simulation gives it."""

import asyncio
import sqlite3
from functools import cache

from deadtime import Loop
from deadtime.config.load import load_config
from deadtime.daemon import worker
from deadtime.daemon.environment import Environment
from deadtime.daemon.first_choice import Job
from deadtime.daemon.fits import fit_job_for
from deadtime.daemon.service import Daemon
from deadtime.errors import TuningError, UserError
from deadtime.loop.learning.lesson import Study
from deadtime.loop.scheduler import _placed
from deadtime.storage.statedir import StateDir
from plant_emulator.process import Plant
from tests.simulated.clock import Process
from tests.simulated.link import Link
from tests.simulated.plc import MODEL, START_MV, START_PV

# A write of the trend costs as much as three simulated scans, and few tests look at it.
TREND_WRITE_SECONDS = 300.0


class Host(Process):
    def __init__(self, world, name, config):
        super().__init__(asyncio.get_running_loop())
        self.world, self.name, self.config = world, name, config
        self.directory = self.daemon = None
        self.ended = self.stopping = False
        self.starting = self.spawn(self._start())

    def __repr__(self):
        return self.name

    def has(self, condition):
        return self.world.has(condition) or self.world.has(condition, self)

    def kill(self):
        if not self.ended:
            self.world.tell(f"{self} is killed")
            self.running = False
            self._end()

    async def stop(self):
        self.stopping = True

        async def stop():
            if self.starting.cancel():
                await asyncio.wait([self.starting])
            if self.daemon:
                await self.daemon.stop()
            self._end()

        await self.outcome_of(stop())

    async def outcome_of(self, coroutine):
        """Runs it in this process. Gives "done", its UserError, or None if the process ends."""
        task = self.spawn(coroutine)
        while not (task.done() or self.ended):
            await asyncio.wait([task], timeout=1.0)
        if not task.done():
            return None
        if isinstance(task.exception(), UserError):
            return task.exception()
        return task.result() or "done"

    def thread_seconds(self, executor):
        return 4.0 if executor and self.has("disk stalls") else 0.002

    async def _start(self):
        environment = Environment(
            open_link=lambda settings: Link(self, settings),
            open_state=lambda path: Disk(self, path),
            fit_workers=lambda: Workers(self),
            design_workers=lambda: Workers(self),
            learning_workers=lambda: Workers(self),
            unix_time=lambda: self.world.epoch + self.world.now(),
            trend_write_seconds=TREND_WRITE_SECONDS,
        )
        try:
            self.daemon = Daemon(load_config(self.config), environment)
            await self.daemon.start()
        except UserError as error:
            self.world.tell(f"{self} does not start: {error}")
            self._end()
        except Exception as error:
            self.world.fail(12, f"{self} fails to start: {error!r}")

    def _end(self):
        if not self.ended:
            self.ended = True
            if self.directory:
                self.directory.close()


class Disk(StateDir):
    """Real files, on a disk that can be full."""

    def __init__(self, host, path):
        super().__init__(path)
        self._host, host.directory = host, self
        self.is_ours = False

    def lock(self):
        was_ours, self.is_ours = self.is_ours, super().lock()
        if self.is_ours and not was_ours:
            self._host.world.inspector.took_directory(self._host, self.path)
        return self.is_ours

    def write(self, changes):
        if self._host.has("disk full"):
            error = sqlite3.OperationalError("database or disk is full")
            error.sqlite_errorcode = sqlite3.SQLITE_FULL
            raise error
        super().write(changes)


class Workers:
    """They take their time and can die. Each design is really made, but only once."""

    def __init__(self, host):
        self._host = host
        self._closed = asyncio.Event()

    async def run(self, job):
        world = self._host.world
        seconds = world.random.uniform(3, 9) if self._host.has("slow workers") else 0.4
        closing = asyncio.ensure_future(self._closed.wait())
        try:
            await asyncio.wait([closing], timeout=seconds)
        finally:
            closing.cancel()
        if self._closed.is_set() or self._host.has("workers die"):
            raise worker.failure("the worker process died")
        if isinstance(job, Study) or (world.real_fits and not isinstance(job, Job)):
            return job()
        if getattr(job, "func", None) is _placed:
            return _placed(lambda: _proposal(*_wanted_by(job.args[0])), *job.args[1:])
        result = _designed(job) if isinstance(job, Job) else _proposal(*_wanted_by(job))
        if isinstance(result, TuningError):
            raise result.with_traceback(None)
        return result

    async def close(self):
        self._closed.set()


@cache
def _designed(job):
    try:
        return job()
    except TuningError as error:
        return error


def _wanted_by(fit):
    """The scan that a fit is for, and whether its loop follows a flow."""
    follows_flow = callable(fit.args[0])
    record = (fit.args[0] if follows_flow else fit).args[0]
    return record.loop_scan or record.scan, follows_flow


@cache
def _proposal(scan, follows_flow):
    """A fit takes a second, so one undisturbed test of the process stands in for them all."""
    lag, delay = [*MODEL["time_constants"], 1.0], MODEL["dead_time"]
    plant = Plant([MODEL["gain"]], lag, delay, scan, pv=START_PV, mv=START_MV, noise=0.03)
    loop = Loop.from_dict({"scan": scan, "pv_range": [0, 100]}, START_MV)
    loop.start_autotune(amplitude=8, max_deviation=30)
    while loop.status()["autotune"]["state"] == "running":
        plant.step(loop.scan(plant.pv))

    class Config:
        tags = ("flow",) if follows_flow else ()

    return fit_job_for(Config, lambda: loop._core.autotune.proposal)()
