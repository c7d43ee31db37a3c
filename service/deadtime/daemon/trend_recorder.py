"""Makes the rows of a trend from the scans of one group."""

import struct
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from deadtime.control.model import Floats
from deadtime.loop.core import LoopCore
from deadtime.loop.readback import Verdict
from deadtime.storage.trend_rows import (
    LASTS,
    MAXIMA,
    MINIMA,
    MV_MEAN,
    NO_ROWS,
    SERIES,
    SHORTEST_GAP,
    Piece,
    Rows,
)

_FOREIGN = Verdict.FOREIGN
_PV, _PREDICTION, _MV_MIN, _MV_MAX = map(SERIES.index, ("pv", "prediction", "mv_min", "mv_max"))


class Recorded(Protocol):
    name: str
    core: LoopCore


class Owner(Protocol):
    interval: float
    """The least seconds from one row to the next."""
    cores_replaced: int
    """Counts the faults after which a loop has been given a new core."""

    def unix_time_at(self, time: float) -> float:
        """The Unix time of a time by the event loop's clock."""


class Recorder:
    """A scan only appends its PVs and MVs to a buffer, which is reduced once a row."""

    def __init__(self, loops: Sequence[Recorded], period: float, owner: Owner) -> None:
        self.names = tuple(loop.name for loop in loops)
        self.seconds = 0.0
        """The sum of the periods of all the scans that it has recorded."""
        self._loops, self._period, self._owner = loops, period, owner
        self._pack = struct.Struct(f"{len(loops)}d").pack
        self._scans = bytearray()
        self._foreign: list[tuple[int, float]] = []
        self._first = self._last = 0.0
        self._mvs_before: Floats | None = None
        self._stamps: list[tuple[float, float, float]] = []
        self._values: list[Floats] = []
        self._find_signals()

    def add(self, time: float) -> None:
        """Take the scan that began at this time by the event loop's clock."""
        if time - self._last > self._period + SHORTEST_GAP:
            self.end_row()
        if not self._scans:
            self._first = time
        self._last = time
        self.seconds += self._period
        if self._cores_replaced != self._owner.cores_replaced:
            self._find_signals()
        outputs = self._outputs
        self._scans += self._pack(*[pv.value for pv in self._pvs])
        self._scans += self._pack(*[output.mv for output in outputs])
        # The valve had somebody else's MV for a while, even if this scan has overwritten it.
        if [output for output in outputs if output.verdict is _FOREIGN]:
            self._foreign += [
                (column, core.inputs.mv.value)
                for column, core in enumerate(self._cores)
                if core.output.verdict is _FOREIGN
            ]
        # With half a scan to spare for one that was late.
        if time - self._first + 1.5 * self._period > self._owner.interval:
            self.end_row()

    def end_row(self) -> None:
        if not self._scans:
            return
        cores = self._cores
        scans = np.frombuffer(self._scans).reshape(-1, 2, len(cores))
        pvs, mvs = scans[-1]
        predictions, loads = zip(*[core.regulator.estimates() for core in cores], strict=True)
        row = np.empty((len(SERIES), len(cores)))
        row[LASTS] = pvs, [core.setpoint.value for core in cores], mvs, predictions, loads
        before = scans[0, 1] if self._mvs_before is None else self._mvs_before
        if len(scans) == 1:
            row[MINIMA] = row[MAXIMA] = scans[0]
            row[MV_MEAN] = before
        else:
            row[MINIMA], row[MAXIMA] = np.fmin.reduce(scans), np.fmax.reduce(scans)
            row[MV_MEAN] = (before + scans[:-1, 1].sum(axis=0)) / len(scans)
        for column, mv in self._foreign:
            row[_MV_MIN, column] = np.fmin(row[_MV_MIN, column], mv)
            row[_MV_MAX, column] = np.fmax(row[_MV_MAX, column], mv)
        self._scans, self._foreign, self._mvs_before = bytearray(), [], mvs
        # This may end a stretch and take the rows so far, so it comes before the new one is added.
        time = self._owner.unix_time_at(self._last)
        self._stamps.append((time, time - (self._last - self._first), self._period))
        self._values.append(row)

    def rows_of(self, name: str) -> Rows:
        """One loop's rows that have not been taken yet."""
        if not self._stamps:
            return NO_ROWS
        column = self.names.index(name)
        return _rows(self._stamps, [row[:, column] for row in self._values])

    def take(self) -> list[Piece]:
        """The rows that have ended since the last call."""
        stamps, values, self._stamps, self._values = self._stamps, self._values, [], []
        return [Piece(self.names, _rows(stamps, values))] if stamps else []

    def _find_signals(self) -> None:
        """Keep lists of the PVs and MVs, since finding them at every scan causes cache misses."""
        self._cores_replaced = self._owner.cores_replaced
        self._cores = [loop.core for loop in self._loops]
        self._pvs = [core.inputs.pv for core in self._cores]
        self._outputs = [core.output for core in self._cores]


def _rows(stamps: list[tuple[float, float, float]], values: list[Floats]) -> Rows:
    with np.errstate(over="ignore"):
        singles = np.array(values, np.float32)
    singles[:, _PREDICTION][np.isnan(singles[:, _PV])] = np.nan
    return Rows(np.array(stamps), singles)
