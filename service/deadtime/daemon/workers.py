"""Fits and designs run in other processes, at low priority, so that they never delay a scan."""

import asyncio
import contextlib
import os
import pickle
import signal
import sys
from asyncio.subprocess import DEVNULL, PIPE, Process
from collections.abc import Callable
from typing import TypeVar, cast

import structlog

from deadtime.daemon import worker

log = structlog.get_logger()
T = TypeVar("T")

_IDLE_SECONDS = 60.0
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OPENBLAS", "OMP", "MKL")}


class Workers:
    """Up to `size` processes, started when needed and ended when idle. Jobs wait in order."""

    def __init__(
        self, size: int, niceness: int, time_limit: float = 600.0, *, can_wait: bool = False
    ) -> None:
        """Jobs that `can_wait` get only the idle time of a core that they must share with us."""
        self._can_wait = can_wait
        self._places = asyncio.Semaphore(size)
        self._niceness = niceness
        self._time_limit = time_limit
        self._idle: dict[Process, asyncio.TimerHandle] = {}
        self._all: set[Process] = set()
        self._closed = False

    async def run(self, job: Callable[[], T]) -> T:
        """The job's result or its UserError. Any other end, a crash included, is a TuningError."""
        async with self._places:
            if self._closed:
                raise worker.failure("the daemon is stopping")
            message = pickle.dumps(job)
            try:
                process = await self._take()
            except OSError as problem:
                raise worker.failure(f"no worker process could be started ({problem})") from None
            try:
                async with asyncio.timeout(self._time_limit):
                    result, error, trace = pickle.loads(await _exchange(process, message))
            except BaseException as problem:
                self._end(process)
                if isinstance(problem, TimeoutError):
                    raise worker.failure(f"no result in {self._time_limit:g} s") from None
                if isinstance(problem, EOFError | OSError):
                    raise worker.failure("the worker process died, perhaps out of memory") from None
                raise
            timer = asyncio.get_running_loop().call_later(_IDLE_SECONDS, self._end, process)
            self._idle[process] = timer
        if trace:
            log.error("job failed", exception=trace)
        if error:
            raise error
        return cast(T, result)

    async def close(self) -> None:
        self._closed = True
        for process in list(self._all):
            self._end(process)
            await process.wait()

    async def _take(self) -> Process:
        while self._idle:
            process, timer = self._idle.popitem()
            timer.cancel()
            if process.returncode is None:
                return process
            self._end(process)
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", worker.__name__),
            stdin=PIPE,
            stdout=PIPE,
            stderr=DEVNULL,
            env=os.environ | _ONE_THREAD,
            # Out of the terminal's group, so that Ctrl-C and a hang-up reach only the daemon.
            process_group=0,
        )
        self._all = {known for known in self._all if known.returncode is None} | {process}
        with contextlib.suppress(OSError):
            niceness = os.getpriority(os.PRIO_PROCESS, 0) + self._niceness
            os.setpriority(os.PRIO_PROCESS, process.pid, niceness)
            # With niceness alone, a worker keeps the core for a time slice at each of a scan's
            # round trips. Under SCHED_IDLE it gives way at once, but starves on a busy machine.
            if self._can_wait and sys.platform == "linux" and len(os.sched_getaffinity(0)) == 1:
                os.sched_setscheduler(process.pid, os.SCHED_IDLE, os.sched_param(0))
        return process

    def _end(self, process: Process) -> None:
        if timer := self._idle.pop(process, None):
            timer.cancel()
        assert process.stdin
        process.stdin.close()
        if process.returncode is None:
            # Not Process.kill, which reaps a dead child behind asyncio's back.
            with contextlib.suppress(ProcessLookupError):
                os.kill(process.pid, signal.SIGKILL)


async def _exchange(process: Process, message: bytes) -> bytes:
    assert process.stdin
    assert process.stdout
    process.stdin.write(worker.LENGTH.pack(len(message)) + message)
    header = await process.stdout.readexactly(worker.LENGTH.size)
    return await process.stdout.readexactly(*worker.LENGTH.unpack(header))
