"""Notices a PV that ignores the MV: a frozen instrument, a stuck valve, a tripped heater."""

import math
from functools import lru_cache

import numpy as np

from deadtime.control.model import Model
from deadtime.loop.half_period import half_period_of
from deadtime.loop.settings import LoopSettings

# The share of a requested move that counts as a response. Less may be the PV's own wandering.
_RESPONSE = 0.15
# A large move of the MV is this share of mv_range, or one that should move the PV by this share of
# its span. It must also be expected to move the PV by this many noise bands.
_LARGE_MOVE, _EXPECTED_BANDS = 0.1, 5
# An MV within this share of mv_range from a limit counts as at the limit.
_NEAR_LIMIT = 0.005
# The lag, in samples, of the filter that keeps noise from passing for a response.
_SMOOTHING = 4


class ResponseCheck:
    """Trips when the PV has stood still long after an MV move that the model says would move it.

    A steady PV under a moving MV is also what rejecting a ramp or a measured load looks like. So
    it needs one more sign: a set-point change that the PV never began to follow, an MV that has
    run into its limit, or a reading that froze abruptly.
    """

    __slots__ = (
        "_below", "_effect", "_error_is_asked", "_large_move", "_mv", "_mv_at_reading", "_mv_range",
        "_pv", "_reading", "_responded", "_setpoint", "_smooth", "_waited", "wait_scans",
    )  # fmt: skip

    def __init__(self, settings: LoopSettings, model: Model) -> None:
        self._mv_range = settings.mv_range
        self.wait_scans, self._effect = _expected_response(model, settings.scan)
        full_move = settings.pv_span / self._effect if self._effect else math.inf
        self._large_move = _LARGE_MOVE * min(settings.mv_span, full_move)
        self.reset(error_is_asked=False)

    def reset(self, *, error_is_asked: bool) -> None:
        """Start afresh. With `error_is_asked`, the present error counts as a set-point change.

        That holds when auto is selected. An error that a new tuning inherits may be due to a
        ramping load.
        """
        self._smooth = self._pv = self._mv = self._setpoint = math.nan
        self._reading = self._mv_at_reading = math.nan
        self._error_is_asked, self._below = error_is_asked, False
        self._responded = False
        """The PV has come closer to its set point since it last was there."""
        self._waited = 0.0

    def add(
        self, pv: float, setpoint: float, mv: float, band: float, scans: float, frozen: bool
    ) -> bool:
        """Take a sample that stands for this many scans. Returns whether the check trips."""
        if pv != self._reading:
            if math.isnan(self._reading):
                self._smooth, self._pv, self._mv = pv, pv, mv
                self._setpoint = pv if self._error_is_asked else setpoint
            self._reading, self._mv_at_reading = pv, mv
        self._smooth += (pv - self._smooth) / _SMOOTHING
        # A PV that keeps crossing its set point is under control, however the MV swings with it.
        if self._below != (pv < setpoint) and not frozen:
            self._below, self._waited = pv < setpoint, 0.0
        self._responded &= abs(setpoint - pv) > band
        moved, drift = abs(mv - self._mv), abs(self._smooth - self._pv)
        if moved <= self._large_move and drift <= band:
            self._waited = 0.0
            return False
        error = abs(setpoint - pv)
        asked = min(abs(setpoint - self._setpoint), error)
        if drift > max(band, _RESPONSE * min(asked, max(moved, self._large_move) * self._effect)):
            self._responded |= error > band and (self._smooth > self._pv) == (setpoint > pv)
            self._pv, self._mv, self._setpoint = self._smooth, mv, setpoint
            self._waited = 0.0
        elif moved > self._large_move and moved * self._effect > _EXPECTED_BANDS * band:
            low, high = self._mv_range
            at_limit = min(mv - low, high - mv) < _NEAR_LIMIT * (high - low)
            # A load that just uses up the MV's range leaves an error too, but only from then on.
            reading_is_stuck = error > 0 and abs(mv - self._mv_at_reading) > self._large_move
            limit_has_no_effect = at_limit and (reading_is_stuck or abs(setpoint - self._pv) > band)
            ignored = limit_has_no_effect or asked > (band if at_limit else 2 * band)
            # If a live PV followed part of the move, the valve is only at the end of its effect.
            if frozen or (ignored and (reading_is_stuck or not self._responded)):
                self._waited += scans
        return self._waited > self.wait_scans


@lru_cache(maxsize=256)
def _expected_response(model: Model, scan: float) -> tuple[float, float]:
    """The scans to wait for a response, and roughly the PV's move by then per unit of MV.

    The wait is two ultimate periods plus three times the lags, which count for five ultimate
    periods at most.
    """
    half_period = half_period_of(model, scan)
    wait_scans = 4 * half_period + min(3 * sum(model.time_constants) / scan, 10 * half_period)
    return wait_scans, float(abs(model.transfer().at(np.array([2 / (wait_scans * scan)]))[0]))
