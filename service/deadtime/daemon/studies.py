"""The queue in which the fits of learning loops wait for their worker."""

import asyncio
from collections import deque
from collections.abc import Callable

from deadtime.daemon.environment import Runner
from deadtime.errors import TuningError
from deadtime.loop.learning.lesson import Lesson, Study

MOST_WAITING = 1024
_BUSY = TuningError(
    "busy", f"{MOST_WAITING} loops were already waiting for a fit", "the next move is fitted"
)

Finish = Callable[[Study, Lesson | TuningError], None]


class Studies:
    """One task works through it, so a burst costs a scan no more than an append for each loop."""

    def __init__(self, worker: Runner) -> None:
        self._worker = worker
        self._waiting: deque[tuple[Study, Callable[[Study], bool], Finish]] = deque()
        self._task: asyncio.Task[None] | None = None

    def add(self, job: Study, is_wanted: Callable[[Study], bool], finish: Finish) -> None:
        if len(self._waiting) >= MOST_WAITING:
            finish(job, _BUSY)
            return
        self._waiting.append((job, is_wanted, finish))
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._work())

    async def close(self) -> None:
        self._waiting.clear()
        if self._task:
            self._task.cancel()
        await self._worker.close()

    async def _work(self) -> None:
        while self._waiting:
            job, is_wanted, finish = self._waiting.popleft()
            if is_wanted(job):
                try:
                    finish(job, await self._worker.run(job))
                except TuningError as error:
                    finish(job, error)
