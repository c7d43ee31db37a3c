"""The constraints on the disturbance rejection, as ratios that are 1 at the limit.

- The sensitivity S is within `max_sensitivity`, minus a share for the model's uncertainty.
- The complementary sensitivity T is within `max_sensitivity`, or 1.4 if that is more.
- T passes the small-gain test for the tolerances on the gain and the dead time.
- T falls off above the ultimate frequency, to allow for dynamics that the test did not show.
- The MV's noise and travel are within what `speed` allows.

Frequencies are in radians per unit of the design's time, so the ultimate frequency is near 1.
"""

import math
from dataclasses import dataclass

import numpy as np

from deadtime.control.model import Floats
from deadtime.tuning.robust.placement import Placement, Poles, Response
from deadtime.tuning.robust.plant import Plant
from deadtime.tuning.robust.simc_reference import simc_reference
from deadtime.tuning.speeds import ValveLimits

GAIN_TOLERANCE = 1.1
"""The factor on the gain that the loop must tolerate, together with its dead-time tolerance."""
SLOWEST = 0.01
"""Below this frequency S is near 0 and T near 1, unless the design is unusually slow."""
# The small-gain test passes with room to spare, so that the loop is damped at its tolerances.
_SMALL_GAIN = 0.7
# T is 1 at a rejected sinusoid's frequency. It may be a little more there, and falls off as a
# resonance of this width. That lets the observer converge within a few ultimate periods.
_SINE_PEAK, _SINE_WIDTH = 1.08, 0.25
# Where that allowance is above this, the true phase of T counts, since the design relies on it.
_NEAR_SINE = 0.1
# The model error levels off at the inverse of this, two thirds, which still leaves room for T = 1.
_ERROR_LEVELLING = 1.5
# The next four are fitted to the best PIDs of the linear benchmark. Their gain is this share of the
# ultimate gain, and up to the second share more where the phase lag comes from lags.
_PID_GAIN, _PID_GAIN_ON_LAGS = 0.39, 0.35
# Their derivative time in ultimate periods, against the fall of the plant's gain in decades for
# each decade: a pure delay, a short lag, one lag, an integrator, two lags.
_ROLL_OFFS, _DERIVATIVE_TIMES = (0, 0.08, 0.25, 1, 2.2), (0.008, 0.018, 0.11, 0.11, 0.21)
_TD_OVER_FILTER = 10
# The plant's slopes are taken over this change of the frequency's logarithm, either way.
_SLOPE_STEP = 0.01
# In the design's unit, the peaks of S and T lie between these frequencies.
_PEAKS_FROM, _PEAKS_TO = 0.6, 8
# Frequencies below, within and above that band: a dozen for each revolution of the phase in it.
_POINTS_BELOW, _POINTS_WITHIN, _POINTS_ABOVE = 36, 60, 24
# More on each side of a resonance, at relative distances that resolve the sharpest that is fitted.
_POINTS_BESIDE, _NEAREST, _FURTHEST = 16, 0.0005, 0.4
# A peak can hide between two frequencies whose phases are more than this many radians apart.
_LARGEST_PHASE_STEP = 0.7
# In scans. The default tolerance on this dead time is one scan, and none is known more exactly.
_SHORTEST_DELAY = 5
# The ceiling on T is this over the frequency, for one pole and for more. With these the linear
# benchmark's loops keep their Ms on the true plants, whose order is higher than the models'.
_UNMODELLED_ONE_POLE, _UNMODELLED_MORE_POLES = 1.8, 1.25
# The ceiling is raised for a dead time below 1 / this, which cannot hide many unmodelled lags. It
# stops falling at the second frequency, where T is too small to matter at any phase.
_UNMODELLED_DELAY, _UNMODELLED_UNTIL = 1.4, 5.5
# It is also raised in step with Ms - 1, above the value for which it was found.
_USUAL_EXCESS = 0.6
# An integrating plant needs a peak of T to reject a load at all, so Mt is not held below this.
_LEAST_PEAK = 1.4
# Noise is counted as if no more than this many readings came in an ultimate period, so that a
# short scan buys less noise on the MV and not more gain.
_READINGS_PER_PERIOD = 100

