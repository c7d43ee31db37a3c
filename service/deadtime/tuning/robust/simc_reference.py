"""The reference for the MV's travel and kick: a PI tuned by Skogestad's SIMC rule."""

from typing import NamedTuple

from deadtime.control.frequency import HOLD_DELAY
from deadtime.control.model import Model
from deadtime.tuning.reduce import for_simc
from deadtime.tuning.robust.plant import Plant

# On a pure dead time the rule has no proportional action, and no design could keep to that. So the
# loop gain is at least this, which is little for any valve.
_LEAST_GAIN = 0.1
# The rule's integral time is the lag, but at most this many dead times.
_LONGEST_INTEGRAL_TIME = 8
# With a second lag, the gain of the rule's PID is used. That grows without bound as the dead time
# vanishes, so it is limited to this many times the PI's.
_MOST_OVER_PI = 1.42


class SimcReference(NamedTuple):
    """Its gains, in MV units per unit of the chain's output."""

    gain: float
    """The proportional gain."""
    integral_gain: float
    """Per scan."""
    kick: float
    """The MV's peak after a unit step of the set point."""


def simc_reference(plant: Plant) -> SimcReference:
    shape = plant.shape
    in_scans = Model.model_construct(
        gain=1.0,
        time_constants=shape.lags,
        dead_time=max(shape.delay + HOLD_DELAY, 1.0),
        integrating=shape.integrating,
        damping=shape.damping,
        lead=shape.lead,
    )
    model = for_simc(in_scans, scan=1.0)
    longest, second, *_ = *sorted(model.time_constants, reverse=True), 0.0, 0.0
    # The PI counts an integrator's lag as dead time, and half of a second lag.
    if shape.integrating:
        lag, as_delay = 1 / plant.interval, longest
    else:
        lag, as_delay = longest + second / 2, second / 2
    pi, pid = (_simc(model, lag, model.dead_time + more) for more in (as_delay, 0.0))
    return SimcReference(*(min(own, _MOST_OVER_PI * cap) for own, cap in zip(pid, pi, strict=True)))


def _simc(model: Model, lag: float, delay: float) -> SimcReference:
    gain = lag / (2 * model.gain * delay)
    integral_gain = gain / (_LONGEST_INTEGRAL_TIME * delay)
    if not model.integrating:
        integral_gain = max(integral_gain, 1 / (2 * model.gain * delay))
    # The integral goes on rising for one dead time, before the PV responds.
    kick = gain + integral_gain * delay
    least = 0.0 if model.integrating else _LEAST_GAIN / model.gain
    return SimcReference(max(gain, least), integral_gain, kick)
