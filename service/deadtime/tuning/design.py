"""From a model and a controller table to a checked tuning, and from that to a controller."""

import math

from deadtime.control.controller import Controller
from deadtime.control.model import Model, Transfer
from deadtime.errors import TuningError
from deadtime.tuning.by_rule import design_by_rule
from deadtime.tuning.cautions import warnings_for
from deadtime.tuning.margins import Feedback, LoopGain
from deadtime.tuning.published import build_published, published_feedback
from deadtime.tuning.result import Margins, Tuning
from deadtime.tuning.robust import build_robust, design_robust, prepare_for_flow, robust_feedback
from deadtime.tuning.settings import ControllerSettings, RobustSettings, needs_model

__all__ = ["build", "design", "feedback", "margins_on", "prepare_for_flow"]


def design(
    model: Model | None,
    settings: ControllerSettings,
    scan: float,
    uncertainty: float = 0.0,
    sample_period: float | None = None,
) -> Tuning:
    """Design a tuning for the structure in `settings` and check it, or raise a TuningError.

    `uncertainty` is the relative error of the model's frequency response. It slows down every value
    that comes from a rule, and changes no value that the settings give. `sample_period` is that of
    a held PV, half of which is included in the model's dead time. Times are in seconds.
    """
    if model is None:
        if needs_model(settings):
            raise TuningError(
                "no_model",
                f"structure {settings.structure!r} needs a model and the loop has none",
                "run an autotune, give the loop a model, or use structure 'pid' with kp",
            )
        table = {"td": 0.0, "setpoint_weight": 1.0} | settings.model_dump(exclude_none=True)
        if "ti" not in table and not table["setpoint_weight"]:
            raise TuningError(
                "no_rule", "with setpoint_weight 0 and no ti the set point does nothing", "give ti"
            )
        tuning = Tuning(model=None, scan=scan, settings=settings, resolved=table)
        return tuning.model_copy(update={"warnings": warnings_for(tuning, None)})
    if isinstance(settings, RobustSettings):
        return design_robust(model, settings, scan, uncertainty, sample_period)
    return design_by_rule(model, settings, scan, uncertainty, sample_period)


def build(
    tuning: Tuning,
    disturbance_model: Model | None = None,
    variable_flow: bool = False,
    mv_range: tuple[float, float] = (-math.inf, math.inf),
    mv_rate: float | None = None,
) -> Controller:
    """Build a new controller, with no search. Only `robust` uses the arguments after `tuning`.

    `mv_rate` is in MV units per second. This runs inside a scan. With `variable_flow`, pass a
    tuning from `prepare_for_flow`, because any other is prepared here at its first use, which is
    slow.
    """
    if isinstance(tuning.settings, RobustSettings):
        return build_robust(tuning, disturbance_model, variable_flow, mv_range, mv_rate)
    return build_published(tuning)


def feedback(tuning: Tuning) -> Feedback:
    """The controller's path from the PV to the MV, for analysis."""
    if isinstance(tuning.settings, RobustSettings):
        return robust_feedback(tuning)
    return published_feedback(tuning)


def margins_on(tuning: Tuning, plant: Transfer) -> Margins:
    """The margins of this tuning on a plant, which need not be its model."""
    return LoopGain(feedback(tuning), plant).margins()