# Large moves help only if the model is right, and it may be off by this many times its uncertainty.
_VALVE_CUT_PER_UNCERTAINTY = 3
# A held PV moves the valve only once in many scans, so each move may be larger, up to this factor.
_MOST_FOR_A_HOLD = 3


@dataclass(frozen=True)
class Limits:
    """`sensitivity` limits Ms. The tolerance and the model's uncertainty are fractions."""

    sensitivity: float
    dead_time_tolerance: float
    uncertainty: float
    valve: ValveLimits | None = None
    sample_scans: float = 1.0
    """The scans from one sample of the PV to the next."""

    @property
    def model_error(self) -> float:
        """The uncertainty, levelled off: no design with integral action survives an error of 1."""
        return self.uncertainty / (1 + _ERROR_LEVELLING * self.uncertainty)

    @property
    def valve_share(self) -> float:
        """The share of the valve's limits that is used. It is lower for an uncertain model."""
        return 1 / (1 + _VALVE_CUT_PER_UNCERTAINTY * self.uncertainty)


def noise_limit(plant: Plant) -> float:
    """About the noise gain of a well-tuned PID on this plant, its derivative filtered at td / 10.

    Such a PID's gain is a little over a third of the ultimate gain. Its derivative time goes from
    nothing on a pure delay to a quarter of the ultimate period on a double lag.
    """
    around = plant.interval * np.exp([-_SLOPE_STEP, 0.0, _SLOPE_STEP])
    below, at, above = plant.shape.log_response(around)
    roll_off = (below.real - above.real) / (2 * _SLOPE_STEP)
    phase_slope = max((below.imag - above.imag) / (2 * _SLOPE_STEP), 0.0)
    gain = (
        math.exp(at.real) * plant.interval if plant.shape.integrating else math.exp(min(at.real, 0))
    )
    kp = _PID_GAIN + _PID_GAIN_ON_LAGS * max(0.0, 1 - phase_slope)
    td = math.tau * float(np.interp(roll_off, _ROLL_OFFS, _DERIVATIVE_TIMES))
    return kp / gain * (1 + td / (td / _TD_OVER_FILTER + _noise_interval(plant)))


def _noise_interval(plant: Plant) -> float:
    return max(plant.interval, math.tau / _READINGS_PER_PERIOD)


def frequencies(plant: Plant, density: int = 1, slowest: float = SLOWEST) -> Floats:
    """Up to the Nyquist frequency, and densest where S and T have their peaks."""
    nyquist = math.pi / plant.interval
    parts: list[Floats] = [
        np.geomspace(slowest, _PEAKS_FROM, _POINTS_BELOW * density, endpoint=False),
        np.linspace(_PEAKS_FROM, _PEAKS_TO, _POINTS_WITHIN * density, endpoint=False),
        np.geomspace(_PEAKS_TO, max(nyquist, _PEAKS_TO + 1), _POINTS_ABOVE * density),
        np.array([nyquist]),
    ]
    resonances = [abs(pole) for pole in plant.poles if pole.imag > 0]
    for centre in resonances + [plant.sine_frequency / plant.interval] * bool(plant.sine_frequency):
        offsets = np.geomspace(_NEAREST, _FURTHEST, _POINTS_BESIDE * density)
        parts += [centre * (1 - offsets), centre * (1 + offsets)]
    omega = np.unique(np.concatenate(parts))
    return np.asarray(omega[omega <= nyquist])


