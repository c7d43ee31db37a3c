"""Samples a loop in auto for its monitors. They only report, and the loop decides."""

import math
from enum import Enum
from typing import NamedTuple

from deadtime.control.robust.bands import STANDSTILL
from deadtime.loop.events import Listener
from deadtime.loop.half_period import half_period_of
from deadtime.loop.monitors.frozen import FrozenReading
from deadtime.loop.monitors.noise import NoiseBand
from deadtime.loop.monitors.oscillation import OscillationDetector
from deadtime.loop.monitors.prediction import PredictionCheck
from deadtime.loop.monitors.response import ResponseCheck
from deadtime.loop.monitors.saturation import Saturation
from deadtime.loop.monitors.steady import SteadyMv
from deadtime.loop.output import Output
from deadtime.loop.regulator import Regulator
from deadtime.loop.settings import LoopSettings
from deadtime.tuning.result import Tuning

_SAMPLES_PER_HALF_PERIOD = 8
# Without a model, the wait for a response is this many of the spans in which saturation is judged.
_SPANS = 4
# The share of that wait for which a loop must be calm to count as steady.
_CALM = 0.5


class Finding(Enum):
    OSCILLATION = "the loop keeps oscillating; check the valve, then run an autotune"
    GROWING = "an oscillation is growing; select manual or run an autotune"
    POOR_PREDICTION = "the model predicts the PV poorly; run an autotune"
    NO_RESPONSE = "the PV ignores the MV"


class Performance(NamedTuple):
    """Totals over a loop's time in auto."""

    integrated_error: float
    """The IAE, in PV units times seconds."""
    mv_travel: float
    """The sum of the MV's moves, in MV units."""
    seconds_in_auto: float
    seconds_at_limit: float
    oscillation: float
    """The amplitude of a running oscillation, in PV units."""
    model_error: float
    """The prediction's error after the last set-point change, over the predicted movement."""


class Monitors:
    """The totals are kept every scan. The checks need only a few samples to a dead time."""

    __slots__ = (
        "_due", "_error_sum", "_listener", "_noise", "_oscillation", "_prediction", "_predicts",
        "_response", "_scans_at_limit", "_setpoint", "_settings", "_stride", "_wait_samples",
        "frozen", "mv_travel", "saturation", "scans", "steady_mv",
    )  # fmt: skip

    def __init__(self, settings: LoopSettings, tuning: Tuning | None, listener: Listener) -> None:
        self._settings, self._listener = settings, listener
        self.mv_travel = self._error_sum = 0.0
        self.scans = self._scans_at_limit = 0
        self._noise = NoiseBand(settings.pv_span)
        self._oscillation = OscillationDetector(settings.pv_span)
        self.frozen = FrozenReading(settings.pv_range, settings.mv_span)
        self.steady_mv = SteadyMv(settings.mv_span)
        self.use(tuning)

    def performance(self) -> Performance:
        scan = self._settings.scan
        return Performance(
            self._error_sum * scan,
            self.mv_travel,
            self.scans * scan,
            self._scans_at_limit * scan,
            self._oscillation.amplitude,
            self._prediction.relative_error,
        )

    def use(self, tuning: Tuning | None) -> None:
        """Set the monitors up for this tuning."""
        scan, model = self._settings.scan, tuning.model if tuning else None
        half_period = half_period_of(model, scan)
        # Odd, or an oscillation that reverses at every scan would look steady.
        self._stride = max(3, int(half_period / _SAMPLES_PER_HALF_PERIOD) | 1) if model else 3
        dead_time = model.dead_time / scan / self._stride if model else 0.0
        self._prediction = PredictionCheck(dead_time, half_period / self._stride)
        self._predicts = _predicts(tuning)
        self._response = ResponseCheck(self._settings, model) if model else None
        self.saturation = Saturation(self._settings, tuning, half_period)
        scans = self._response.wait_scans if self._response else _SPANS * self.saturation.span
        self._wait_samples = scans / self._stride
        self.frozen.use(model, scan * self._stride, self._wait_samples)
        self.restart(error_is_asked=False)

    def restart(self, *, error_is_asked: bool) -> None:
        """Forget the evidence so far, because control begins anew."""
        self._due = 0
        self._setpoint = math.nan
        self._oscillation.reset()
        self._prediction.reset()
        self.saturation.reset()
        if self._response:
            self._response.reset(error_is_asked=error_is_asked)

    def resume(self, scans: int) -> None:
        """Note a gap of this many scans. An oscillation may have caused it, so that is not
        forgotten.
        """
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
        self,
        pv: float,
        step: float,
        setpoint: float,
        sent: float,
        regulator: Regulator,
        output: Output,
    ) -> Finding | None:
        """Take a sample. `step` is the PV's change in the last scan, and `sent` the new MV."""
        mv, flow = output.applied, regulator.flow.ratio
        self._due = self.scans + self._stride
        band = self._noise.add(abs(step), pv)
        self.saturation.add(
            setpoint - pv, band, self._stride, sent, mv, output.readback.stops(sent)
        )
        change = setpoint - self._setpoint
        if not abs(change) <= band:
            self._setpoint = setpoint
            if abs(change) > band and self._predicts:
                self._prediction.begin(change)
        if self.steady_mv.add(pv, setpoint - pv, mv, band, _CALM * self._wait_samples):
            self._listener.state_changed()
        if self._ignores_mv(pv, step, setpoint, mv, band, flow):
            return Finding.NO_RESPONSE
        if self._oscillation.add(setpoint, pv, band, self._scans_at_limit):
            if self._oscillation.growing:
                return Finding.GROWING
            if self._oscillation.lasting:
                return Finding.OSCILLATION
        check = self._prediction
        if check.judging and check.add(pv, regulator.prediction, band, flow) and check.poor:
            return Finding.POOR_PREDICTION
        # With the wrong sign the MV runs into a limit, and there is no second verdict.
        if abs(setpoint - pv) > check.runaway and mv in self._settings.mv_range:
            check.runaway = math.inf
            return Finding.POOR_PREDICTION
        return None

    def _ignores_mv(
        self, pv: float, step: float, setpoint: float, mv: float, band: float, flow: float
    ) -> bool:
        frozen, error, suspicion = self.frozen, abs(setpoint - pv), self.frozen.suspicion
        frozen.add(pv, step, error, mv, band, self._noise.sensor_step)
        if flow < STANDSTILL:
            # Nothing reaches the sensor, so its reading may rightly stop changing.
            frozen.reset()
        if frozen.suspicion != suspicion:
            self._listener.state_changed()
        if frozen.is_at_range_end(band):
            return False
        is_off = error > band or (error > 0 and frozen.suspicion is not None)
        if is_off and self.saturation.at_limit and frozen.is_frozen(mv, band, flow):
            return True
        stopped = (step == 0 and self._noise.was_moving_fast) or (
            error > 0 and frozen.has_stood_very_long
        )
        scans = self._stride * min(flow, 1.0)
        return bool(self._response and self._response.add(pv, setpoint, mv, band, scans, stopped))


def _predicts(tuning: Tuning | None) -> bool:
    """Whether to judge the prediction. The published laws take an integrator's lags for delay."""
    if tuning is None or tuning.model is None:
        return False
    reduced = tuning.model.integrating and bool(tuning.model.time_constants)
    return tuning.settings.structure == "robust" or not reduced
