"""A loop's recent past, in a block of fixed size that the daemon can keep through a crash.

The block is 512 doubles: a header, the last MV read back, the last MVs that the loop tried to
write, and a ring of slots. A slot is the mean PV and the mean applied MV of `stride` scans.
The layout is a stored format.
"""

import copy
import math
from collections.abc import Iterator

MEMORY_BYTES = 4096

_STRIDE, _SLOTS_WRITTEN, _AWAY, _READBACK = 0, 1, 2, 3
_TRIED, _TRIED_COUNT = 4, 4
_RING = _TRIED + _TRIED_COUNT
_SLOTS = (MEMORY_BYTES // 8 - _RING) // 2

_SMALLEST = math.ulp(0.0)

Slot = tuple[float, float]


class History:
    __slots__ = ("_cells", "_count", "_mv_sum", "_pv_sum", "_stride", "_tried_index", "_written")

    def __init__(self, memory: memoryview | None = None) -> None:
        block = memoryview(bytearray(MEMORY_BYTES)) if memory is None else memory
        self._cells = cells = block.cast("B").cast("d")
        self._count = self._tried_index = 0
        self._pv_sum = self._mv_sum = 0.0
        if 1 <= cells[_STRIDE] < 2**30 and 0 <= cells[_SLOTS_WRITTEN] < 2**53:
            self._stride, self._written = int(cells[_STRIDE]), int(cells[_SLOTS_WRITTEN])
        else:
            self._stride, self.away = 1, 0
            self.note_readback(math.nan)
            self.forget()
            self.forget_tried()

    def __deepcopy__(self, _memo: object) -> "History":
        """The copy gets a block of its own, since `copy` cannot copy a memoryview."""
        clone = copy.copy(self)
        clone.move_to(memoryview(bytearray(MEMORY_BYTES)))
        return clone

    def move_to(self, memory: memoryview) -> None:
        """Copy the history to another block, and use that from now on."""
        cells = memory.cast("B").cast("d")
        cells[:] = self._cells
        self._cells = cells

    @property
    def away(self) -> int:
        """The length, in scans, of the interruption that was under way at the last reading."""
        scans = self._cells[_AWAY]
        return int(scans) if 0 <= scans < 2**53 else 0

    @away.setter
    def away(self, scans: int) -> None:
        self._cells[_AWAY] = scans

    @property
    def readback(self) -> float:
        """The last reading of the MV tag, or NaN. Format 1 left this cell at zero."""
        return self._cells[_READBACK] or math.nan

    def note_readback(self, mv: float) -> None:
        # The smallest float is zero to any PLC, and is not taken for an unused cell.
        self._cells[_READBACK] = mv or _SMALLEST

    def note_tried(self, mv: float) -> None:
        self._tried_index = index = (self._tried_index + 1) % _TRIED_COUNT
        self._cells[_TRIED + index] = mv

    def tried(self) -> list[float]:
        """The last few writes, in no order, with NaN where there was none."""
        return list(self._cells[_TRIED:_RING])

    def forget_tried(self) -> None:
        for _ in range(_TRIED_COUNT):
            self.note_tried(math.nan)

    def add(self, pv: float, mv: float) -> None:
        """One scan: the PV at its end and the MV during it."""
        self._pv_sum += pv
        self._mv_sum += mv
        self._count = count = self._count + 1
        if count >= self._stride:
            self._push(self._pv_sum / count, self._mv_sum / count)
            self._pv_sum = self._mv_sum = 0.0
            self._count = 0

    def add_gap(self, scans: int, mv: float) -> None:
        """Scans without a reading."""
        while scans > 0:
            part = max(1, min(scans, self._stride - self._count))
            self._mv_sum += (part - 1) * mv
            self._count += part - 1
            self.add(math.nan, mv)
            scans -= part

    def forget(self) -> None:
        self._rewrite([])
        self._pv_sum = self._mv_sum = 0.0
        self._count = 0

    def cover(self, scans: float) -> None:
        """Choose the smallest stride, a power of two, at which the ring holds this many scans."""
        while self._stride * _SLOTS < scans:
            slots = self._slots()
            slots = slots[len(slots) % 2 :]
            pairs = zip(slots[::2], slots[1::2], strict=True)
            self._stride *= 2
            self._rewrite([((a[0] + b[0]) / 2, (a[1] + b[1]) / 2) for a, b in pairs])
        while self._stride > 1 and self._stride // 2 * _SLOTS >= scans:
            self._stride //= 2
            self._rewrite([slot for slot in self._slots()[-_SLOTS // 2 :] for _ in range(2)])

    def replay(self, lookback: float = math.inf) -> tuple[int, Iterator[Slot]]:
        """How many scans are known, and (pv, mv) for each of them.

        They begin with a good PV, and go back only as far as it takes to have `lookback` good ones.
        """
        runs = [(pv, mv, self._stride) for pv, mv in self._slots() if math.isfinite(mv)]
        if self._count:
            runs.append((self._pv_sum / self._count, self._mv_sum / self._count, self._count))
        good = [i for i, run in enumerate(runs) if math.isfinite(run[0])]
        wanted = int(min(len(good), lookback / self._stride + 2))
        first = good[-wanted] if good else len(runs)
        return sum(run[2] for run in runs[first:]), _unfold(runs[first:])

    def mean_mv(self, scans: float) -> float:
        """The mean applied MV over about this many of the last scans; NaN if none is known."""
        recent = self._slots()[-math.ceil(scans / self._stride) :]
        return sum(mv for _, mv in recent) / len(recent) if recent else math.nan

    def _push(self, pv: float, mv: float) -> None:
        cells = self._cells
        at = _RING + 2 * (self._written % _SLOTS)
        cells[at] = pv
        cells[at + 1] = mv
        cells[_SLOTS_WRITTEN] = self._written = self._written + 1

    def _slots(self) -> list[Slot]:
        ring = self._cells[_RING:]
        slots = list(zip(ring[::2], ring[1::2], strict=True))[: self._written]
        oldest = self._written % _SLOTS
        return slots[oldest:] + slots[:oldest]

    def _rewrite(self, slots: list[Slot]) -> None:
        self._cells[_SLOTS_WRITTEN] = self._written = 0
        self._cells[_STRIDE] = self._stride
        for pv, mv in slots:
            self._push(pv, mv)


def _unfold(runs: list[tuple[float, float, int]]) -> Iterator[Slot]:
    """Expand slots to scans. The PV is interpolated, since steps would upset the estimator."""
    for index, (pv, mv, scans) in enumerate(runs):
        before, after = runs[max(index - 1, 0)], runs[min(index + 1, len(runs) - 1)]
        distance = (before[2] + after[2]) / 2 + (scans if 0 < index < len(runs) - 1 else 0)
        slope = (after[0] - before[0]) / distance
        if not math.isfinite(slope):
            slope = 0.0
        for scan in range(scans):
            yield pv + slope * (scan - (scans - 1) / 2), mv
