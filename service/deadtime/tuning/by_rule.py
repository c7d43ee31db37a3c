"""Designs a published structure: applies its rule, and slows it down while it is too fragile."""

import numpy as np
from pydantic import ValidationError

from deadtime.control.model import Model
from deadtime.errors import TuningError
from deadtime.tuning import rules
from deadtime.tuning.cautions import warnings_for
from deadtime.tuning.margins import UNSTABLE, LoopGain
from deadtime.tuning.published import LONGEST_DELAY_IN_SCANS, predictor_model, published_feedback
from deadtime.tuning.result import Margins, Tuning
from deadtime.tuning.settings import (
    PidSettings,
    PublishedSettings,
    SmithEstimatorSettings,
    SmithPdSettings,
    SmithSettings,
)

# A rule's result is accepted up to this Ms. Two estimators have 4 to 5 even on an ideal process.
_WORST_MS = 3.0
_WORST_MS_OF_ESTIMATOR = {"pd": 8.0, "sine": 8.0}
# A rule is slowed by 1 + this many times the model's uncertainty, about two standard errors.
_CAUTION_PER_UNCERTAINTY = 2
# A result that is still too fragile is slowed by this factor at each attempt, some 90 times in all.
_SLOWER, _ATTEMPTS = 1.5, 12


def design_by_rule(
    model: Model,
    settings: PublishedSettings,
    scan: float,
    uncertainty: float,
    sample_period: float | None,
) -> Tuning:
    _check_structure_suits(model, settings, scan)
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            tuning = _least_fragile(model, settings, scan, uncertainty)
            return tuning.model_copy(update={"sample_period": sample_period})
    except (ArithmeticError, ValidationError, np.linalg.LinAlgError):
        raise TuningError(
            "out_of_range",
            "the model, the controller's values and the scan period are too far apart in size to"
            " compute with",
            "check their units; times are in seconds",
        ) from None


def _check_structure_suits(model: Model, settings: PublishedSettings, scan: float) -> None:
    name = settings.structure
    if isinstance(settings, SmithSettings) and model.integrating:
        raise TuningError(
            "wrong_class",
            "structure 'smith' is for self-regulating processes and this one is integrating",
            "use 'robust', 'smith-pd' or 'smith-estimator'",
        )
    if isinstance(settings, SmithPdSettings | SmithEstimatorSettings):
        if not model.integrating:
            raise TuningError(
                "wrong_class",
                f"structure {name!r} is for integrating processes and this one is self-regulating",
                "use 'robust' or 'smith'",
            )
        if predictor_model(model).delay > LONGEST_DELAY_IN_SCANS * scan:
            raise TuningError(
                "out_of_range",
                f"structure {name!r} counts lags as dead time, which makes that more than"
                f" {LONGEST_DELAY_IN_SCANS:,} scans",
                "use a longer scan, or structure 'robust'",
            )
    if isinstance(settings, SmithEstimatorSettings):
        key, gain = "estimator.gain", settings.estimator.gain
    else:
        key, gain = "kp", settings.kp
    if gain is not None and (gain > 0) != (model.gain > 0):
        raise TuningError(
            "wrong_sign",
            f"{key} is {gain:g} but the model's gain is {model.gain:g}, so the loop is unstable",
            f"gains carry the sign of the process gain: write {-gain:g}",
        )


def _least_fragile(
    model: Model, settings: PublishedSettings, scan: float, uncertainty: float
) -> Tuning:
    """The first attempt that is within the limit on Ms, or else the one with the lowest Ms.

    Settings with a gain or a time from the user get only one attempt.
    """
    limit = _WORST_MS
    if isinstance(settings, SmithEstimatorSettings):
        limit = _WORST_MS_OF_ESTIMATOR.get(settings.estimator.kind, limit)
    tried: list[tuple[float, Tuning, Margins]] = []
    for attempt in range(1 if settings.hand_tuned else _ATTEMPTS):
        caution = (1 + _CAUTION_PER_UNCERTAINTY * uncertainty) * _SLOWER**attempt
        tuning = Tuning(
            model=model,
            scan=scan,
            settings=settings,
            resolved=_apply_rule(model, settings, scan, caution).model_dump(exclude_none=True),
            uncertainty=uncertainty,
        )
        margins = _own_margins(tuning, model)
        if margins.ms is not None:
            tried.append((margins.ms, tuning, margins))
            if margins.ms <= limit:
                break
    if not tried:
        raise TuningError(
            "unstable",
            f"structure {settings.structure!r} with these settings is unstable on its own model"
            f" at a scan of {scan:g} s",
            "slow it down, or leave its values to the tuning rule"
            if settings.hand_tuned
            else "use structure 'robust'",
        )
    _, tuning, margins = min(tried, key=lambda entry: entry[0])
    return tuning.model_copy(update={"margins": margins, "warnings": warnings_for(tuning, margins)})


def _apply_rule(
    model: Model, settings: PublishedSettings, scan: float, caution: float
) -> PublishedSettings:
    match settings:
        case SmithSettings():
            return rules.kaya(model, settings, scan, caution)
        case SmithPdSettings():
            return rules.karan_dey(model, settings, scan, caution)
        case SmithEstimatorSettings():
            return rules.draganovic(model, settings, scan, caution)
        case PidSettings():
            return rules.simc(model, settings, scan, caution)


def _own_margins(tuning: Tuning, model: Model) -> Margins:
    controller, plant, predictor = (
        published_feedback(tuning),
        model.transfer(),
        predictor_model(model),
    )
    # In manual and at a limit, an estimator's loop is closed around the reduced model alone, so
    # that loop must be stable too.
    reduced = predictor != plant and not isinstance(tuning.settings, PidSettings)
    if reduced and not LoopGain(controller, predictor).stable:
        return UNSTABLE
    return LoopGain(controller, plant).margins()
