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
        *("_effect", "_mv", "_patience", "_pv", "_setpoint", "_settings", "_smooth", "_waited"),
    )

    def __init__(self, settings: LoopSettings, model: Model) -> None:
        self._settings = settings
        self._patience, self._effect = _allowance(model, settings.scan)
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
        low, high = self._settings.mv_range
        pv_low, pv_high = self._settings.pv_range
        moved = abs(mv - self._mv)
        expected = moved * self._effect
        large = moved > 0.1 * (high - low) or expected > 0.1 * (pv_high - pv_low)
        asked = min(abs(setpoint - self._setpoint), abs(setpoint - pv)) > 2 * band
        pinned = min(mv - low, high - mv) < 0.005 * (high - low) and abs(setpoint - pv) > band / 2
        if large and expected > 5 * band and (asked or pinned or frozen):
            self._waited += scans
        elif not (large and self._waited):
            self._waited = 0.0
        return self._waited > self._patience


@lru_cache(maxsize=256)
def _allowance(model: Model, scan: float) -> tuple[float, float]:
    """The scans to wait for an answer, and roughly the PV's move by then per unit of MV."""
    quick = pace(model, scan)
    patience = 4 * quick + min(3 * sum(model.time_constants) / scan, 10 * quick)
    return patience, float(abs(model.transfer().at(np.array([2 / (patience * scan)]))[0]))
