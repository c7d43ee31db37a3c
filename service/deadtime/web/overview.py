"""Views of all loops at once, made a millisecond at a time and shared between clients."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from typing import Any, Generic, Literal, TypeVar

from deadtime.daemon.service import Daemon
from deadtime.daemon.view import LoopView
from deadtime.loop.alarms import urgency
from deadtime.loop.modes import Mode
from deadtime.web.alarm_summary import rows_of_loop, summary
from deadtime.web.limits import TimeSlices
from deadtime.web.replies import to_json

T = TypeVar("T")

_RANKING_SECONDS = 1.0
_ABNORMAL = (Mode.HOLD, Mode.TRACK, Mode.AUTOTUNE)
# A shift's figures change slowly, and rows that keep changing places are hard to read.
_SORTING_SECONDS = 3.0

Sort = Literal[
    "auto", "at_limit", "error", "error_share", "travel", "travel_per_hour", "oscillation"
]
# Loops have different units, so they are compared by these.
_COMPARED_BY = {"error": "error_share", "travel": "travel_per_hour"}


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


class Overview:
    def __init__(self, daemon: Daemon, slices: TimeSlices) -> None:
        self._slices = slices
        self._daemon = daemon
        self._statuses = _Shared(self._encode_statuses)
        self._ranking = _Shared(self._rank)
        self._alarms = _Shared(self._list_alarms)
        self._shifts = _Shared(self._gather_shifts)

    async def loops_in_alarm(self) -> int:
        return len((await self._ranking.get(_RANKING_SECONDS))["alarm"])

    async def alarms(self, max_age: float = _RANKING_SECONDS) -> list[dict[str, Any]]:
        """Those of all loops and of the service, the most urgent first."""
        return await self._alarms.get(max_age)

    async def _list_alarms(self) -> list[dict[str, Any]]:
        of_loops = await self.alarms_of_loops()
        return summary(self._daemon.service_alarms.listed(), of_loops)

    async def alarms_of_loops(self) -> list[dict[str, Any]]:
        """A row for each alarm of each loop, before floods are joined into one row."""
        rows = []
        async for name, loop in self._slices.over(list(self._daemon.loops.items())):
            if listed := loop.listed_alarms():
                rows += rows_of_loop(name, loop.device, listed)
        return rows

    async def statuses(self) -> list[bytes]:
        """Pieces of one JSON object of every loop's status, none older than this call."""
        return await self._statuses.get(0)

    async def _encode_statuses(self) -> list[bytes]:
        pieces, piece, comma = [], bytearray(b"{"), b""
        async for name, loop in self._slices.over(list(self._daemon.loops.items())):
            piece += b"%s%s:%s" % (comma, to_json(name), to_json(loop.status()))
            comma = b","
            if len(piece) > 2**16:
                pieces.append(bytes(piece))
                piece.clear()
        return [*pieces, bytes(piece) + b"}"]

    async def page(
        self, show: str, search: str, offset: int, limit: int, sort: Sort | None = None
    ) -> dict[str, Any]:
        """One page of the ranking. The order may be a second old; the values are fresh."""
        groups = await self._ranking.get(_RANKING_SECONDS)
        names, loops = groups[show], self._daemon.loops
        if wanted := search.casefold():
            names = [
                name
                async for name in self._slices.over(names)
                if name in loops and wanted in _search_text(name, loops[name])
            ]
        if sort:
            names = _worst_first(names, await self._shifts.get(_SORTING_SECONDS), sort)
        page = names[offset : offset + limit]
        rows = [_row(name, loops[name]) async for name in self._slices.over(page) if name in loops]
        counts = {group: len(members) for group, members in groups.items()}
        return {"counts": counts, "matching": len(names), "loops": rows}

    async def _gather_shifts(self) -> dict[str, dict[str, float | None]]:
        loops = list(self._daemon.loops.items())
        return {name: loop.shift() async for name, loop in self._slices.over(loops)}

    async def _rank(self) -> dict[str, list[str]]:
        """Names, the most urgent alarms first, under `all`, `alarm` and each mode."""
        alarmed: dict[str, list[str]] = {mode: [] for mode in Mode}
        calm: dict[str, list[str]] = {mode: [] for mode in Mode}
        urgencies: dict[str, tuple[object, ...]] = {}
        abnormal: list[str] = []
        normal: list[str] = []
        async for name, loop in self._slices.over(list(self._daemon.loops.items())):
            mode, has_alarm = loop.condition()
            if has_alarm:
                urgencies[name] = urgency(loop.listed_alarms()[0])[:-1]
                alarmed[mode].append(name)
            else:
                (abnormal if mode in _ABNORMAL else normal).append(name)
                calm[mode].append(name)
        in_alarm = sorted(urgencies, key=urgencies.__getitem__)
        by_mode = {str(mode): alarmed[mode] + calm[mode] for mode in Mode}
        return {"all": in_alarm + abnormal + normal, "alarm": in_alarm, **by_mode}


def _worst_first(
    names: list[str], shifts: dict[str, dict[str, float | None]], sort: Sort
) -> list[str]:
    """Little time in auto is bad, and much of anything else. Loops without the figure come last."""
    figure, sign = _COMPARED_BY.get(sort, sort), 1 if sort == "auto" else -1

    def place(name: str) -> float:
        value = shifts[name][figure] if name in shifts else None
        return math.inf if value is None else sign * value

    return sorted(names, key=place)


def _search_text(name: str, loop: LoopView) -> str:
    return f"{name}\n{loop.device}\n{loop.settings.description}".casefold()


def _row(name: str, loop: LoopView) -> dict[str, Any]:
    shown, settings = loop.snapshot(), loop.settings
    return {
        "name": name,
        "device": loop.device,
        "description": settings.description,
        "mode": shown.mode,
        "pv": shown.values.pv,
        "setpoint": shown.values.setpoint,
        "mv": shown.values.mv,
        "unit": settings.unit,
        "mv_unit": settings.mv_label,
        "pv_range": settings.pv_range,
        "mv_range": settings.mv_range,
        "alarms": shown.alarms,
        "alarm_list": loop.listed_alarms(),
        "alarm_limits": settings.alarms.limits(),
        "marks": loop.marks(),
        "shift": loop.shift(),
        "autotune": shown.autotune,
    }
