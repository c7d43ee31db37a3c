"""Stores the trends and the shift's totals, and reads them back. No scan waits for any of it."""

import asyncio
import contextlib
import math
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import TypeVar

import numpy as np
import structlog

from deadtime.daemon.environment import Environment, now
from deadtime.daemon.shift import Shift
from deadtime.daemon.trend_memory import TrendMemory
from deadtime.storage.database import UnusableFile
from deadtime.storage.disk_thread import DiskThread
from deadtime.storage.statedir import TROUBLE
from deadtime.storage.store import Store
from deadtime.storage.trend_file import FILE_NAME, Found, TrendFile
from deadtime.storage.trend_rows import Rows, joined
from deadtime.storage.trend_stretches import corrections

log = structlog.get_logger()
T = TypeVar("T")

STALL_SECONDS = 15.0
_RETRY_SECONDS = 1.0
_LAST_WRITE_SECONDS = 2.0
# How often old rows are merged or dropped.
_AGEING_SECONDS = 60.0
_BATCHES_AT_ONCE = 6
# The shift's totals are written whole, so one write is left out for each so many loops.
_TOTALS_A_WRITE = 200


class Trends:
    """`alarm` is called with the text of a trouble, or None when it is over, and its source."""

    def __init__(
        self,
        file: TrendFile,
        store: Store,
        shift: Shift,
        environment: Environment,
        alarm: Callable[[str | None, str], None],
    ) -> None:
        self.memory = TrendMemory(environment.unix_time)
        self._write_seconds = environment.trend_write_seconds
        self._file, self._store, self._shift, self._alarm = file, store, shift, alarm
        self._thread = DiskThread()
        self._one_job = asyncio.Lock()
        self._tasks: list[asyncio.Task[None]] = []
        self._wake = asyncio.Event()
        self._stalled = asyncio.Event()
        self._troubled = self._has_shift = self._stood_by = False
        self._writes = 0
        self._ageing_due = 0.0

    def start(self) -> None:
        self._wake.set()
        self._tasks = [
            asyncio.create_task(work(), name="trend") for work in (self._tick, self._work)
        ]

    async def close(self) -> None:
        """After the last scan."""
        for task in self._tasks:
            task.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks)
            await self._shift.update()
            self.memory.end_batch()
            self._writes = 0
            try:
                async with asyncio.timeout(_LAST_WRITE_SECONDS):
                    await self._write()
            except TROUBLE as problem:
                self._report(problem)
        self._thread.shutdown()

    async def read(self, name: str, since: float = -math.inf, until: float = math.inf) -> Rows:
        """The rows that have a scan in this time. Only the newest, if the disk's alarm is up."""
        live = self.memory.is_live(since)
        parts, stretches = self.memory.parts(name, live=live), self.memory.stretches()
        if live:
            return _assembled(Found(parts, {}), since, until)
        found = Found([], corrections(stretches))
        if self._store.is_ours and not self._stalled.is_set():
            job = partial(self._file.read, name, since, until, stretches)
            found = await self._unless_stalled(job) or found
        found.parts.extend(parts)
        return await asyncio.to_thread(_assembled, found, since, until)

    async def _tick(self) -> None:
        """Goes on while the disk hangs, so that memory stays bounded and shifts change."""
        while True:
            await asyncio.sleep(min(self._write_seconds, self._shift.seconds_left()))
            await self._shift.update()
            self.memory.end_batch()
            if self.memory.waiting:
                self._wake.set()

    async def _work(self) -> None:
        while True:
            must_retry = self._troubled or not self._store.is_ours
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_RETRY_SECONDS if must_retry else None):
                    await self._wake.wait()
            self._wake.clear()
            try:
                # First, since on a full disk this is what makes room.
                await self._age()
                await self._write()
            except Exception as problem:
                if not (isinstance(problem, TROUBLE) or self._troubled):
                    log.exception("storing the trend failed")
                self._report(problem)

    async def _write(self) -> None:
        memory = self.memory
        if not self._store.is_ours:
            # The store's own alarm says why.
            self._stood_by |= self._store.is_in_use_elsewhere
            return
        if self._stood_by:
            # The daemon that had the directory has recorded that time.
            self._stood_by = False
            memory.restart()
            self._shift.forget()
        if not self._has_shift:
            self._shift.recall(await self._watched(self._file.shift))
            self._has_shift = True
        while batches := list(islice(memory.waiting, _BATCHES_AT_ONCE)):
            is_due = self._writes % (1 + len(self._shift) // _TOTALS_A_WRITE) == 0
            totals = self._shift.stored() if is_due else None
            await self._watched(partial(self._file.write, batches, totals))
            memory.mark_stored(batches)
            self._writes += 1
            self._troubled = False
            self._alarm(None, FILE_NAME)

    async def _age(self) -> None:
        """Merge or drop old rows. It stops in time for the next write, and goes on after that."""
        running, ends = self.memory.running, now() + self._write_seconds / 2
        while self._store.is_ours and self._ageing_due <= running and now() < ends:
            if not await self._watched(partial(self._file.age, running)):
                self._ageing_due = running + _AGEING_SECONDS

    async def _unless_stalled(self, job: Callable[[], T]) -> T | None:
        """None if the disk is in trouble, of which the alarm then tells."""
        reading = asyncio.ensure_future(self._watched(job))
        stalled = asyncio.ensure_future(self._stalled.wait())
        try:
            await asyncio.wait([reading, stalled], return_when=asyncio.FIRST_COMPLETED)
            return reading.result() if reading.done() else None
        except TROUBLE as problem:
            self._report(problem)
            return None
        finally:
            reading.cancel()
            stalled.cancel()

    async def _watched(self, job: Callable[[], T]) -> T:
        async with self._one_job:
            done = asyncio.get_running_loop().run_in_executor(self._thread, job)
            try:
                await asyncio.wait([done], timeout=STALL_SECONDS)
                if not done.done():
                    self._stalled.set()
                    self._report(TimeoutError())
                return await done
            finally:
                if done.done() and not done.cancelled():
                    self._stalled.clear()
                done.cancel()

    def _report(self, problem: Exception) -> None:
        text = str(problem)
        if not isinstance(problem, UnusableFile):
            cause = getattr(problem, "strerror", None) or text or "the disk does not answer"
            text = f"{self._file.path} cannot be used: {cause}; check the disk's space and rights"
        self._troubled = True
        self._alarm(f"{text}. Control goes on, but the trend is not stored", FILE_NAME)


def _assembled(found: Found, since: float, until: float) -> Rows:
    """The rows in order of time. One that is both in memory and on the disk is given once."""
    rows = joined([part.moved(found.corrections.get(key, 0)) for key, part in found.parts])
    # The API gives milliseconds, and a client asks for what is after a time that it was given.
    rows.stamps[:, :2] = rows.stamps[:, :2].round(3)
    rows = rows.take((rows.time > since) & (rows.first <= until))
    return rows.take(np.unique(rows.time, return_index=True)[1])
