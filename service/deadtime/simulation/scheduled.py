"""A loop with a schedule is simulated on the schedule's model for its starting position.

That model does not change during the run.
"""

from deadtime.errors import ConfigError
from deadtime.loop.settings import LoopSettings
from deadtime.simulation.request import Request
from deadtime.tuning.interpolate import model_at


def starting_position(request: Request, settings: LoopSettings) -> float | None:
    """The loop's position on its schedule, or None if that has no points. Raises ConfigError."""
    schedule = settings.schedule
    by = schedule.by if schedule and schedule.points else None
    if request.operating_point is not None and by != "operating_point":
        raise ConfigError(
            "--operating-point: the loop has no points that are scheduled by it; leave it out"
        )
    if schedule is None or by is None:
        return None
    if by == "operating_point":
        positions = [point.at for point in schedule.points]
        given, ends = request.operating_point, (min(positions), max(positions))
    elif by == "mv":
        given, ends = request.mv, settings.mv_range
    else:
        given, ends = request.pv, settings.setpoint_limits
    return sum(ends) / 2 if given is None else given


def settings_at(settings: LoopSettings, position: float | None) -> LoopSettings:
    """The settings with the model for that position. Learning is off, so the margins stay true."""
    model = settings.model
    if settings.schedule and position is not None:
        points = sorted(settings.schedule.points, key=lambda point: point.at)
        model = model_at([(point.at, point.model) for point in points], position)
    return settings.model_copy(update={"model": model, "adapt": "off"})
