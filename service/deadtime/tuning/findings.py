"""Carries a relay test's findings, such as instability, into later designs for its model."""

import math
from collections.abc import Iterator

from deadtime.control.model import Model
from deadtime.errors import TuningError
from deadtime.tuning.design import design, margins_on
from deadtime.tuning.result import Findings, Tuning
from deadtime.tuning.settings import ControllerSettings, RobustSettings

WORST_MS_IF_UNSTABLE = 4.0
"""An unstable pole raises the Ms of any controller. This still leaves a gain margin of 4 / 3."""

LOSES_PROCESS = "loses_process"
"""The refusal code for a design that would not stabilise an unstable process."""

KnownModels = tuple[tuple[Model, Findings], ...]

_LOSES_CONTROL = (
    "the test found that the process may be unstable, and this tuning would not hold it safely; "
    "roll back, or choose quicker settings"
)


def designs_in(tuning: Tuning) -> Iterator[Tuning]:
    """The tuning itself, and each design of its schedule."""
    yield tuning
    yield from (rung.tuning for rung in (tuning.schedule.rungs if tuning.schedule else ()))


def known_models(tuning: Tuning | None) -> KnownModels:
    designs = designs_in(tuning) if tuning else ()
    return tuple((each.model, each.findings) for each in designs if each.model and each.findings)


def may_be_unstable(tuning: Tuning) -> bool:
    """Whether a test found that the process may be unstable, anywhere in the schedule."""
    return any(each.findings and each.findings.unstable for each in designs_in(tuning))


def design_with_findings(
    findings: Findings | None,
    model: Model | None,
    settings: ControllerSettings,
    scan: float,
    uncertainty: float,
    sample_period: float | None,
) -> Tuning:
    """As `design`. An unstable process gets no fall-back, and the result must stabilise it."""
    plant, warnings = findings.unstable if findings else None, []
    if plant and isinstance(settings, RobustSettings):
        if settings.fall_back:
            warnings.append("fall_back stays off, because the process may be unstable")
        settings = settings.model_copy(update={"fall_back": False})
    tuning = design(model, settings, scan, uncertainty, sample_period)
    tuning = tuning.model_copy(update={"findings": findings})
    if plant and not margins_on(tuning, plant).stable:
        raise TuningError(
            LOSES_PROCESS,
            "a test found that the process may be unstable, and these settings would lose it",
            "choose quicker settings, or run another autotune if the process is stable",
        )
    if loses_unstable_process(tuning):
        warnings.append(_LOSES_CONTROL)
    return tuning.model_copy(update={"warnings": (*tuning.warnings, *warnings)})


def loses_unstable_process(tuning: Tuning) -> bool:
    plant = tuning.findings.unstable if tuning.findings else None
    return plant is not None and (margins_on(tuning, plant).ms or math.inf) > WORST_MS_IF_UNSTABLE
