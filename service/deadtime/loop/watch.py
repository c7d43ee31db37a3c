"""Watches a loop in auto: its running totals, and the guards on its model. It only reports."""

import math
from enum import Enum

from deadtime.loop.oscillation import OscillationDetector
from deadtime.loop.pace import pace
from deadtime.loop.prediction import PredictionCheck
from deadtime.loop.response import ResponseGuard
from deadtime.loop.settings import LoopSettings
from deadtime.tuning.result import Tuning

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
        *("_predicts", "_pv", "_response", "_setpoint", "_settings", "_span", "_stride"),
        *("_error_sum", "_scans_at_limit", "mv_travel", "scans"),
    )

    def __init__(self, settings: LoopSettings, tuning: Tuning | None) -> None:
        self._settings = settings
        self._span = settings.pv_range[1] - settings.pv_range[0]
        self.mv_travel = self._error_sum = 0.0
        self.scans = self._scans_at_limit = 0
        self._noise = self._last_step = 0.0
        self._count = 0
        self._quantum = self._pv = math.inf
        self._oscillation = OscillationDetector(self._span)
        self.use(tuning)

    @property
    def integrated_error(self) -> float:
        return self._error_sum * self._settings.scan

    @property
    def seconds_in_auto(self) -> float:
        return self.scans * self._settings.scan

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

    def use(self, tuning: Tuning | None) -> None:
        scan, model = self._settings.scan, tuning.model if tuning else None
        quick = pace(model, scan)
        # Odd, or an oscillation that turns at every scan would look steady.
        self._stride = max(3, int(quick / _SAMPLES_PER_PACE) | 1) if model else 3
        dead_time = model.dead_time / scan / self._stride if model else 0.0
        self._prediction = PredictionCheck(dead_time, quick / self._stride)
        self._predicts = _predicts(tuning)
        self._response = ResponseGuard(self._settings, model) if model else None
        self.restart(error_is_asked=False)

    def restart(self, *, error_is_asked: bool) -> None:
        """Control begins anew, so what went before is no evidence."""
        self._due = 0
        self._setpoint = math.nan
        self._oscillation.reset()
        self._prediction.reset()
        if self._response:
            self._response.reset(error_is_asked=error_is_asked)

    def resume(self, scans: int) -> None:
        """After a gap. An oscillation goes on through it, and may be what made the PV bad."""
        if samples := scans // self._stride:
            self._prediction.reset()
            self._oscillation.bridge(samples)

    def tally(self, error: float, travel: float, at_limit: bool) -> bool:
        """Count one scan in auto; true when `examine` is due."""
        self._error_sum += abs(error)
        self.mv_travel += abs(travel)
        if at_limit:
            self._scans_at_limit += 1
        self.scans = scans = self.scans + 1
        return scans >= self._due

    def examine(
        self, pv: float, step: float, setpoint: float, mv: float, prediction: float, flow: float
    ) -> Finding | None:
        """`step` is the PV's change since the scan before, and `mv` the applied one."""
        self._due = self.scans + self._stride
        band = self._band(abs(step), pv)
        change = abs(setpoint - self._setpoint)
        if not change <= band:
            self._setpoint = setpoint
            if change > band and self._predicts:
                self._prediction.begin(change)
        frozen = step == 0 and self._last_step > 20 * self._quantum
        scans = self._stride * min(flow, 1.0)
        if self._response and self._response.add(pv, setpoint, mv, band, scans, frozen):
            return Finding.NO_RESPONSE
        if self._oscillation.add(setpoint, pv, band, self._scans_at_limit):
            if self._oscillation.growing:
                return Finding.GROWING
            if self._oscillation.lasting:
                return Finding.OSCILLATION
        check = self._prediction
        if check.add(pv, prediction, band, flow) and check.poor:
            return Finding.POOR_PREDICTION
        # With the wrong sign the MV runs into a limit, and there is no second verdict.
        if abs(setpoint - pv) > check.runaway and mv in self._settings.mv_range:
            check.runaway = math.inf
            return Finding.POOR_PREDICTION
        return None

    def _band(self, step: float, pv: float) -> float:
        """What the PV may do by noise or by the sensor's coarseness alone."""
        if math.isfinite(step):
            self._count += 1
            self._noise += (step - self._noise) / min(self._count, 200)
            if step:
                self._last_step = step
        # A coarse sensor's rare steps mostly fall between two samples.
        change, self._pv = step or abs(pv - self._pv), pv
        if 0 < change < self._quantum:
            self._quantum = change
        span = self._span
        coarseness = 1.2 * self._quantum if self._quantum < 0.045 * span else 0.0
        # A fast oscillation passes for noise, and must not hide behind itself.
        return min(max(3 * self._noise, coarseness, 0.002 * span), 0.05 * span)


def _predicts(tuning: Tuning | None) -> bool:
    """The published laws take an integrator's lags for dead time, so they predict too much."""
    if tuning is None or tuning.model is None:
        return False
    reduced = tuning.model.integrating and bool(tuning.model.time_constants)
    return tuning.settings.structure == "robust" or not reduced
