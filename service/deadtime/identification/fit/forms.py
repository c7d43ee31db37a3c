"""The forms of model that the fit tries, and their exact response under a zero-order hold.

A form has a dead time, up to three poles (real, complex or an integrator) and at most one zero. It
may add drift, motion left over from before the record, and one fault.

Its `shape` parameters need a nonlinear search: the dead time, the logarithms of the lags and the
damping, and one number for the fault. Its `gains` enter linearly.
"""

import cmath
import math
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache

import numpy as np
from scipy.signal import lfilter

from deadtime.control.model import Floats, Transfer

# A lag below _SHORTEST_LAG samples acts as none; one above _LONGEST_LAG records, as an integrator.
_SHORTEST_LAG, _LONGEST_LAG = 0.02, 100.0
# From a plant that rings through any test, to two lags so far apart that one does not show.
_DAMPING = (0.03, 300.0)
# As a share of the record, the rest of which must show the response.
_LONGEST_DELAY = 0.9
# In radians for the whole record: half a cycle, below which a sinusoid is a drift.
_SLOWEST_SINE = 3
# In standard deviations of the MV: more would swallow a relay's whole move.
_MOST_BACKLASH = 2.0
# The share of its band of stiction that holds a valve which is still moving.
_SLIDING_BAND = 0.1
# One direction may be ten times as fast or as strong as the other.
_MOST_LOG_RATIO = 2.3
# Steps that clearly change a fit, which scale the search. Those of the dead time and of a load's
# time are shares of the record. Those of a lag and a frequency are steps of the logarithm.
_DELAY_STEP, _LOAD_STEP, _LAG_STEP, _SINE_STEP, _FAULT_STEP = 0.01, 0.02, 0.5, 0.05, 0.3
# Poles that agree to within _SAME_POLE are moved apart: a pair by that share, and a third pole by
# _POLE_SHIFT. The partial fractions then keep half their digits.
_SAME_POLE, _POLE_SHIFT = 1e-4, 1e-3
# Of direction-dependent dynamics, the model lies this far from the middle towards the side with the
# higher gain. That is the safer error.
_MODEL_SIDE = 0.3
# Per sample. No sampled controller can stabilise a faster one.
_FASTEST_UNSTABLE_POLE = 0.5


class Fault(Enum):
    """A load change or a nonlinearity. Each has one shape parameter, which is named beside it."""

    INPUT_LOAD = auto()  # the time of its step
    OUTPUT_LOAD = auto()  # the same
    SINE_LOAD = auto()  # a sinusoidal disturbance: the logarithm of its frequency
    UNSTABLE_POLE = auto()  # the integrator is an unstable pole: the logarithm of its rate
    BACKLASH = auto()  # the travel that the valve loses at each reversal
    STICTION = auto()  # how far the MV must be from the valve before the valve jumps to it
    DIRECTIONAL_LAG = auto()  # log of the main lag after a fall of the MV over that on a rise
    DIRECTIONAL_LAGS = auto()  # the same, for both of two lags
    DIRECTIONAL_GAIN = auto()  # log of the gain below the first MV over that above it


LOADS = (Fault.INPUT_LOAD, Fault.OUTPUT_LOAD, Fault.SINE_LOAD)
DIRECTIONAL_DYNAMICS = (Fault.DIRECTIONAL_LAG, Fault.DIRECTIONAL_LAGS)


