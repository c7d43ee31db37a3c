"""What each `speed` of the `robust` structure stands for."""

from typing import Literal, NamedTuple

SpeedName = Literal["slow", "normal", "fast"]
DEFAULT_SPEED: SpeedName = "normal"


class ValveLimits(NamedTuple):
    """Limits on the MV's activity, as ratios. The SIMC PI is that of `robust/simc_reference.py`."""

    noise: float
    """The standard deviation that noise on the PV gives the MV, over a well-tuned PID's."""
    travel: float
    """The MV's travel under that noise, over the SIMC PI's."""
    kick: float
    """The MV's peak after a set-point step, over the SIMC PI's."""
    overdrive: float
    """A peak of this many times the MV's final move is allowed, even if it exceeds `kick`."""


class Speed(NamedTuple):
    """The values of the keys that a controller table leaves out, and the limits on the MV."""

    max_sensitivity: float
    dead_time_tolerance: float
    fall_back: bool
    valve: ValveLimits | None
    """None leaves only the limits that a well-tuned PID would keep to."""


SPEEDS: dict[SpeedName, Speed] = {
    # The tolerance is the largest that a table may hold. The design keeps room to spare beyond it,
    # so the loop is stable with twice the dead time. The MV works about half as hard as `normal`.
    "slow": Speed(1.4, 0.99, True, ValveLimits(noise=0.15, travel=0.4, kick=0.7, overdrive=1.1)),
    # About the tightest limits with which the linear benchmark's median plant still does as well as
    # under its best PID after a load, and a fifth better after a step of the set point.
    "normal": Speed(1.6, 0.2, True, ValveLimits(noise=0.33, travel=0.84, kick=1.35, overdrive=1.5)),
    "fast": Speed(1.6, 0.2, False, None),
}
