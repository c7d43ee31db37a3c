"""From a model to a `robust` tuning, and from that to its cautious fall-back."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from deadtime.control.model import Model
from deadtime.control.robust.gains import Gains
from deadtime.errors import TuningError
from deadtime.tuning.margins import LoopGain
from deadtime.tuning.parameters import (
    FallBack,
    FallBackParameters,
    FlowBandwidths,
    RobustParameters,
)
from deadtime.tuning.result import Margins, Tuning
from deadtime.tuning.robust.analysis import robust_feedback
from deadtime.tuning.robust.flow import bandwidths_by_flow
from deadtime.tuning.robust.governor import set_point_path
from deadtime.tuning.robust.limits import Limits
from deadtime.tuning.robust.placement import Placement
from deadtime.tuning.robust.plant import LOAD, Plant
from deadtime.tuning.robust.response_time import default_response
from deadtime.tuning.robust.search import best_poles
from deadtime.tuning.settings import RobustSettings
from deadtime.tuning.shape import Shape, rounded

# With fewer readings in a period, the observer cannot separate a sinusoid's phase and amplitude.
_SHORTEST_SINE_IN_SCANS = 4
# The margins are found on finer frequencies than the design's, so Ms may be this much higher.
_MS_ROUNDING = 1.01
# A gain margin of 6 or more, since that is at least Ms / (Ms - 1).
_CAUTIOUS_SENSITIVITY = 1.2
# A tolerance of 200 %, so that the loop is stable with three times the dead time.
_CAUTIOUS_TOLERANCE = 2.0
# The cautious limits are shown as these, the nearest values that a controller table may hold.
_LEAST_SENSITIVITY, _MOST_TOLERANCE = 1.1, 0.99


def design_robust(
    model: Model,
    settings: RobustSettings,
    scan: float,
    uncertainty: float = 0.0,
    sample_period: float | None = None,
) -> Tuning:
    """Design the tuning and its cautious fall-back. The arguments are those of `design`.

    If no design meets the limits, the closest one is returned, with a warning.
    """
    period = settings.reject_period
    if period is not None and period < _SHORTEST_SINE_IN_SCANS * scan:
        raise TuningError(
            "out_of_range",
            f"reject_period is {period:g} s, which is less than {_SHORTEST_SINE_IN_SCANS} scans",
            "use a shorter scan, or leave reject_period out",
        )
    try:
        # The search may try candidates that overflow; what it returns is checked.
        with np.errstate(all="ignore"):
            return _design(model, settings, scan, uncertainty, sample_period)
    except (ArithmeticError, ValueError):
        raise _out_of_range() from None


def cautious(tuning: Tuning) -> Tuning:
    """The fall-back: far wider margins, and only step loads rejected. It needs no search."""
    parameters = tuning.parameters
    if parameters is None or parameters.cautious is None:
        return tuning
    return tuning.model_copy(
        update={
            "resolved": parameters.cautious.resolved,
            "parameters": parameters.fallen_back(),
            "margins": parameters.cautious.margins,
            "warnings": (),
        }
    )


def _design(
    model: Model,
    settings: RobustSettings,
    scan: float,
    uncertainty: float,
    sample_period: float | None,
) -> Tuning:
    shape = Shape.of(model, scan)
    time_scale = shape.time_scale()
    shape = shape.simplified(time_scale)
    period = settings.reject_period
    sine_frequency = math.tau / rounded(period / scan) if period else 0.0
    preset = settings.preset
    sample_scans = rounded(max((sample_period or scan) / scan, 1.0))
    limits = Limits(
        preset.max_sensitivity, preset.dead_time_tolerance, uncertainty, preset.valve, sample_scans
    )
    plant = Plant.sample(shape, time_scale)

    unit = time_scale * scan
    response_time = settings.response_time or default_response(plant, limits) * unit
    governor, setpoint_lag = set_point_path(plant, response_time / unit)
    gains, by_flow = _rejection(shape, time_scale, settings.reject_ramp, sine_frequency, limits)
    parameters = RobustParameters(
        shape=shape,
        time_scale=time_scale,
        scale=plant.scale(model.gain, scan),
        chain=plant.chain(),
        delay_scans=plant.delay_scans,
        oldest_move=(plant.transition()[:LOAD, :LOAD] @ plant.change[:LOAD, LOAD]).tolist(),
        governor=governor,
        setpoint_lag=setpoint_lag,
        gains=gains,
        sine_frequency=sine_frequency,
        bandwidths_by_flow=by_flow,
    )
    tuning = Tuning(
        model=model,
        scan=scan,
        settings=settings,
        resolved=settings.spelt_out().model_dump(exclude_none=True)
        | {"response_time": response_time},
        parameters=parameters,
        uncertainty=uncertainty,
        sample_period=sample_period,
    )
    margins = _own_margins(tuning, model)
    fall_back = _fall_back(tuning, limits)
    return tuning.model_copy(
        update={
            "parameters": parameters.model_copy(update={"cautious": fall_back}),
            "margins": margins,
            "warnings": _shortfalls(model, settings, margins),
        }
    )


# The search takes most of a design's time, and depends on neither the gain nor `response_time`.
@lru_cache(maxsize=256)
def _rejection(
    shape: Shape, time_scale: float, ramp: bool, sine_frequency: float, limits: Limits
) -> tuple[Gains, tuple[FlowBandwidths, ...]]:
    """The disturbance rejection for a fixed dead time, and for one that follows the flow."""
    placement = Placement(Plant.sample(shape, time_scale, ramp, sine_frequency))
    gains = placement.gains(best_poles(placement, limits))
    if not placement.settles(gains):
        raise _out_of_range()
    return gains, bandwidths_by_flow(placement.plant, limits)


def _fall_back(tuning: Tuning, limits: Limits) -> FallBack:
    model, table, own = tuning.as_robust()
    sensitivity = min(_CAUTIOUS_SENSITIVITY, (1 + limits.sensitivity) / 2)
    limits = replace(limits, sensitivity=sensitivity, dead_time_tolerance=_CAUTIOUS_TOLERANCE)
    # Add one ultimate period, so that a set-point change does not excite an oscillation.
    slower = math.tau * own.time_scale
    resolved = tuning.resolved | {
        "max_sensitivity": max(sensitivity, _LEAST_SENSITIVITY),
        "dead_time_tolerance": _MOST_TOLERANCE,
        "response_time": table.response_time + slower * tuning.scan,
        "reject_ramp": False,
    }
    resolved.pop("reject_period", None)
    gains, by_flow = _rejection(own.shape, own.time_scale, False, 0.0, limits)
    changes = FallBackParameters(
        gains=gains,
        sine_frequency=0.0,
        bandwidths_by_flow=by_flow,
        setpoint_lag=own.setpoint_lag + slower,
    )
    update = {"resolved": resolved, "parameters": own.model_copy(update=dict(changes))}
    margins = _own_margins(tuning.model_copy(update=update), model)
    return FallBack(resolved=resolved, parameters=changes, margins=margins)


def _own_margins(tuning: Tuning, model: Model) -> Margins:
    margins = LoopGain(robust_feedback(tuning), model.transfer()).margins()
    if not margins.stable:
        raise _out_of_range()
    return margins


def _shortfalls(model: Model, settings: RobustSettings, margins: Margins) -> tuple[str, ...]:
    remedy = (
        "leave out reject_period or reject_ramp, or accept that"
        if settings.reject_period or settings.reject_ramp
        else "use a shorter scan, or accept that"
    )
    sensitivity, tolerance, *_ = settings.preset
    warnings = []
    if margins.ms and margins.ms > _MS_ROUNDING * sensitivity:
        warnings.append(
            f"no design was found within max_sensitivity {sensitivity:g};"
            f" {remedy} Ms is {margins.ms:.2f}"
        )
    delay_margin = min(margins.delay_rise or math.inf, margins.delay_fall or math.inf)
    if settings.reject_period:
        # A sinusoid is cancelled by timing. A move that is a quarter period late does not oppose
        # it.
        delay_margin = min(delay_margin, settings.reject_period / 4)
    if delay_margin < tolerance * model.dead_time:
        warnings.append(
            f"no design was found for dead_time_tolerance {tolerance:g};"
            f" {remedy} the loop is unstable if the dead time is off by {delay_margin:.3g} s"
        )
    return tuple(warnings)


def _out_of_range() -> TuningError:
    return TuningError(
        "out_of_range",
        "the model's times, the controller's and the scan period are too far apart in size to"
        " compute with",
        "check their units; times are in seconds",
    )
