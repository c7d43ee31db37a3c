"""The same tuning at another speed: its controller table, its design, and the checks on that."""

import math
from collections.abc import Sequence

from deadtime.control.model import Transfer
from deadtime.errors import CommandError, TuningError
from deadtime.loop.proposal import MS_ALLOWANCE
from deadtime.loop.specification import Specification
from deadtime.tuning.cautions import FRAGILE_MS
from deadtime.tuning.design import margins_on
from deadtime.tuning.findings import (
    WORST_MS_IF_UNSTABLE,
    designs_in,
    loses_unstable_process,
)
from deadtime.tuning.result import Tuning
from deadtime.tuning.robust import cautious
from deadtime.tuning.settings import RobustSettings
from deadtime.tuning.speeds import DEFAULT_SPEED, SPEEDS, SpeedName


def speed_of(tuning: Tuning) -> SpeedName | None:
    """None for another structure, for a design of version 0.1.0, and after a fall-back."""
    if any(cautious(design) is design for design in designs_in(tuning)):
        return None
    speed: SpeedName | None = tuning.resolved.get("speed")
    return speed


def settings_at(tuning: Tuning, speed: SpeedName) -> RobustSettings:
    """The controller table for another speed. Raises CommandError for a structure without speeds.

    The other keys stay, except for those that only repeat the present speed's values.
    """
    settings = tuning.settings
    if not isinstance(settings, RobustSettings):
        raise CommandError(
            f"only structure 'robust' has speeds, and this loop's is {settings.structure!r}; "
            "change its controller table"
        )
    if tuning.resolved and "speed" not in tuning.resolved:
        settings = settings.as_released()
    present = SPEEDS[settings.speed or DEFAULT_SPEED]
    repeated = [
        key
        for key in ("max_sensitivity", "dead_time_tolerance")
        if getattr(settings, key) == getattr(present, key)
    ]
    # `fall_back = false` always stays: it may be all that keeps an unstable process under control.
    if settings.fall_back and present.fall_back:
        repeated.append("fall_back")
    return settings.model_copy(update={**dict.fromkeys(repeated), "speed": speed})


def at_speed(tuning: Tuning, speed: SpeedName, plausible: Sequence[Transfer] = ()) -> Tuning:
    """Design for another speed. It takes long, and raises TuningError if the design is unsafe."""
    wanted = Specification.keeping_model(tuning, settings_at(tuning, speed), tuning.scan)
    made = wanted.design()
    if any(map(loses_unstable_process, designs_in(made))):
        raise TuningError(
            "unstable",
            f"the process may be unstable, and the {speed} tuning would not hold it safely",
            "choose a quicker speed",
        )
    limit = max(FRAGILE_MS, MS_ALLOWANCE * ((made.margins and made.margins.ms) or 0.0))
    if made.findings and made.findings.unstable:
        limit = WORST_MS_IF_UNSTABLE
    if any((margins_on(made, plant).ms or math.inf) > limit for plant in plausible):
        raise TuningError(
            "uncertain",
            f"the {speed} tuning would be fragile on a process that fits the test equally well",
            "choose another speed, or test again with a larger amplitude",
        )
    return made