def _ceiling(plant: Plant, limits: Limits, omega: Floats) -> Floats:
    """The largest |T| that is allowed at each frequency."""
    delay = plant.shape.delay * plant.interval
    # The tolerance applies to at least one unit of time and a few scans, since a test does not find
    # a short dead time more exactly than a long one.
    delay_error = limits.dead_time_tolerance * max(delay, 1.0, _SHORTEST_DELAY * plant.interval)
    error = GAIN_TOLERANCE * np.exp(1j * np.minimum(omega * delay_error, math.pi)) - 1
    small_gain = _SMALL_GAIN / (np.abs(error) + limits.model_error)
    # A relay test says little about what lies far above its own frequency. A fitted dead time may
    # stand for lags and zeros whose phase is quite different there, the more so beside two poles.
    beyond = np.clip(omega * min(1.0, _UNMODELLED_DELAY * delay), 1e-9, _UNMODELLED_UNTIL)
    unmodelled = (_UNMODELLED_MORE_POLES if plant.order > 1 else _UNMODELLED_ONE_POLE) / beyond
    unmodelled *= max(1.0, (limits.sensitivity - 1) / _USUAL_EXCESS)
    return np.asarray(
        np.minimum(np.minimum(small_gain, unmodelled), max(limits.sensitivity, _LEAST_PEAK))
    )


def _sine_peak(plant: Plant, omega: Floats) -> Floats:
    """The room that a sinusoidal disturbance needs: T is always 1 at its frequency."""
    if not plant.sine_frequency:
        return np.zeros_like(omega)
    frequency = plant.sine_frequency / plant.interval
    return np.asarray(_SINE_PEAK / np.hypot(1, (omega - frequency) / _SINE_WIDTH))


def _noise_weights(plant: Plant, limits: Limits, omega: Floats) -> Floats:
    """Weights that sum the squared noise sensitivity to the MV's variance, over its limit.

    With limits for the valve, a second column does the same for the MV's change between readings.
    """
    interval = _noise_interval(plant)
    width = np.gradient(omega) * interval / math.pi
    width[[0, -1]] /= 2
    if limits.valve is None:
        return np.asarray(width / noise_limit(plant) ** 2)
    noise = limits.valve.noise * noise_limit(plant)
    between = max(interval, limits.sample_scans * plant.interval)
    # The squared gain of a difference, over its mean of 2, which is what a PI has.
    difference = (1 - np.cos(np.minimum(omega * between, math.pi))) * between / interval
    # Through a long hold the SIMC PI's integral adds to its travel.
    gain, integral_gain, _ = simc_reference(plant)
    travel = (
        limits.valve_share
        * limits.valve.travel
        * (gain + integral_gain * (limits.sample_scans - 1))
    )
    travel *= min(math.sqrt(between / interval), _MOST_FOR_A_HOLD)
    return np.column_stack([width / noise**2, width * difference / travel**2])


class LimitCheck:
    """Evaluates the limits on one set of frequencies."""

    def __init__(self, placement: Placement, limits: Limits, omega: Floats) -> None:
        plant = placement.plant
        self.omega = omega
        self._limits = limits
        self._placement = placement
        self._response = Response(placement, omega)
        delay = plant.shape.delay * plant.interval
        sine = _sine_peak(plant, omega)
        self._peak = 1 / np.maximum(_ceiling(plant, limits, omega), sine)
        # Where the phase changes faster than the frequencies can follow, assume the worst phase.
        coarse = (np.gradient(omega) * delay > _LARGEST_PHASE_STEP) | (omega > _PEAKS_TO)
        self._worst_phase = coarse & (sine < _NEAR_SINE)
        self._noise = _noise_weights(plant, limits, omega)

    def ratios(self, poles: Poles) -> Floats:
        """For each candidate: sensitivity at each frequency, T at each frequency, and noise."""
        noise_sensitivity = self._response.noise_sensitivity(self._placement.solve(poles))
        loop = noise_sensitivity * self._response.plant
        size = np.abs(loop)
        sensitivity = np.where(self._worst_phase, 1 + size, np.abs(1 - loop))
        noise = np.sqrt((noise_sensitivity.real**2 + noise_sensitivity.imag**2) @ self._noise)
        return np.hstack(
            [
                sensitivity / self._limits.sensitivity + self._limits.model_error * size,
                size * self._peak,
                noise.reshape(len(size), -1),
            ]
        )
