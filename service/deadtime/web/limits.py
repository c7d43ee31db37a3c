"""What one client may ask of a server that shares its event loop with the scans."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable
from typing import TypeVar

MAX_BODY_BYTES = 16 * 1024
MAX_HEAD_BYTES = 16 * 1024
MAX_CONNECTIONS = 256
MAX_COMMANDS_IN_PROGRESS = 128

CLIENT_SECONDS = 10.0
"""How long a client may take to send a whole request, or leave an answer unread."""

SLICE_SECONDS = 0.001
"""The web server works for this long at a time, and then rests as long so that scans can run."""

CROWD = 4
"""With more requests than this waiting or in progress, reads are counted."""

READS_PER_SECOND = 100
READ_BURST = 300

_MAX_ADDRESSES = 4096
# A slice grows to this share of the CPU time that other work took during the rest before it.
_LEAST_SHARE = 0.1
_LONGEST_SLICE_SECONDS = 0.02

T = TypeVar("T")


class TimeSlices:
    """Lets the requests in progress go on one at a time, with a rest before each."""

    def __init__(self) -> None:
        self._lock = asyncio.Lock()

    async def wait(self) -> float:
        """Rest, and give the seconds for which the caller may then work."""
        async with self._lock:
            before = time.thread_time()
            await asyncio.sleep(SLICE_SECONDS)
            others = time.thread_time() - before
        # In an overloaded daemon slices are rare, and a long answer must still come to an end.
        return min(max(SLICE_SECONDS, _LEAST_SHARE * others), _LONGEST_SLICE_SECONDS)

    async def over(self, items: Iterable[T]) -> AsyncIterator[T]:
        """The items, with a wait whenever the caller has worked for a time slice."""
        deadline = time.perf_counter() + SLICE_SECONDS
        for item in items:
            yield item
            if time.perf_counter() > deadline:
                seconds = await self.wait()
                deadline = time.perf_counter() + seconds


class ReadAllowance:
    """A token bucket for each client address."""

    def __init__(self) -> None:
        self._buckets: dict[str, tuple[float, float]] = {}

    def take(self, address: str) -> bool:
        now = time.monotonic()
        left, then = self._buckets.pop(address, (READ_BURST, now))
        left = min(READ_BURST, left + (now - then) * READS_PER_SECOND)
        if len(self._buckets) >= _MAX_ADDRESSES:
            del self._buckets[next(iter(self._buckets))]
        allowed = left >= 1
        self._buckets[address] = (left - allowed, now)
        return allowed
