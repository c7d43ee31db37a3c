"""The Smith predictor of `smith`, `smith-pd` and `smith-estimator`, which differ in their blocks.

    em = pv - G0 exp(-Ls) [u]           the model error; G0 is the model without its dead time L
    u  = C [setpoint, G0[u] + F[em]]    the main controller, on the predicted PV
    mv = u - Q[em]                      minus the estimated load

The filter F does not change the set-point response on a true model. Unlike in the sources, the
model is driven by the MV that was really applied, so nothing winds up at a limit.
"""

from dataclasses import dataclass, replace

import numpy as np

from deadtime.control.delay import in_scans
from deadtime.control.model import Complexes, Floats, Transfer
from deadtime.control.model_error import ModelError, SelfRegulating, load_filter
from deadtime.control.pid import Gains, Pid
from deadtime.control.sampling import Filter, sample


@dataclass(frozen=True)
class SmithBlocks:
    """C is `gains`. A self-regulating model may have one form of F, and K / s needs Q."""

    model: Transfer
    gains: Gains
    lead_lag: Transfer | None = None
    """(F - 1) / s, for F = (lead s + 1) / (lag s + 1)."""
    delay_inverse: Transfer | None = None
    """B with the model's dead time, for F = (1 + B) / (1 + B exp(-Ls))."""
    estimator: Transfer | None = None
    """Q / s."""


class _DelayInverse:
    """F - 1 for Huang's approximate inverse of the dead time, fed the model error's slope."""

    __slots__ = ("_b", "_input", "_scan")

    def __init__(self, b: Transfer, scan: float) -> None:
        self._b = SelfRegulating(b, scan)
        self._scan = scan
        self._input = 0.0

    def step(self, slope: float) -> float:
        self._input += slope * self._scan - self._b.advance(self._input)
        return self._b.pending


class SmithPredictor:
    """A `Controller`. Signals are kept as deviations from the operating point."""

    __slots__ = (
        *("_drift", "_error", "_estimate", "_estimator", "_filter", "_mv0", "_pid", "_pv0"),
        *("_residual", "disturbance", "prediction"),
    )

    def __init__(self, blocks: SmithBlocks, scan: float) -> None:
        model, estimator = blocks.model, blocks.estimator
        self._error = ModelError(model, scan)
        self._pid = Pid(blocks.gains, scan, model.delay)
        self._filter: Filter | _DelayInverse | None = None
        if blocks.lead_lag:
            self._filter = Filter(blocks.lead_lag, scan)
        elif blocks.delay_inverse:
            self._filter = _DelayInverse(blocks.delay_inverse, scan)
        self._estimator = Filter(estimator, scan) if estimator else None
        # If Q does not estimate a constant load in full, the remainder must still be reported.
        self._residual = None if estimator and estimator.integrating else load_filter(model, scan)
        self._drift = model.num[-1] * model.delay if model.integrating else 0.0
        self._pv0 = self._mv0 = self._estimate = 0.0
        self.disturbance = self.prediction = 0.0

    def start(self, pv: float, mv: float) -> None:
        self._pv0 = self.prediction = pv
        self._mv0 = mv

    def update(self, pv: float, applied: float, measured: float = 0.0, flow: float = 1.0) -> None:
        error = self._error
        u = applied - self._mv0 + self._estimate
        slope = error.slope(pv - self._pv0, u)
        predicted = error.pv + error.model.pending
        if self._filter is not None:
            predicted += self._filter.step(slope)
        # A PI estimator would go on ramping through an outage.
        if self._estimator is not None and not error.lost:
            self._estimate = self._estimator.step(slope)
        residual = 0.0 if self._residual is None else self._residual.step(slope)
        self._pid.update(predicted, u)
        self.disturbance = self._estimate + residual
        self.prediction = self._pv0 + predicted + self._drift * residual

    def engage(self, mv: float) -> None:
        u = mv - self._mv0 + self._estimate
        self._pid.engage(u, self._error.pv, self.prediction - self._pv0)

    def output(self, setpoint: float, low: float, high: float) -> float:
        offset = self._mv0 - self._estimate
        return offset + self._pid.output(setpoint - self._pv0, low - offset, high - offset)


def smith_response(
    blocks: SmithBlocks, scan: float, angle: Floats, delay: Complexes
) -> tuple[Complexes, Complexes]:
    """Numerator and denominator of -mv / pv for `SmithPredictor`, at `angle` radians per sample.

    `delay` stands for the whole scans of the model's dead time. Nothing is cancelled between the
    two, so every mode of the controller shows in the loop's characteristic equation.
    """
    z_inverse = np.exp(-1j * angle)
    difference = -np.expm1(-1j * angle)
    c_num, c_den = blocks.gains.at(angle, scan)

    def without_and_with_delay(transfer: Transfer) -> tuple[Complexes, Complexes, Complexes]:
        undelayed, den = sample(replace(transfer, delay=0.0), scan).at(angle)
        return undelayed * z_inverse, sample(transfer, scan).at(angle)[0] * z_inverse * delay, den

    if blocks.estimator:
        gain = blocks.model.num[-1]
        fraction = in_scans(blocks.model.delay, scan)[1]
        arrived = gain * z_inverse * delay * (1 - fraction * difference)
        inner = c_den + c_num * scan * (gain * z_inverse - arrived) / difference
        q_num, q_den = sample(blocks.estimator, scan).at(angle)
        return c_num * (q_den + q_num * arrived) + q_num * difference / scan * inner, q_den * inner

    f_num = f_den = np.ones_like(z_inverse)
    if blocks.lead_lag:
        extra, f_den = sample(blocks.lead_lag, scan).at(angle)
        f_num = f_den + extra * difference / scan
    elif blocks.delay_inverse:
        undelayed, delayed, den = without_and_with_delay(blocks.delay_inverse)
        f_num, f_den = den + undelayed, den + delayed
    undelayed, delayed, den = without_and_with_delay(blocks.model)
    return c_num * f_num * den, (c_den * den + c_num * undelayed) * f_den - c_num * delayed * f_num
