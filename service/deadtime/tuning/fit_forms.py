"""The forms of model that the fit tries, and their exact response to a held input.

Time is in samples. A form has a few shape parameters, which need a search: the dead time, the
logarithms of its lags and damping, and the time of a load. The rest enters linearly.
"""

import cmath
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.signal import lfilter

from deadtime.control.model import Floats, Transfer

_SHORTEST_LAG = 0.02
_DAMPING = (0.03, 300.0)


@dataclass(frozen=True)
class Form:
    integrating: bool
    lags: int
    """Two or more begin with a pair, given by 1 / natural frequency and damping."""
    zero: bool = False
    drift: bool = False
    settling: bool = False
    load: Literal["input", "output"] | None = None

    @property
    def order(self) -> int:
        return self.lags + self.integrating

    def bounds(self, samples: int) -> tuple[Floats, Floats]:
        lag = (math.log(_SHORTEST_LAG), math.log(100.0 * samples))
        limits = [(0.0, 0.9 * samples), *[lag] * self.lags]
        if self.lags >= 2:
            limits[2] = (math.log(_DAMPING[0]), math.log(_DAMPING[1]))
        if self.load:
            limits.append((0.0, samples - 2.0))
        low, high = np.array(limits).T
        return low, high

    def poles(self, shape: Floats) -> list[complex]:
        """All distinct, as partial fractions need: equal ones are moved a little apart."""
        values = np.exp(shape[1 : 1 + self.lags]).tolist()
        poles: list[complex] = []
        if self.lags >= 2:
            lag, damping, *values = values
            root = cmath.sqrt(damping**2 - 1)
            spread = damping + (root if abs(root) > 1e-4 else 1e-4)
            poles = [-1 / (lag * spread), -spread / lag]
        for lag in values:
            near = any(abs(pole * lag + 1) < 1e-4 for pole in poles)
            poles.append(-(1.001 if near else 1.0) / lag)
        return poles

    def transfer(self, shape: Floats, gains: Floats) -> Transfer:
        den = np.ones(1, complex)
        for pole in self.poles(shape):
            den = np.convolve(den, [-1 / pole, 1])
        num = gains[1::-1] if self.zero else gains[:1]
        return Transfer(
            tuple(num.tolist()), (*den.real.tolist(), *[0.0] * self.integrating), float(shape[0])
        )

    def columns(self, shape: Floats, u: Floats) -> Floats:
        """The signals whose weighted sum is the PV, one to a row. The MV's come first."""
        time = np.arange(float(u.size))
        poles = self.poles(shape)
        response, slope = respond(poles, self.integrating, float(shape[0]), u)
        rows = [response, slope] if self.zero else [response]
        rows.append(np.ones(u.size))
        if self.drift:
            rows.append(time)
        if self.settling:
            rows += _free_motions(poles, time)
        if self.load == "input":
            rows.append(respond(poles, self.integrating, float(shape[-1]), np.ones(u.size))[0])
        elif self.load == "output":
            rows.append(np.clip(time - shape[-1], 0.0, 1.0))
        return np.array(rows)


def lag_shape(lags: list[float]) -> list[float]:
    """The shape parameters of real lags, of which the first two make the pair."""
    if len(lags) >= 2:
        mean = math.sqrt(lags[0] * lags[1])
        lags = [mean, (lags[0] + lags[1]) / (2 * mean), *lags[2:]]
    return [math.log(lag) for lag in lags]


def respond(
    poles: list[complex], integrating: bool, delay: float, u: Floats
) -> tuple[Floats, Floats]:
    """The output of a plant with unit gain, and its slope, just before each sample's input."""
    whole = min(int(delay), u.size - 1)
    rest = 1 - (delay - whole)
    output, slope = np.zeros(u.size), np.zeros(u.size)
    held = u[: u.size - whole - 1]
    if not held.size:
        return output, slope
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


def _free_motions(poles: list[complex], time: Floats) -> list[Floats]:
    """How the plant may still be moving from before the record: its two slowest modes."""
    slowest = sorted(poles, key=lambda pole: -pole.real)[:2]
    if slowest and slowest[0].imag:
        wave = np.exp(slowest[0] * time)
        return [wave.real, wave.imag]
    return [np.exp(pole.real * time) for pole in slowest]
