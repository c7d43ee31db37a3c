"""Compares the speeds slow, normal and fast: the responses and the indices of each on the model."""

from collections.abc import Iterator

from deadtime.control.model import Transfer
from deadtime.errors import TuningError
from deadtime.loop.proposal import Proposal
from deadtime.loop.settings import LoopSettings
from deadtime.loop.speed_change import at_speed, settings_at, speed_of
from deadtime.simulation.prediction import Json, curves, predict, step_sizes
from deadtime.tuning.result import Tuning
from deadtime.tuning.schedule import nearest, tuning_in
from deadtime.tuning.settings import RobustSettings
from deadtime.tuning.speeds import SPEEDS


def point_at(tuning: Tuning, position: float) -> Tuning:
    """The design of the schedule's nearest point that has its own model, or else the tuning."""
    if tuning.schedule is None:
        return tuning
    points = [point for point in tuning.schedule.points if point.source != "fallback"]
    return nearest(points, position).tuning


def for_proposal(settings: LoopSettings, proposal: Proposal, in_use: Tuning | None) -> Json:
    """Compare a proposal's speeds with the design `in_use`, on the proposal's model. It is slow."""
    head = proposal.tuning.model_copy(update={"schedule": None})
    notes = [*_notes(proposal.tuning)]
    return _compared(settings, head, in_use, proposal.plausible) | {"notes": notes}


def for_tuning(settings: LoopSettings, tuning: Tuning, point: Tuning) -> Json:
    """Slow. `point` is the tuning itself, or the one design of its schedule that is shown."""
    speed = speed_of(tuning)
    shown = _compared(settings, point, None if speed else point, ())
    return shown | {"speed": speed, "notes": [*_notes(tuning)]}


def design_in_use(tuning: Tuning | None, position: float) -> Tuning | None:
    return tuning_in(tuning, position) if tuning and tuning.resolved else None


def _compared(
    settings: LoopSettings, basis: Tuning, in_use: Tuning | None, plausible: tuple[Transfer, ...]
) -> Json:
    model, own_speed = basis.model, speed_of(basis)
    assert model is not None
    designs: dict[str, Tuning | TuningError] = {"in_use": in_use} if in_use else {}
    if isinstance(basis.settings, RobustSettings):
        for speed in SPEEDS:
            try:
                designs[speed] = basis if speed == own_speed else at_speed(basis, speed, plausible)
            except TuningError as error:
                designs[speed] = error
    elif basis is not in_use:
        designs["proposed"] = basis
    predictions = {
        name: predict(settings, model, design, basis)
        for name, design in designs.items()
        if isinstance(design, Tuning)
    }
    time, drawn = curves(list(predictions.values()), basis.scan)
    options: Json = {name: {"refused": str(design)} for name, design in designs.items()} | {
        name: {"refused": None, **prediction.figures, "curves": own}
        for (name, prediction), own in zip(predictions.items(), drawn, strict=True)
    }
    return {
        "speed": own_speed,
        "model": model.as_table(),
        **step_sizes(settings, basis),
        "time": time,
        "options": options,
    }


def _notes(tuning: Tuning) -> Iterator[str]:
    """Notes on what a choice of speed does not change, or changes beyond what is shown."""
    if not isinstance(tuning.settings, RobustSettings):
        yield (
            f"this loop uses the {tuning.settings.structure} controller, which has no speeds; "
            "only the robust controller has slow, normal and fast"
        )
        return
    kept = settings_at(tuning, "normal")
    fixed = {
        "max_sensitivity": kept.max_sensitivity,
        "dead_time_tolerance": kept.dead_time_tolerance,
        "response_time": kept.response_time,
    }
    for key, value in fixed.items():
        if value is not None:
            yield (
                f"{key} is set to {value:g}{' s' * (key == 'response_time')}, which overrides "
                "the speed; remove it from the controller's settings to let the speed decide"
            )
    if kept.fall_back is not None:
        yield f"fall_back stays {'on' if kept.fall_back else 'off'} at every speed"
    if tuning.schedule:
        yield "one point of the schedule is shown; the speed that is chosen applies to all points"
