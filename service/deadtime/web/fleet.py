"""Views of all loops at once, made a millisecond at a time and shared between clients."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from deadtime.daemon.service import Daemon, ServedLoop
from deadtime.loop.modes import Mode
from deadtime.web.limits import TURN_SECONDS
from deadtime.web.replies import to_json

T = TypeVar("T")

_RANKING_SECONDS = 1.0
_ABNORMAL_FIRST = (Mode.HOLD, Mode.TRACK, Mode.AUTOTUNE)


async def in_turns(items: Iterable[T]) -> AsyncIterator[T]:
    """The items, with a rest whenever the caller has worked for a turn."""
    deadline = time.perf_counter() + TURN_SECONDS
    for item in items:
        yield item
        if time.perf_counter() > deadline:
            await asyncio.sleep(TURN_SECONDS)
            deadline = time.perf_counter() + TURN_SECONDS


class _Shared(Generic[T]):
    """A result that is made by one caller at a time, and serves all who waited for it."""

    def __init__(self, make: Callable[[], Awaitable[T]]) -> None:
        self._make = make
        self._lock = asyncio.Lock()
        self._begun = -math.inf
        self._result: T

    async def get(self, max_age: float) -> T:
        oldest = time.monotonic() - max_age
        async with self._lock:
            if self._begun < oldest:
                begun = time.monotonic()
                self._result = await self._make()
                self._begun = begun
            return self._result


@dataclass(frozen=True)
class _Ranking:
    groups: dict[str, list[str]]
    """Names, alarms first, under `all`, `alarm` and each mode."""
    search_text: dict[str, str]


class Fleet:
    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self._statuses = _Shared(self._encode_statuses)
        self._ranking = _Shared(self._rank)

    async def statuses(self) -> list[bytes]:
        """Pieces of one JSON object of every loop's status, none older than this call."""
        return await self._statuses.get(0)

    async def _encode_statuses(self) -> list[bytes]:
        pieces, piece, comma = [], bytearray(b"{"), b""
        async for name, loop in in_turns(self._daemon.loops.copy().items()):
            piece += b"%s%s:%s" % (comma, to_json(name), to_json(loop.status()))
            comma = b","
            if len(piece) > 2**16:
                pieces.append(bytes(piece))
                piece.clear()
        return [*pieces, bytes(piece) + b"}"]

    async def overview(self, show: str, search: str, offset: int, limit: int) -> dict[str, Any]:
        """One page of the ranking. The order may be a second old; the values are fresh."""
        ranking = await self._ranking.get(_RANKING_SECONDS)
        names = ranking.groups[show]
        if wanted := search.casefold():
            names = [name async for name in in_turns(names) if wanted in ranking.search_text[name]]
        rows = [
            _row(name, loop)
            async for name in in_turns(names[offset : offset + limit])
            if (loop := self._daemon.loops.get(name))
        ]
        counts = {group: len(members) for group, members in ranking.groups.items()}
        return {"counts": counts, "matching": len(names), "loops": rows}

    async def _rank(self) -> _Ranking:
        alarmed: dict[str, list[str]] = {mode: [] for mode in Mode}
        calm: dict[str, list[str]] = {mode: [] for mode in Mode}
        in_alarm, abnormal, normal = [], [], []
        search_text = {}
        async for name, loop in in_turns(self._daemon.loops.copy().items()):
            core = loop.core
            search_text[name] = f"{name}\n{loop.device}\n{core.settings.description}".casefold()
            if core.alarms.active:
                in_alarm.append(name)
                alarmed[core.mode].append(name)
            else:
                (abnormal if core.mode in _ABNORMAL_FIRST else normal).append(name)
                calm[core.mode].append(name)
        by_mode = {str(mode): alarmed[mode] + calm[mode] for mode in Mode}
        groups = {"all": in_alarm + abnormal + normal, "alarm": in_alarm, **by_mode}
        return _Ranking(groups, search_text)


def _row(name: str, loop: ServedLoop) -> dict[str, Any]:
    core, settings = loop.core, loop.core.settings
    return {
        "name": name,
        "device": loop.device,
        "description": settings.description,
        "mode": core.mode,
        "pv": core.pv,
        "setpoint": core.setpoint,
        "mv": core.mv,
        "unit": settings.unit,
        "mv_unit": settings.mv_label,
        "pv_range": settings.pv_range,
        "mv_range": settings.mv_range,
        "alarms": list(core.alarms.active),
        "autotune": core.autotune.state,
    }
