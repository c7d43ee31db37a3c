"""How much a tuning will move the valve, given the noise and the step of the sensor."""

import math

import numpy as np

from deadtime.control.model import Floats, Model
from deadtime.identification.record import resolution, white_noise
from deadtime.loop.preview import respond
from deadtime.loop.settings import LoopSettings
from deadtime.schema import Table
from deadtime.tuning.result import Tuning
from deadtime.tuning.settings import RobustSettings

STEP = 0.01
"""The set-point step for which the kick is stated, as a share of pv_range."""
# All three are shares of mv_range. Noise of this size passes the dead band of an ordinary valve,
# which then never rests.
_LARGE_NOISE = 0.02
# A move that upsets other loops, and that comes for no reason that an operator can see.
_LARGE_JUMP = 0.1
# From the middle of its range, even a small step of the set point then takes the MV to a limit.
_LARGE_KICK = 0.5


class ValveDuty(Table):
    """In the units of the PV and the MV."""

    pv_noise: float
    """The standard deviation of a reading, its rounding included."""
    sensor_step: float
    mv_noise: float
    """The standard deviation that this noise gives the MV."""
    noise_travel: float
    """The distance that this noise makes the MV travel in a second."""
    sensor_step_kick: float
    """The MV's largest move when the reading changes by one step of the sensor."""
    kick_gain: float
    """The MV's largest move after a unit step of the set point."""

    def figures(self, settings: LoopSettings) -> dict[str, float]:
        step = STEP * settings.pv_span
        measured = self.model_dump(exclude={"kick_gain"})
        return {**measured, "setpoint_step": step, "kick": self.kick_gain * step}

    def warnings(self, settings: LoopSettings, tuning: Tuning) -> list[str]:
        stroke = settings.mv_span
        noise, jump = self.mv_noise / stroke, self.sensor_step_kick / stroke
        kick = self.figures(settings)["kick"] / stroke
        calmer, softer = "lower the controller's gain", "set setpoint_rate"
        if isinstance(tuning.settings, RobustSettings):
            slowest = tuning.settings.speed == "slow"
            calmer = "lower max_sensitivity" if slowest else "choose a slower speed"
            softer = "raise response_time, or set setpoint_rate"
        found = []
        if noise > _LARGE_NOISE:
            found.append(
                f"the PV's noise will shake the MV by {noise:.1%} of its range (one standard"
                f" deviation); {calmer}, or filter the PV and test again"
            )
        if jump > _LARGE_JUMP:
            found.append(
                f"each step of the sensor will move the MV by {jump:.0%} of its range; {calmer},"
                " or give the PV a finer resolution"
            )
        if kick > _LARGE_KICK:
            found.append(
                f"a set-point step of {STEP:.0%} of pv_range will kick the MV by {kick:.0%} of its"
                f" range; {softer}"
            )
        return found


def valve_duty(model: Model, tuning: Tuning, pv: Floats, rms_error: float) -> ValveDuty:
    """`pv` is the test's record, and `rms_error` the fit's residual in PV units."""
    step, noise = resolution(pv), white_noise(pv)
    if tuning.sample_period:
        # Between samples so far apart, the process's own movement looks like noise.
        noise = min(noise, rms_error)
    # A coarse sensor may show no scatter during a test, but in auto the PV dwells at its edges.
    return valve_duty_under(model, tuning, max(noise, step / math.sqrt(12)), step)


def valve_duty_under(model: Model, tuning: Tuning, noise: float, step: float) -> ValveDuty:
    """`noise` is the standard deviation of a reading and `step` the sensor's, in PV units."""
    hold = max(1, round((tuning.sample_period or 0.0) / tuning.scan))
    pulse = respond(model, tuning, misread=hold).mv
    # Pulses one hold apart add up to a step.
    padded = np.append(pulse, np.zeros(-pulse.size % hold))
    stair = np.cumsum(padded.reshape(-1, hold), axis=0)
    # Each move of the MV is normal, with a standard deviation for each scan of the hold.
    moves = np.sqrt(np.nansum(np.diff(padded, prepend=0.0).reshape(-1, hold) ** 2, axis=0))
    return ValveDuty(
        pv_noise=noise,
        sensor_step=step,
        mv_noise=noise * math.sqrt(np.nansum(pulse**2) / hold),
        noise_travel=noise * math.sqrt(2 / math.pi) * float(moves.mean()) / tuning.scan,
        sensor_step_kick=step * float(np.nanmax(np.abs(stair))),
        kick_gain=float(np.nanmax(np.abs(respond(model, tuning, setpoint=1.0).mv))),
    )
