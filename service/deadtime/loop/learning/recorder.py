"""The recent past of a loop that learns, in a ring of fixed size."""

from array import array
from dataclasses import dataclass

import numpy as np

from deadtime.control.model import Floats

SAMPLES = 640
_CHANNELS = 3


@dataclass(frozen=True, eq=False)
class Episode:
    """What happened around one move. Each sample is the mean of `stride` scans."""

    scan: float
    stride: int
    pv: Floats
    mv: Floats
    """The applied MV during the scans at whose ends the PV was read."""
    place: Floats
    """The operating point: the schedule's signal, or else the flow, or else zero."""
    before: int
    """How many of the samples came before the move."""
    asked: float | None
    """How far the set point moved, in PV units. None for a move of the MV in manual."""


class Recorder:
    __slots__ = ("_count", "_mv", "_place", "_pv", "_ring", "stride", "written")

    def __init__(self) -> None:
        self._ring = array("d", [0.0]) * (_CHANNELS * SAMPLES)
        self.clear(1)

    def clear(self, stride: int) -> None:
        self.stride = stride
        self.written = self._count = 0
        self._pv = self._mv = self._place = 0.0

    def add(self, pv: float, mv: float, place: float) -> bool:
        """One scan. True if it completes a sample."""
        self._pv += pv
        self._mv += mv
        self._place += place
        self._count = count = self._count + 1
        if count < self.stride:
            return False
        ring, at = self._ring, _CHANNELS * (self.written % SAMPLES)
        ring[at], ring[at + 1] = self._pv / count, self._mv / count
        ring[at + 2] = self._place / count
        self.written += 1
        self._pv = self._mv = self._place = 0.0
        self._count = 0
        return True

    def episode(self, scan: float, move: int, before: int, asked: float | None) -> Episode:
        """From `before` samples ahead of the one numbered `move`, until now."""
        first = max(move - before, self.written - SAMPLES, 0)
        rows = np.frombuffer(self._ring).reshape(SAMPLES, _CHANNELS)
        pv, mv, place = rows[np.arange(first, self.written) % SAMPLES].T
        return Episode(scan, self.stride, pv, mv, place, move - first, asked)
