"""Notices a PV that ignores the MV: a frozen instrument, a stuck valve, a tripped heater."""

import math
from functools import lru_cache

import numpy as np

from deadtime.control.model import Model
from deadtime.loop.pace import pace
from deadtime.loop.settings import LoopSettings


class ResponseGuard:
    """Trips when the PV has stood still long after an MV move that the model says would move it.

    A steady PV under a moving MV is also what rejecting a ramp or a measured load looks like. So
    it needs one more sign: a set point that the PV never set out for, an MV that has run into its
    limit, or a reading that froze abruptly.
    """

    __slots__ = (
        *("_effect", "_large", "_mv", "_mv_range", "_patience", "_pv", "_setpoint"),
        *("_smooth", "_waited"),
    )

    def __init__(self, settings: LoopSettings, model: Model) -> None:
        self._mv_range = low, high = settings.mv_range
        self._patience, self._effect = _allowance(model, settings.scan)
        pv_span = settings.pv_range[1] - settings.pv_range[0]
        self._large = 0.1 * min(high - low, pv_span / self._effect if self._effect else math.inf)
        self.reset()

    def reset(self) -> None:
        self._smooth = self._pv = self._mv = self._setpoint = math.nan
        self._waited = 0.0

    def add(
        self, pv: float, setpoint: float, mv: float, band: float, scans: float, frozen: bool
    ) -> bool:
        """Take a sample that stands for this many scans; true when the guard trips."""
        if math.isnan(self._smooth):
            self._smooth = self._pv = self._setpoint = pv
            self._mv = mv
        self._smooth += (pv - self._smooth) / 4
        if abs(self._smooth - self._pv) > band:
            self._pv, self._mv, self._setpoint = self._smooth, mv, setpoint
        moved = abs(mv - self._mv)
        if moved <= self._large:
            self._waited = 0.0
            return False
        low, high = self._mv_range
        asked = min(abs(setpoint - self._setpoint), abs(setpoint - pv)) > 2 * band
        pinned = min(mv - low, high - mv) < 0.005 * (high - low) and abs(setpoint - pv) > band / 2
        if moved * self._effect > 5 * band and (asked or pinned or frozen):
            self._waited += scans
        return self._waited > self._patience


@lru_cache(maxsize=256)
def _allowance(model: Model, scan: float) -> tuple[float, float]:
    """The scans to wait for an answer, and roughly the PV's move by then per unit of MV."""
    quick = pace(model, scan)
    patience = 4 * quick + min(3 * sum(model.time_constants) / scan, 10 * quick)
    return patience, float(abs(model.transfer().at(np.array([2 / (patience * scan)]))[0]))
