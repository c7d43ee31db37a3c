"""How each loop has done since the shift began, from the running totals of its monitors."""

import asyncio
from collections.abc import Callable, Sequence
from datetime import datetime, time, timedelta
from typing import Any, NamedTuple

from deadtime.daemon.trend_recorder import Recorded, Recorder
from deadtime.loop.monitors.watch import Monitors
from deadtime.loop.settings import LoopSettings

# About a millisecond's work.
_LOOPS_AT_A_TIME = 200
# Seconds. A timer may be a little early, so it is set for just after the change of shift.
_JUST_AFTER = 0.01


class Totals(NamedTuple):
    """Sums over a shift. All but the first are taken only in auto."""

    seconds: float = 0.0
    in_auto: float = 0.0
    at_limit: float = 0.0
    """Seconds, like the two before it."""
    error: float = 0.0
    """The integral of the absolute error, in PV units times seconds."""
    travel: float = 0.0
    """In MV units."""
    oscillating: float = 0.0
    """Seconds."""
    amplitude: float = 0.0
    """The integral of the oscillation's amplitude, in PV units times seconds."""

    def plus(self, other: Sequence[float]) -> "Totals":
        return Totals._make(map(float.__add__, self, other))


def shift_around(unix_time: float, starts: Sequence[time]) -> tuple[float, float]:
    """When the shift began and when it ends, by local time.

    A start that summer time skips comes an hour later, and one that it repeats counts once.
    """
    today = datetime.fromtimestamp(unix_time).date()
    days = [today + timedelta(days) for days in (-1, 0, 1, 2)]
    changes = [datetime.combine(day, start).timestamp() for day in days for start in starts]
    return max(t for t in changes if t <= unix_time), min(t for t in changes if t > unix_time)


class _Tally:
    """One loop's totals, and the readings of its monitors and recorder up to which they go."""

    __slots__ = ("_mark", "_monitors", "_seconds", "loop", "recorder", "totals")

    def __init__(self, loop: Recorded, recorder: Recorder, totals: Totals) -> None:
        self.loop, self.recorder, self.totals = loop, recorder, totals
        self._set_mark()

    def present(self) -> Totals:
        error, travel, in_auto, at_limit, amplitude, _ = self._monitors.performance()
        mark, totals = self._mark, self.totals
        in_auto -= mark.seconds_in_auto
        return Totals(
            totals.seconds + self.recorder.seconds - self._seconds,
            totals.in_auto + in_auto,
            totals.at_limit + at_limit - mark.seconds_at_limit,
            totals.error + error - mark.integrated_error,
            totals.travel + travel - mark.mv_travel,
            totals.oscillating + in_auto * (amplitude > 0),
            totals.amplitude + in_auto * amplitude,
        )

    def update(self) -> None:
        self.totals = self.present()
        self._set_mark()

    def _set_mark(self) -> None:
        # After a fault, the loop has new monitors.
        self._monitors: Monitors = self.loop.core.monitors
        self._mark, self._seconds = self._monitors.performance(), self.recorder.seconds


class Shift:
    """The totals of all loops. They belong to a loop's name, and so go on through a reload."""

    def __init__(
        self, starts: Callable[[], Sequence[time]], unix_time: Callable[[], float]
    ) -> None:
        self._starts, self._unix_time = starts, unix_time
        self._since = shift_around(unix_time(), starts())[0]
        self._tallies: dict[str, _Tally] = {}
        # Of loops that are not scanned at present.
        self._absent: dict[str, Totals] = {}

    def __len__(self) -> int:
        return len(self._tallies)

    def follow(self, loops: Sequence[Recorded], recorder: Recorder) -> None:
        """These loops go on from the totals of any that had their names."""
        for loop in loops:
            before = self._tallies.get(loop.name)
            totals = before.present() if before else self._absent.pop(loop.name, Totals())
            self._tallies[loop.name] = _Tally(loop, recorder, totals)

    def release(self, recorder: Recorder) -> None:
        for name in recorder.names:
            if name in self._tallies and self._tallies[name].recorder is recorder:
                self._absent[name] = self._tallies.pop(name).present()

    def seconds_left(self) -> float:
        unix_time = self._unix_time()
        return shift_around(unix_time, self._starts())[1] - unix_time + _JUST_AFTER

    async def update(self) -> None:
        """Sample the oscillations, and begin the next shift if it is due."""
        since = shift_around(self._unix_time(), self._starts())[0]
        if since != self._since:
            self._since = since
            self.forget()
        for count, tally in enumerate(list(self._tallies.values()), 1):
            tally.update()
            if count % _LOOPS_AT_A_TIME == 0:
                await asyncio.sleep(0)

    def forget(self) -> None:
        self._absent.clear()
        for tally in self._tallies.values():
            tally.update()
            tally.totals = Totals()

    def stored(self) -> dict[str, Any]:
        own = {name: tally.totals for name, tally in self._tallies.items()}
        return {"since": self._since, "loops": self._absent | own}

    def recall(self, stored: dict[str, Any] | None) -> None:
        """Add what an earlier run had counted in this shift."""
        if stored and stored["since"] == self._since:
            for name, totals in stored["loops"].items():
                if tally := self._tallies.get(name):
                    tally.totals = tally.totals.plus(totals)
                else:
                    self._absent[name] = self._absent.get(name, Totals()).plus(totals)

    def figures(self, name: str, settings: LoopSettings) -> dict[str, float | None]:
        """The `shift` of a loop's status."""
        tally = self._tallies.get(name)
        totals = tally.present() if tally else self._absent.get(name, Totals())
        (pv_low, pv_high), (mv_low, mv_high) = settings.pv_range, settings.mv_range
        in_auto = totals.in_auto
        # The loops step before their scan is counted.
        seconds = max(totals.seconds, in_auto)
        return {
            "since": self._since,
            "seconds": round(seconds, 3),
            "auto": _share(in_auto, seconds),
            "at_limit": _share(totals.at_limit, seconds),
            "error": _ratio(totals.error, in_auto),
            "error_share": _ratio(totals.error / (pv_high - pv_low), in_auto),
            "travel": totals.travel if in_auto else None,
            "travel_per_hour": _ratio(totals.travel / (mv_high - mv_low), in_auto / 3600),
            "oscillation": _share(totals.oscillating, in_auto),
            "oscillation_amplitude": _ratio(totals.amplitude, totals.oscillating),
        }


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def _share(part: float, whole: float) -> float | None:
    """Rounded, so that the sums' last bits do not make a share of 1.0000000002."""
    return round(part / whole, 6) if whole else None
