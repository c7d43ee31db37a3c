"""Stored state as the event loop sees it. A disk in trouble raises an alarm and delays nothing.

What cannot be written waits in bounded queues, and is written when the disk takes it again.
"""

import asyncio
import contextlib
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Collection
from functools import partial
from itertools import islice
from typing import TypeVar

import structlog

from deadtime.errors import UserError
from deadtime.storage import journal, recent
from deadtime.storage.database import UnusableFile
from deadtime.storage.disk_thread import DiskThread
from deadtime.storage.recent import Slot
from deadtime.storage.records import AuditEntry, Changes, Event, StoredAlarms, StoredLoop, Trace
from deadtime.storage.statedir import TROUBLE, Contents, StateDir

log = structlog.get_logger()
T = TypeVar("T")

# How long a command waits for the disk before it is answered all the same.
STALL_SECONDS = 1.5
_RETRY_SECONDS = 0.5
_LOAD_SECONDS = 15.0
_NO_CHANGES = Changes((), (), (), None)


class UnreadableError(UserError):
    """A read has failed, and no alarm says so."""


class Store:
    """`found` is called with what is on the disk, if that only becomes readable later.

    `alarm` is called with the text of a trouble, or None when it is over, and with its source.
    """

    def __init__(
        self,
        directory: StateDir,
        alarm: Callable[[str | None, str], None],
        found: Callable[[Contents], Awaitable[None]],
    ) -> None:
        self._directory = directory
        self._alarm = alarm
        self._found = found
        self._thread = DiskThread()
        self._task: asyncio.Task[None] | None = None
        self._wake = asyncio.Event()
        # `_troubled` means that the alarm is up, and `_stalled` that a job of the thread hangs.
        self._loaded = self._elsewhere = self._troubled = self._stalled = False
        self._loops: dict[str, StoredLoop] = {}
        self._alarms: dict[str, StoredAlarms] = {}
        self._audit: deque[AuditEntry] = deque(maxlen=10_000)
        self._events: deque[Event] = deque(maxlen=50_000)
        self._traces: deque[Trace] = deque(maxlen=10)
        self._configured: Collection[str] | None = None
        # The loops that need a place in the mapped file, while it cannot give them one.
        self._unmapped: Collection[str] | None = None
        # One future for all who wait on what is queued, and one for the write under way.
        self._queued: asyncio.Future[None] | None = None
        self._writing: asyncio.Future[None] | None = None
        self._under_way = _NO_CHANGES

    @property
    def is_ours(self) -> bool:
        """Whether this daemon has the directory, and has found nothing that must stay untouched."""
        return self._loaded

    @property
    def is_in_use_elsewhere(self) -> bool:
        return self._elsewhere

    async def load(self) -> Contents:
        """What is stored; nothing, and an alarm, if it cannot be read."""
        try:
            async with asyncio.timeout(_LOAD_SECONDS):
                contents = await self._in_thread(self._directory.load)
        except TROUBLE as problem:
            self._report(problem)
            return Contents()
        self._elsewhere = contents.in_use_elsewhere
        self._loaded = not self._elsewhere
        if self._elsewhere:
            self._report("another daemon uses it", "stop one, or give each its own state_dir")
        return contents

    def start(self) -> None:
        self._task = asyncio.create_task(self._work(), name="storage")

    async def slots(self, names: Collection[str]) -> dict[str, Slot]:
        """The loops' places in the mapped file, or else copies of them, or else none."""
        if not (self._loaded or self._elsewhere):
            return {}
        try:
            async with asyncio.timeout(STALL_SECONDS if self._stalled else _LOAD_SECONDS):
                try:
                    if self._loaded:
                        self._unmapped = names
                        slots = await self._in_thread(partial(self._directory.slots, names))
                        self._unmapped = None
                        self._alarm(None, recent.FILE_NAME)
                        return slots
                except TROUBLE as problem:
                    text = f"{self._explain(problem)}. After a restart, loops will be in manual"
                    self._alarm(text, recent.FILE_NAME)
                return await self._in_thread(partial(self._directory.copied_slots, names))
        except TimeoutError:
            return {}

    def put(self, item: StoredLoop | StoredAlarms | AuditEntry | Event | Trace) -> None:
        """Queue it for the next write. This never waits."""
        if isinstance(item, StoredLoop):
            self._loops[item.name] = item
        elif isinstance(item, StoredAlarms):
            self._alarms[item.source] = item
        elif isinstance(item, AuditEntry):
            self._audit.append(item)
        elif isinstance(item, Event):
            self._events.append(item)
        else:
            self._traces.append(item)
        self._want_write()

    def set_configured(self, names: Collection[str]) -> None:
        """Any other stored loop has been removed from the config."""
        self._configured = names
        self._want_write()

    def written(self) -> "asyncio.Future[None] | None":
        """Done when all that was put is on the disk, or the alarm is up. None if that is now."""
        return None if self._troubled else self._queued or self._writing

    async def durable(self) -> None:
        """Wait for `written`, but not for ever."""
        if written := self.written():
            await asyncio.wait([written], timeout=2 * STALL_SECONDS)

    async def audit(self, query: journal.Query) -> list[AuditEntry]:
        """Newest first, whether or not the entries have reached the disk."""
        await self.durable()
        waiting = [*self._under_way.audit, *self._audit][::-1]
        stored = await self._read(partial(self._directory.audit, query))
        # The write that was under way may have gone through in the meantime.
        newest = {entry[:4] for entry in stored}
        loop, limit, since, until = query
        wanted = (e for e in waiting if loop in (None, e.loop) and since < e.time <= until)
        fresh = (e for e in wanted if e[:4] not in newest)
        return [*islice(fresh, limit), *stored][:limit]

    async def events(self, query: journal.Query) -> list[tuple[Event, int]]:
        """As `journal.select` gives them, whether or not they have reached the disk."""
        await self.durable()
        waiting = [*self._under_way.events, *self._events][::-1]
        stored = await self._read(partial(self._directory.events, query))
        newest = {event for event, _ in stored}
        fresh = islice((e for e in waiting if query.matches(e) and e not in newest), query.limit)
        others = Counter((e.follows, e.device, e.code) for e in waiting if query.loop is None)
        return [*((e, others[e.time, e.device, e.code]) for e in fresh), *stored][: query.limit]

    async def close(self) -> None:
        if self._task:
            await self.durable()
            self._task.cancel()
            await asyncio.wait([self._task])
        closed = self._in_thread(self._directory.close)
        self._thread.shutdown()
        await asyncio.wait([closed], timeout=0.1 if self._stalled else STALL_SECONDS)

    @property
    def _must_retry(self) -> bool:
        return self._troubled or self._unmapped is not None

    async def _read(self, job: Callable[[], list[T]]) -> list[T]:
        """Nothing while the disk's alarm is up. Any other failure raises UnreadableError."""
        if self._loaded and not self._stalled:
            try:
                async with asyncio.timeout(2 * STALL_SECONDS):
                    return await self._in_thread(job)
            except (*TROUBLE, ValueError) as problem:
                if not self._troubled:
                    cause = str(problem) or "the disk does not answer"
                    raise UnreadableError(
                        f"the database in {self._directory.path} cannot be read ({cause}); "
                        "try again, and check the disk if it goes on"
                    ) from None
        return []

    def _want_write(self) -> None:
        self._queued = self._queued or asyncio.get_running_loop().create_future()
        if not self._troubled:
            self._wake.set()

    async def _work(self) -> None:
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_RETRY_SECONDS if self._must_retry else None):
                    await self._wake.wait()
            self._wake.clear()
            try:
                if await self._load_if_needed():
                    await self._write()
                    await self._map_if_needed()
            except Exception as problem:
                if not isinstance(problem, (*TROUBLE, UserError)) and not self._troubled:
                    log.exception("storage failed")
                self._loaded &= not isinstance(problem, UnusableFile)
                self._report(problem)

    async def _load_if_needed(self) -> bool:
        directory = self._directory
        if self._loaded and await self._watched(directory.is_as_loaded):
            return True
        self._loaded = False
        if self._elsewhere and not await self._watched(directory.lock):
            return False
        await self._watched(directory.disconnect)
        try:
            contents = await self._watched(directory.load)
        except UnusableFile:
            if self._elsewhere:
                self._elsewhere = False
                await self._found(Contents())
            raise
        self._elsewhere = contents.in_use_elsewhere
        if self._elsewhere:
            self._report("another daemon uses it", "stop one, or give each its own state_dir")
            return False
        self._loaded = True
        try:
            await self._found(contents)
        except Exception:
            # Nothing may be written over what has not been taken in.
            self._loaded = False
            raise
        return True

    async def _map_if_needed(self) -> None:
        if self._unmapped is not None:
            with contextlib.suppress(*TROUBLE):
                await self._watched(partial(self._directory.slots, self._unmapped))
                await self._found(Contents())

    async def _write(self) -> None:
        loops, self._loops = self._loops, {}
        alarms, self._alarms = self._alarms, {}
        configured, self._configured = self._configured, None
        audit, traces, events = list(self._audit), list(self._traces), list(self._events)
        for queue in (self._audit, self._traces, self._events):
            queue.clear()
        changes = Changes([*loops.values()], audit, traces, configured, events, [*alarms.values()])
        self._writing, self._queued, self._under_way = self._queued, None, changes
        try:
            await self._watched(partial(self._directory.write, changes))
        except Exception:
            self._loops, self._alarms = loops | self._loops, alarms | self._alarms
            self._configured = self._configured or configured
            self._audit = deque([*audit, *self._audit], self._audit.maxlen)
            self._traces = deque([*traces, *self._traces], self._traces.maxlen)
            self._events = deque([*events, *self._events], self._events.maxlen)
            raise
        else:
            self._troubled = False
            self._alarm(None, "")
            if self._queued:
                self._wake.set()
        finally:
            _finish(self._writing)
            self._writing, self._under_way = None, _NO_CHANGES

    async def _watched(self, job: Callable[[], T]) -> T:
        """Run a job in the thread, and raise the alarm if it takes too long."""
        done = self._in_thread(job)
        try:
            await asyncio.wait([done], timeout=STALL_SECONDS)
            if not done.done():
                self._stalled = True
                self._report(TimeoutError())
            return await done
        finally:
            self._stalled = not done.done() or done.cancelled()
            done.cancel()

    def _report(self, problem: Exception | str, remedy: str | None = None) -> None:
        text = f"{self._explain(problem, remedy)}. Control goes on, but changes are not stored"
        self._alarm(text, "")
        self._troubled = True
        _finish(self._writing)
        _finish(self._queued)
        self._queued = None

    def _explain(self, problem: Exception | str, remedy: str | None = None) -> str:
        if isinstance(problem, UnusableFile):
            return str(problem)
        if isinstance(problem, UserError):
            return f"the stored state cannot be put in use: {problem}"
        cause = getattr(problem, "strerror", None) or str(problem) or "the disk does not answer"
        remedy = remedy or "check the disk's space and the directory's permissions"
        return f"state cannot be stored in {self._directory.path}: {cause}; {remedy}"

    def _in_thread(self, job: Callable[[], T]) -> "asyncio.Future[T]":
        return asyncio.get_running_loop().run_in_executor(self._thread, job)


def _finish(future: "asyncio.Future[None] | None") -> None:
    if future and not future.done():
        future.set_result(None)
