"""From a stored tuning to a running controller, with no search."""

import math

from deadtime.control.controller import Controller
from deadtime.control.model import Model
from deadtime.control.robust.between import BetweenSamples
from deadtime.control.robust.feedforward import FeedForward
from deadtime.control.robust.law import RobustController
from deadtime.control.robust.response import ModelResponse
from deadtime.control.robust.setpoint import SetpointPath
from deadtime.control.robust.transit import FixedDelay, TransportDelay
from deadtime.tuning.reduce import lag_sum
from deadtime.tuning.result import Tuning
from deadtime.tuning.robust.flow import flow_bands
from deadtime.tuning.robust.plant import Plant
from deadtime.tuning.shape import Shape


def build_robust(
    tuning: Tuning,
    disturbance_model: Model | None = None,
    variable_flow: bool = False,
    mv_range: tuple[float, float] = (-math.inf, math.inf),
    mv_rate: float | None = None,
) -> Controller:
    """The reference governor needs the MV's limits. `mv_rate` is in MV units per second."""
    model, table, stored = tuning.as_robust()
    transit: FixedDelay | TransportDelay
    if variable_flow and (bands := flow_bands(tuning)):
        transit = TransportDelay(stored.shape.delay, bands)
        chain, gains = bands.chain, transit.band.gains
    else:
        chain, gains = stored.chain, stored.gains
        transit = FixedDelay(chain, stored.delay_scans, stored.oldest_move)
    path = SetpointPath(
        chain,
        stored.governor,
        smoothing=_smoothing(stored.setpoint_lag),
        steady_mv=float(not model.integrating),
        rate=mv_rate * tuning.scan if mv_rate else math.inf,
    )
    feedback = RobustController(
        chain,
        gains,
        transit,
        path,
        scale=stored.scale,
        sine_frequency=stored.sine_frequency,
        mv_range=mv_range,
    )
    if disturbance_model is None:
        return feedback
    return _feed_forward(feedback, model, disturbance_model, tuning.scan, table.response_time)


def between_samples(tuning: Tuning, mv: float, warm_up: float) -> BetweenSamples:
    """The estimator for a held PV. `mv` is the present MV, and `warm_up` is in scans."""
    model, scan = tuning.as_robust()[0], tuning.scan
    mean_age = int(min(max((tuning.sample_period or 0.0) - scan, 0.0) / 2, model.dead_time) / scan)
    lag = math.inf if model.integrating else max(model.time_constants, default=0.0) / scan
    return BetweenSamples(_model_response(model, scan, -mean_age), lag, mean_age, mv, warm_up)


def _feed_forward(
    feedback: RobustController, model: Model, disturbance: Model, scan: float, response_time: float
) -> FeedForward:
    spare = (disturbance.dead_time - model.dead_time) / scan
    wait = max(0, math.floor(spare + 1e-9))
    # The compensation is slowed until its effect comes, on average, no sooner than the
    # disturbance's.
    lag = (_mean_lag(disturbance) - _mean_lag(model)) / scan + spare - wait
    # The set-point path starts early to make up for its own lag. Starting earlier than `wait` needs
    # a forecast, which is right only if the compensation follows the disturbance without a lag.
    early = (response_time + max(-model.lead, 0.0)) / scan
    ahead = model.dead_time / scan + (min(early, wait) if lag > 1 else early)
    same_class = disturbance.integrating == model.integrating
    return FeedForward(
        feedback,
        (
            *(_model_response(disturbance, scan, 0), _model_response(disturbance, scan, -ahead)),
            *(_model_response(model, scan, wait), _model_response(model, scan, wait - ahead)),
        ),
        ratio=disturbance.gain / model.gain if same_class else 0.0,
        wait=wait,
        smoothing=_smoothing(max(lag, 0.0)),
        integrating=same_class and model.integrating,
    )


def _model_response(model: Model, scan: float, extra_scans: float) -> ModelResponse:
    shape = Shape.of(model, scan)
    plant = Plant.sample(shape._replace(delay=shape.delay + extra_scans), shape.time_scale())
    return ModelResponse(plant.chain(), plant.delay_scans, plant.scale(model.gain, scan))


def _mean_lag(model: Model) -> float:
    return lag_sum(model) - model.lead


def _smoothing(scans: float) -> float:
    """The share of its gap that a lag closes in one scan, if its mean delay is `scans`."""
    return 1 / (1 + scans)
