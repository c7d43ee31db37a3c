"""Where each signal of a scan group's loops is, in the batch that reads and writes them all."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import repeat
from operator import itemgetter
from typing import Any

from deadtime.config.tables import DeviceConfig
from deadtime.daemon.cascades import MEASURED
from deadtime.daemon.hmi import INPUT_ROLES
from deadtime.daemon.running_loop import RunningLoop
from deadtime.daemon.status_tags import StatusTags
from deadtime.fieldbus.link import Batch, Link
from deadtime.fieldbus.tags import Tag

# The optional arguments of LoopCore.read, in its order.
_OPTIONAL = ("applied_mv", "permit", "disturbance", "flow")
_Column = Callable[[list[Any]], Iterable[Any]]


class Layout:
    """Reads are all PVs, all MVs, then the rest. Writes are all MVs, then the status tags.

    `loops` has those with an MV tag first, and then the outer loops of cascades.
    """

    def __init__(self, loops: Sequence[RunningLoop], device: DeviceConfig) -> None:
        self.loops = loops
        self.device = device
        self._reads: list[Tag] = []
        self._owners: list[tuple[RunningLoop | None, str]] = []
        self.wired = [loop for loop in loops if not loop.config.output_to]
        """The loops that have an MV tag."""
        for role in ("pv", "mv"):
            for loop in self.wired:
                self._add(loop, role)
        self.inners = [loop for loop in loops if loop.config.driven_by]
        self._columns = [self._column(role) for role in _OPTIONAL]
        self.hmi_places = [
            {role: self._add(loop, role) for role in INPUT_ROLES if role in loop.config.tags}
            or None
            for loop in loops
        ]
        self.outers = {
            loop: {role: self._add(loop, role) for role in MEASURED if role in loop.config.tags}
            | (places or {})
            for loop, places in zip(loops, self.hmi_places, strict=True)
            if loop.config.output_to
        }
        self.heartbeat = self._add_of_device("heartbeat", device.heartbeat)
        self.plc_alive = self._add_of_device("plc_alive", device.plc_alive)
        self.statuses = StatusTags(loops)
        self._faults: dict[int, str] = {}
        # A layout that replaces another must clear what that one reported.
        self._faulty = [loop for loop in loops if loop.has_scanned]

    async def plan(self, link: Link) -> tuple[Batch, Batch | None]:
        """The batch of the loops, and that of the heartbeat, which is written after it."""
        writes = [loop.config.tags["mv"] for loop in self.wired]
        writes += [loop.config.tags[role] for loop, role in self.statuses.tags]
        batch = await link.plan(self._reads, writes)
        heartbeat = self.device.heartbeat
        beat = await link.plan([], [heartbeat]) if heartbeat else None
        for index, loop in enumerate(self.wired):
            loop.set_resolution(batch.resolution(index))
        return batch, beat

    def rows(self, values: list[float]) -> Iterator[tuple[Any, ...]]:
        """Each loop with an MV tag, the places of its HMI tags, and the arguments of its `read`."""
        padded = [*values, None]
        columns = (column(padded) for column in self._columns)
        mvs = values[len(self.wired) :]
        return zip(self.wired, self.hmi_places, values, mvs, *columns, strict=False)

    def share_faults(self, faults: dict[int, str]) -> None:
        """Tell each loop which of its tags are bad, when that has changed."""
        if faults == self._faults and (faults or not self._faulty):
            return
        self._faults = dict(faults)
        by_loop: dict[RunningLoop, dict[str, str]] = {}
        for place, reason in faults.items():
            loop, role = self._owners[place]
            if loop:
                by_loop.setdefault(loop, {})[role] = f"{self._reads[place]}: {reason}"
        for loop in dict.fromkeys([*self._faulty, *by_loop]):
            if not loop.retired:
                loop.explain(by_loop.get(loop, {}))
        self._faulty = list(by_loop)

    def _add(self, loop: RunningLoop, role: str) -> int:
        self._reads.append(loop.config.tags[role])
        self._owners.append((loop, role))
        return len(self._reads) - 1

    def _add_of_device(self, role: str, tag: Tag | None) -> int | None:
        if tag is None:
            return None
        self._reads.append(tag)
        self._owners.append((None, role))
        return len(self._reads) - 1

    def _column(self, role: str) -> _Column:
        absent = -1
        places = [
            self._add(loop, role) if role in loop.config.tags else absent for loop in self.wired
        ]
        if all(place == absent for place in places):
            return lambda _values: repeat(None)
        # One place too many, since an itemgetter of a single place gives no tuple.
        return itemgetter(*places, absent)
