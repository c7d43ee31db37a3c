"""From a published structure's finished settings to its controller and its frequency response."""

from dataclasses import replace
from functools import partial

from deadtime.control.controller import Controller
from deadtime.control.delay import in_scans
from deadtime.control.model import Model, Transfer
from deadtime.control.pid import DERIVATIVE_FILTER, Gains
from deadtime.control.plain_pid import PlainPid
from deadtime.control.smith import SmithBlocks, SmithPredictor, smith_response
from deadtime.tuning.margins import Feedback
from deadtime.tuning.reduce import as_integrator
from deadtime.tuning.result import Tuning

LONGEST_DELAY_IN_SCANS = 2_000_000
"""Twice the limit on a model's dead time, since lags may be counted into it."""


def build_published(tuning: Tuning) -> Controller:
    if tuning.resolved["structure"] != "pid":
        return SmithPredictor(_blocks(tuning), tuning.scan)
    model = predictor_model(tuning.model) if tuning.model else None
    if model:
        model = replace(model, delay=min(model.delay, LONGEST_DELAY_IN_SCANS * tuning.scan))
    return PlainPid(_gains(tuning), model, tuning.scan)


def published_feedback(tuning: Tuning) -> Feedback:
    scan = tuning.scan
    if tuning.resolved["structure"] == "pid":
        gains = _gains(tuning)
        return Feedback(lambda angle, _: gains.at(angle, scan), 0, scan)
    blocks = _blocks(tuning)
    whole = in_scans(blocks.model.delay, scan)[0]
    return Feedback(partial(smith_response, blocks, scan), whole, scan)


def predictor_model(model: Model) -> Transfer:
    """The model that runs inside the controller."""
    return as_integrator(model) if model.integrating else model.transfer()


def _gains(tuning: Tuning) -> Gains:
    table = tuning.resolved
    return Gains(table["kp"], table.get("ti"), table["td"], table.get("setpoint_weight", 1.0))


def _blocks(tuning: Tuning) -> SmithBlocks:
    assert tuning.model is not None
    model, table = predictor_model(tuning.model), tuning.resolved
    if table["structure"] == "smith-pd":
        estimator = _over_s("pd", gain=table["gamma"] * table["kp"], lead=table["td"])
        return SmithBlocks(model, replace(_gains(tuning), td=0.0), estimator=estimator)
    if table["structure"] == "smith-estimator":
        speed = table["response_time"]
        gains = Gains(1 / (tuning.model.gain * speed), bias_time=speed)
        return SmithBlocks(model, gains, estimator=_over_s(**table["estimator"]))

    blocks = SmithBlocks(model, replace(_gains(tuning), derivative_on_error=True))
    match table.get("filter") or {}:
        case {"delay_inverse": gain, "lag": lag}:
            return replace(blocks, delay_inverse=Transfer((gain,), (lag, 1.0), model.delay))
        case {"lag": lag} as given:
            return replace(blocks, lead_lag=Transfer((given.get("lead", 0.0) - lag,), (lag, 1.0)))
    return blocks


def _over_s(
    kind: str,
    gain: float,
    lead: float = 0.0,
    lag: float = 0.0,
    ti: float = 0.0,
    frequency: float = 0.0,
) -> Transfer:
    """An estimator Q, divided by s because it is fed the slope of the model error."""
    if kind == "pi":
        return Transfer((gain, gain / ti), (1.0, 0.0, 0.0))
    if kind == "sine":
        return Transfer((gain * lead, gain), (1.0, 0.0, frequency**2))
    if kind == "pd":
        lag = DERIVATIVE_FILTER * lead
        lead += lag
    return Transfer((gain * lead, gain), (lag, 1.0, 0.0))