@dataclass(frozen=True)
class Form:
    integrating: bool
    lags: int
    """The number of stable poles. The first two are given as 1 / natural frequency and damping."""
    zero: bool = False
    drift: bool = False
    settling: bool = False
    """Whether the process may still be moving from before the record."""
    fault: Fault | None = None
    trend: int = 0
    """The degree of a polynomial that takes the place of `drift`."""

    @property
    def order(self) -> int:
        return self.lags + self.integrating

    @property
    def plain(self) -> bool:
        """Whether it is a textbook model: first or second order plus dead time, from rest."""
        disturbed = self.drift or self.trend or self.settling or self.fault
        return not (self.zero or disturbed) and self.order < 3

    @property
    def possible(self) -> bool:
        """Whether it can be simulated. A direction-dependent lag needs a simple plant."""
        if self.drift and self.trend:
            return False
        plain = not (self.integrating or self.zero or self.lags > 2)
        if self.fault is Fault.DIRECTIONAL_LAGS:
            return plain and self.lags == 2
        return plain or self.fault is not Fault.DIRECTIONAL_LAG

    def limits(self, samples: int) -> Floats:
        """Three rows: each shape parameter's lowest and highest value, and its typical step."""
        lag = (math.log(_SHORTEST_LAG), math.log(_LONGEST_LAG * samples), _LAG_STEP)
        limits = [(0.0, _LONGEST_DELAY * samples, _DELAY_STEP * samples), *[lag] * self.lags]
        if self.lags >= 2:
            least = 1.0 if self.fault in DIRECTIONAL_DYNAMICS else _DAMPING[0]
            limits[2] = (math.log(least), math.log(_DAMPING[1]), _LAG_STEP)
        match self.fault:
            case Fault.INPUT_LOAD | Fault.OUTPUT_LOAD:
                limits.append((0.0, samples - 2.0, _LOAD_STEP * samples))
            case Fault.SINE_LOAD:
                limits.append((math.log(_SLOWEST_SINE / samples), 0.0, _SINE_STEP))
            case Fault.UNSTABLE_POLE:
                limits.append((-math.log(samples), math.log(_FASTEST_UNSTABLE_POLE), _LAG_STEP))
            case Fault.BACKLASH | Fault.STICTION:
                limits.append((0.0, _MOST_BACKLASH, _FAULT_STEP))
            case Fault.DIRECTIONAL_LAG | Fault.DIRECTIONAL_LAGS | Fault.DIRECTIONAL_GAIN:
                limits.append((-_MOST_LOG_RATIO, _MOST_LOG_RATIO, _FAULT_STEP))
        return np.array(limits).T

    def stretched(self, shape: Floats, factor: float) -> list[float]:
        """The shape parameters of the same plant, with `factor` times as many samples."""
        values: list[float] = shape.tolist()
        values[0] *= factor
        for place in {1, 3} & set(range(1, 1 + self.lags)):
            values[place] += math.log(factor)
        if self.fault in (Fault.INPUT_LOAD, Fault.OUTPUT_LOAD):
            values[-1] *= factor
        elif self.fault in (Fault.SINE_LOAD, Fault.UNSTABLE_POLE):
            values[-1] -= math.log(factor)
        return values

    def poles(self, shape: Floats) -> list[complex]:
        """Per sample. Equal poles are moved a little apart, since partial fractions need that."""
        values = np.exp(shape[1 : 1 + self.lags]).tolist()
        poles: list[complex] = []
        if self.lags >= 2:
            lag, damping, *values = values
            root = cmath.sqrt(damping**2 - 1)
            spread = damping + (root if abs(root) > _SAME_POLE else _SAME_POLE)
            poles = [-1 / (lag * spread), -spread / lag]
        for lag in values:
            near = any(abs(pole * lag + 1) < _SAME_POLE for pole in poles)
            poles.append(-(1 + _POLE_SHIFT * near) / lag)
        return poles

    def transfer(self, shape: Floats, gains: Floats, side: float = _MODEL_SIDE) -> Transfer:
        """The plant. If it depends on the direction, `side` -1 is the lower gain and 1 the higher.

        An unstable pole is given as an integrator, which is the same at high frequencies.
        """
        poles, num = self.poles(shape), gains[1::-1] if self.zero else gains[:1]
        if self.fault in DIRECTIONAL_DYNAMICS:
            for place in range(2 if self.fault is Fault.DIRECTIONAL_LAGS else 1):
                poles[place] *= math.exp(side * abs(shape[-1]) / 2)
        elif self.fault is Fault.DIRECTIONAL_GAIN:
            num = num * math.exp(side * abs(shape[-1]) / 2)
        den = np.ones(1, complex)
        for pole in poles:
            den = np.convolve(den, [-1 / pole, 1])
        return Transfer(
            tuple(num.tolist()), (*den.real.tolist(), *[0.0] * self.integrating), float(shape[0])
        )

    def columns(self, shape: Floats, u: Floats) -> Floats:
        """The regressors, one to a row, whose weighted sum is the PV. The MV's come first."""
        time = np.arange(float(u.size))
        poles, delay, amount = self.poles(shape), float(shape[0]), float(shape[-1])
        if self.fault is Fault.BACKLASH:
            u = _through_backlash(u, amount)
        elif self.fault is Fault.STICTION:
            u = _through_stiction(u, amount)
        elif self.fault is Fault.DIRECTIONAL_GAIN:
            u = u * np.exp(np.where(u < 0, amount, -amount) / 2)
        if self.fault is Fault.DIRECTIONAL_LAG:
            rows = [_directional_lag(poles, delay, amount, u)]
        elif self.fault is Fault.DIRECTIONAL_LAGS:
            rows = [_directional_lags(poles, delay, amount, u)]
        else:
            rows = list(respond(poles, self.integrating, delay, u)[: 1 + self.zero])
        if self.fault is Fault.UNSTABLE_POLE:
            rows = [with_unstable_pole(row, math.exp(amount)) for row in rows]
        rows.append(np.ones(u.size))
        if self.trend:
            rows += list(polynomials(u.size, self.trend)[1:])
        if self.drift:
            rows.append(time)
        if self.settling:
            rows += _free_motions(poles, time)
        if self.fault is Fault.INPUT_LOAD:
            rows.append(respond(poles, self.integrating, amount, np.ones(u.size))[0])
        elif self.fault is Fault.OUTPUT_LOAD:
            rows.append(np.clip(time - amount, 0.0, 1.0))
        elif self.fault is Fault.SINE_LOAD:
            rows += [np.sin(math.exp(amount) * time), np.cos(math.exp(amount) * time)]
        elif self.fault is Fault.UNSTABLE_POLE:
            rows.append(np.exp(math.exp(amount) * (time - time[-1])))
        return np.array(rows)


