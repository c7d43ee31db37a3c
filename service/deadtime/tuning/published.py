"""From a published structure's resolved settings to its controller and its frequency response."""

from dataclasses import replace
from functools import partial

from deadtime.control.controller import Controller
from deadtime.control.delay import in_scans
from deadtime.control.model import Model, Transfer
from deadtime.control.pid import DERIVATIVE_FILTER, Gains
from deadtime.control.plain_pid import PlainPid
from deadtime.control.smith import SmithBlocks, SmithPredictor, smith_response
from deadtime.tuning.margins import Feedback, pid_feedback
from deadtime.tuning.reduce import as_integrator
from deadtime.tuning.resolved import (
    ResolvedEstimator,
    ResolvedPid,
    ResolvedSmith,
    ResolvedSmithEstimator,
    ResolvedSmithPd,
)
from deadtime.tuning.result import Tuning

LONGEST_DELAY_IN_SCANS = 2_000_000
"""Twice the limit on a model's dead time, since lags may be counted into it."""


def build_published(tuning: Tuning) -> Controller:
    table = tuning.controller
    if not isinstance(table, ResolvedPid):
        return SmithPredictor(_blocks(tuning), tuning.scan)
    model = predictor_model(tuning.model) if tuning.model else None
    if model:
        model = replace(model, delay=min(model.delay, LONGEST_DELAY_IN_SCANS * tuning.scan))
    return PlainPid(_pid_gains(table), model, tuning.scan)


def published_feedback(tuning: Tuning) -> Feedback:
    scan, table = tuning.scan, tuning.controller
    if isinstance(table, ResolvedPid):
        return pid_feedback(_pid_gains(table), scan)
    blocks = _blocks(tuning)
    delay_scans = in_scans(blocks.model.delay, scan)[0]
    return Feedback(partial(smith_response, blocks, scan), delay_scans, scan)


def predictor_model(model: Model) -> Transfer:
    """The model that runs inside the controller."""
    return as_integrator(model) if model.integrating else model.transfer()


def _pid_gains(table: ResolvedPid) -> Gains:
    return Gains(table.kp, table.ti, table.td, table.setpoint_weight)


def _blocks(tuning: Tuning) -> SmithBlocks:
    assert tuning.model is not None
    model, table = predictor_model(tuning.model), tuning.controller
    if isinstance(table, ResolvedSmithPd):
        gains = Gains(table.kp, table.ti, setpoint_weight=table.setpoint_weight)
        return SmithBlocks(model, gains, estimator=_pd_over_s(table.gamma * table.kp, table.td))
    if isinstance(table, ResolvedSmithEstimator):
        time = table.response_time
        gains = Gains(1 / (tuning.model.gain * time), bias_time=time)
        return SmithBlocks(model, gains, estimator=_over_s(table.estimator))

    assert isinstance(table, ResolvedSmith)
    blocks = SmithBlocks(model, Gains(table.kp, table.ti, table.td, derivative_on_error=True))
    if table.filter is None:
        return blocks
    lead, lag, inverse = table.filter.lead or 0.0, table.filter.lag, table.filter.delay_inverse
    if inverse is not None:
        return replace(blocks, delay_inverse=Transfer((inverse,), (lag, 1.0), model.delay))
    return replace(blocks, lead_lag=Transfer((lead - lag,), (lag, 1.0)))


def _over_s(estimator: ResolvedEstimator) -> Transfer:
    """An estimator Q, divided by s because it is fed the slope of the model error."""
    gain, lead = estimator.gain, estimator.lead
    match estimator.kind:
        case "pi":
            return Transfer((gain, gain / estimator.ti), (1.0, 0.0, 0.0))
        case "sine":
            return Transfer((gain * lead, gain), (1.0, 0.0, estimator.frequency**2))
        case "pd":
            return _pd_over_s(gain, lead)
        case "p" | "lead":
            return Transfer((gain * lead, gain), (estimator.lag, 1.0, 0.0))


def _pd_over_s(gain: float, td: float) -> Transfer:
    lag = DERIVATIVE_FILTER * td
    return Transfer((gain * (td + lag), gain), (lag, 1.0, 0.0))
