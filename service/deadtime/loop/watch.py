"""Watches a loop in auto: its running totals, and the guards on its model. It only reports."""

import math
from enum import Enum

from deadtime.control.model import Model
from deadtime.loop.oscillation import OscillationDetector
from deadtime.loop.pace import pace
from deadtime.loop.prediction import PredictionCheck
from deadtime.loop.response import ResponseGuard
from deadtime.loop.settings import LoopSettings

_SAMPLES_PER_PACE = 8


class Finding(Enum):
    OSCILLATION = "the loop keeps oscillating; check the valve, then run an autotune"
    GROWING = "an oscillation is growing; select manual or run an autotune"
    POOR_PREDICTION = "the model predicts the PV poorly; run an autotune"
    NO_RESPONSE = "the PV ignores the MV"


class Watch:
    """The totals are kept every scan. The guards need only a few samples to a dead time."""

    __slots__ = (
        *("_count", "_due", "_last_step", "_noise", "_oscillation", "_prediction", "_quantum"),
        *("_response", "_setpoint", "_settings", "_stride"),
        *("_error_sum", "_scans", "_scans_at_limit", "mv_travel"),
    )

    def __init__(self, settings: LoopSettings, model: Model | None) -> None:
        self._settings = settings
        self.mv_travel = self._error_sum = 0.0
        self._scans = self._scans_at_limit = 0
        self._noise = self._last_step = 0.0
        self._count = 0
        self._quantum = math.inf
        self._oscillation = OscillationDetector()
        self.use(model)

    @property
    def integrated_error(self) -> float:
        return self._error_sum * self._settings.scan

    @property
    def seconds_in_auto(self) -> float:
        return self._scans * self._settings.scan

    @property
    def seconds_at_limit(self) -> float:
        return self._scans_at_limit * self._settings.scan

    @property
    def oscillation(self) -> float:
        """The amplitude of a running oscillation, in PV units."""
        return self._oscillation.amplitude

    @property
    def model_error(self) -> float:
        """The prediction's error after the last set-point change, over the predicted movement."""
        return self._prediction.relative_error

    def use(self, model: Model | None) -> None:
        scan = self._settings.scan
        quick = pace(model, scan)
        self._stride = max(2, round(quick / _SAMPLES_PER_PACE)) if model else 2
        dead_time = model.dead_time / scan / self._stride if model else 0.0
        self._prediction = PredictionCheck(dead_time, round(3 * quick / self._stride))
        self._response = ResponseGuard(self._settings, model) if model else None
        self.restart()

    def restart(self) -> None:
        """Control begins anew, so what went before is no evidence."""
        self._due = 0
        self._setpoint = math.nan
        self._oscillation.reset()
        self._prediction.reset()
        if self._response:
            self._response.reset()

    def tally(self, error: float, travel: float, at_limit: bool) -> bool:
        """Count one scan in auto; true when `examine` is due."""
        self._error_sum += abs(error)
        self.mv_travel += abs(travel)
        if at_limit:
            self._scans_at_limit += 1
        self._scans = scans = self._scans + 1
        return scans >= self._due

    def examine(
        self, pv: float, step: float, setpoint: float, mv: float, prediction: float, flow: float
    ) -> Finding | None:
        """`step` is the PV's change since the scan before, and `mv` the applied one."""
        self._due = self._scans + self._stride
        band = self._band(abs(step))
        if abs(setpoint - self._setpoint) > band:
            self._oscillation.reset()
            self._prediction.begin(setpoint - self._setpoint)
        if not abs(setpoint - self._setpoint) <= band:
            self._setpoint = setpoint
        frozen = step == 0 and self._last_step > 20 * self._quantum
        scans = self._stride * min(flow, 1.0)
        if self._response and self._response.add(pv, setpoint, mv, band, scans, frozen):
            return Finding.NO_RESPONSE
        if self._oscillation.add(setpoint - pv, band):
            if self._oscillation.growing:
                return Finding.GROWING
            if self._oscillation.lasting:
                return Finding.OSCILLATION
        if self._prediction.add(pv, prediction, band, flow) and self._prediction.poor:
            return Finding.POOR_PREDICTION
        return None

    def _band(self, step: float) -> float:
        """What the PV may do by noise or by the sensor's coarseness alone."""
        if math.isfinite(step):
            self._count += 1
            self._noise += (step - self._noise) / min(self._count, 200)
            if step:
                self._last_step = step
                self._quantum = min(self._quantum, step)
        low, high = self._settings.pv_range
        coarseness = 1.2 * self._quantum if self._quantum < 0.02 * (high - low) else 0.0
        return max(3 * self._noise, coarseness, 0.002 * (high - low))