@lru_cache(maxsize=2)
def polynomials(samples: int, degree: int) -> Floats:
    """The Legendre polynomials over the record, one to a row."""
    return np.asarray(
        np.polynomial.legendre.legvander(np.linspace(-1, 1, samples), degree).T, float
    )


def with_unstable_pole(integral: Floats, rate: float) -> Floats:
    """An integrator's output with the pole moved to +`rate`, up to a multiple of exp(rate * t).

    Forwards in time any error would grow without bound, so the pole is run backwards from the end.
    """
    weight = rate / (2 + rate)
    backwards = integral[::-1] - integral[-1]
    ahead = lfilter([weight, weight], [1, 2 * weight - 1], backwards)
    return np.asarray(backwards - ahead)[::-1]


def lag_shape(lags: list[float]) -> list[float]:
    """The shape parameters of real lags, of which the first two make the pair."""
    if len(lags) >= 2:
        mean = math.sqrt(lags[0] * lags[1])
        lags = [mean, (lags[0] + lags[1]) / (2 * mean), *lags[2:]]
    return [math.log(lag) for lag in lags]


def respond(
    poles: list[complex], integrating: bool, delay: float, u: Floats
) -> tuple[Floats, Floats]:
    """The output of a plant with unit gain, and its slope, just before each sample's input.

    It is the modified z-transform of each partial fraction, so a fractional `delay` is exact.
    """
    whole = min(math.floor(delay), u.size - 2)
    rest = 1 - (delay - whole)
    output, slope = np.zeros(u.size), np.zeros(u.size)
    held = u[: u.size - whole - 1]
    if integrating:
        output[whole + 1 :] = np.cumsum(held) - (1 - rest) * held
        slope[whole + 1 :] = held
    for pole in poles:
        if pole.imag < 0:
            continue  # its conjugate counts twice
        weight = math.prod(other / (other - pole) for other in poles if other != pole)
        if integrating:
            weight /= pole
        decay, part = cmath.exp(pole), cmath.exp(pole * rest)
        taps, feedback = np.array([1 - part, part - decay]), np.array([1, -decay])
        if pole.imag:
            weight *= 2
            lagged = lfilter(taps, feedback, held)
        else:
            weight, pole = weight.real, pole.real
            lagged = lfilter(taps.real, feedback.real, held)
        output[whole + 1 :] += (weight * lagged).real
        slope[whole + 1 :] += (weight * pole * (lagged - held)).real
    return output, slope


def _directional_lag(poles: list[complex], delay: float, log_ratio: float, u: Floats) -> Floats:
    """The slowest lag comes last, and has one time constant for each direction."""
    drives = np.diff(respond(poles[1:], True, delay, u)[0]).tolist()
    rise, fall = (-math.expm1(poles[0].real * math.exp(k * log_ratio)) for k in (0.5, -0.5))
    state, states = 0.0, [0.0]
    for drive in drives:
        state += (drive - state) * (rise if drive > state else fall)
        states.append(state)
    return np.array(states)


def _directional_lags(poles: list[complex], delay: float, log_ratio: float, u: Floats) -> Floats:
    """Two lags, both of which take their time constant from the direction of the output."""
    rise, fall = (
        [-math.expm1(pole.real * math.exp(k * log_ratio)) for pole in poles] for k in (0.5, -0.5)
    )
    inner, state, states = 0.0, 0.0, [0.0]
    for drive in np.diff(respond([], True, delay, u)[0]).tolist():
        slow, fast = rise if inner > state else fall
        change = (drive - inner) * fast
        state += (inner + change / 2 - state) * slow
        inner += change
        states.append(state)
    return np.array(states)


def _through_backlash(u: Floats, backlash: float) -> Floats:
    changes = np.flatnonzero(np.diff(u, prepend=math.nan))
    valve, positions, half = 0.0, [], backlash / 2
    for value in u[changes].tolist():
        valve = min(max(valve, value - half), value + half)
        positions.append(valve)
    return np.repeat(positions, np.diff(changes, append=u.size))


def _through_stiction(u: Floats, band: float) -> Floats:
    """The one-parameter model of Stenman, Gustafsson and Forsman (2003).

    A valve that has just moved follows a smaller move, since averaging splits a step in two.
    """
    valve, threshold, positions = 0.0, band, []
    for value in u.tolist():
        if abs(value - valve) > threshold:
            valve, threshold = value, _SLIDING_BAND * band
        else:
            threshold = band
        positions.append(valve)
    return np.array(positions)


def _free_motions(poles: list[complex], time: Floats) -> list[Floats]:
    """The free response of each mode, for motion left over from before the record."""
    motions = [np.exp((pole if pole.imag else pole.real) * time) for pole in poles]
    return [m.imag if pole.imag < 0 else m.real for pole, m in zip(poles, motions, strict=True)]
