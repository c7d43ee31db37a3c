"""The model as the design sees it: free of units, sampled exactly, with the loads as states."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from deadtime.control.model import Complexes, Floats, Model
from deadtime.control.robust.gains import Chain

# Places in a row of seven. The chain's states end at LOAD.
LOAD, SLOPE, WAVE = 3, 4, 5
# No design is faster than one for a plant whose ultimate period is this many scans.
_SHORTEST_PERIOD = 12


def rounded(scans: float) -> float:
    """Less its last digits, so that a plant in another unit of time gets the very same design."""
    return float(f"{scans:.11g}")


class Shape(NamedTuple):
    """A model of unit gain, with times in scans."""

    lags: tuple[float, ...]
    damping: float | None
    lead: float
    delay: float
    integrating: bool

    @classmethod
    def of(cls, model: Model, scan: float) -> "Shape":
        lead, delay, *lags = (
            rounded(time / scan)
            for time in (model.lead, model.dead_time, *sorted(model.time_constants))
        )
        damping = None if model.damping == 1 else model.damping
        return cls(tuple(lags), damping, lead, delay, model.integrating)

    def poles(self) -> list[complex]:
        """Per scan."""
        poles = [complex(-1 / lag) for lag in self.lags]
        if self.damping is not None:
            pole = complex(-self.damping, math.sqrt(1 - self.damping**2)) / self.lags[0]
            poles = [pole, pole.conjugate()]
        return poles + [0j] * self.integrating

    def log_response(self, omega: Floats) -> Complexes:
        """Log gain and unwrapped phase, with half a scan of delay for the held MV."""
        s = 1j * omega
        total = np.log(1 + self.lead * s) - (self.delay + 0.5) * s
        for pole in self.poles():
            total -= np.log(1 - s / pole if pole else s)
        return np.asarray(total)

    def time_scale(self) -> float:
        """The scans per radian at which the phase reaches -180 degrees."""
        fastest = math.tau / _SHORTEST_PERIOD
        if self.lead < 0:
            fastest = min(fastest, 4 / -self.lead)
        omega = np.geomspace(min(0.01 / (self.delay + sum(self.lags) + 1), fastest), fastest, 400)
        lag = np.maximum.accumulate(-self.log_response(omega).imag)
        return float(1 / np.interp(math.pi, lag, omega))

    def simplified(self, time_scale: float) -> "Shape":
        """Without dynamics that no reading can show, as no observer could follow them."""
        lags, lead, delay = list(self.lags), self.lead, self.delay
        if self.damping is None:
            for lag in lags:
                if abs(lead / lag - 1) < 1e-4:
                    lags.remove(lag)
                    lead = 0.0
                    break
        brief = max(0.1, 0.002 * time_scale)
        if abs(lead) < 0.002 * time_scale and lead <= delay:
            lead, delay = 0.0, delay - lead
        # A zero needs one pole beside it; a complex pair goes whole or not at all.
        while lags and lags[0] < brief:
            count = 1 if self.damping is None else 2
            if lead and len(lags) == count and not self.integrating:
                break
            delay += sum(lags[:count]) * (self.damping or 1)
            del lags[:count]
        return Shape(tuple(lags), self.damping if lags else None, lead, delay, self.integrating)


def polynomial(roots: Complexes) -> Floats:
    """Monic, in rising powers, for each set of roots along the last axis."""
    count = roots.shape[-1]
    result = np.zeros((*roots.shape[:-1], count + 1), complex)
    result[..., count] = 1
    for index in range(count):
        result[..., :-1] -= roots[..., index, None] * result[..., 1:]
    return result.real


def growth(rates: Floats, time: float) -> Floats:
    """exp(rates * time) - 1 for a matrix, without losing digits when the time is short."""
    size = float(np.abs(rates).sum(axis=1).max()) * time
    halvings = max(0, math.frexp(size)[1] + 3)
    step = rates * (time / 2**halvings)
    result = step / 11
    for order in range(10, 0, -1):
        result = (step + step @ result) / order
    for _ in range(halvings):
        result = 2 * result + result @ result
    return np.asarray(result)


def repeated(change: Floats, times: int) -> Floats:
    """(1 + change) ** times - 1 for a matrix."""
    total = np.zeros_like(change)
    while times:
        if times & 1:
            total = total + change + total @ change
        change = 2 * change + change @ change
        times >>= 1
    return total


@dataclass(frozen=True)
class Plant:
    """The chain and its loads, in a unit of time in which the ultimate frequency is near 1."""

    shape: Shape
    pace: float
    """One scan, in that unit."""
    turn: float
    """The periodic load's angle per scan, or 0."""
    used: list[int]
    """The places in a row of seven that this plant has."""
    change: Floats
    """What one scan adds to the seven states, as a matrix."""
    denominator: Floats
    """The chain's, monic in the delta operator, in rising powers."""
    reading: Floats
    outcome: Floats
    transit: int
    """The whole scans of dead time. The rest is part of `reading`."""

    @classmethod
    def sample(
        cls, shape: Shape, time_scale: float, ramp: bool = False, turn: float = 0.0
    ) -> "Plant":
        pace = 1 / time_scale
        poles = np.array(shape.poles(), complex)
        order = len(poles)
        denominator = polynomial(np.expm1(poles) / pace)
        change = np.zeros((7, 7))
        for place in range(LOAD - order, LOAD):
            change[place, place + 1] = pace
        if order:
            change[LOAD - 1, LOAD - order : LOAD] -= pace * denominator[:-1]
            change[LOAD - 1, WAVE] = pace
        change[LOAD, SLOPE] = 1.0
        dip, sin = -2 * math.sin(turn / 2) ** 2, math.sin(turn)
        change[WAVE:, WAVE:] = [[dip, sin], [-sin, dip]]

        # With a delay below zero, the reading is a forecast for an input that stays as it is.
        transit = max(0, math.floor(shape.delay + 1e-9))
        rows = np.zeros((2, 7))
        for row, into_scan in zip(rows, (transit + 1 - shape.delay, 0.0), strict=True):
            row[LOAD - order : LOAD + 1] = _output(shape, pace, denominator, into_scan)
            row[WAVE] = row[LOAD]
        used = [*range(LOAD - order, LOAD + 1), *[SLOPE] * ramp, *[WAVE, WAVE + 1] * bool(turn)]
        return cls(shape, pace, turn, used, change, denominator, rows[0], rows[1], transit)

    def like(self, shape: Shape, time_scale: float) -> "Plant":
        """Another plant with the same kinds of load."""
        return self.sample(shape, time_scale, SLOPE in self.used, self.turn)

    @property
    def order(self) -> int:
        return len(self.denominator) - 1

    @property
    def poles(self) -> list[complex]:
        return [pole / self.pace for pole in self.shape.poles()]

    @property
    def zero(self) -> float | None:
        """The zero, if it is one that a pole may cancel."""
        return -1 / (self.shape.lead * self.pace) if self.shape.lead > 0 else None

    def scale(self, gain: float, scan: float) -> float:
        """The PV per unit of the chain's output, for a model of this gain."""
        return gain * scan / self.pace if self.shape.integrating else gain

    def delta(self, roots: Complexes) -> Complexes:
        """Roots or frequencies in s, as values of the delta operator."""
        return np.asarray(np.expm1(roots * self.pace) / self.pace)

    def numerator(self, row: Floats) -> Floats:
        """Of the transfer function from the input to `reading` or `outcome`, in rising powers."""
        return np.asarray(
            np.append(row[LOAD - self.order : LOAD], 0.0) + row[LOAD] * self.denominator
        )

    def chain(self) -> Chain:
        change = self.change.tolist()
        return Chain(
            *(change[0][1], change[1][2], change[2][3]),
            pull=[-weight for weight in change[2][:LOAD]],
            reading=self.reading[: LOAD + 1].tolist(),
            outcome=self.outcome[: LOAD + 1].tolist(),
        )


def _output(shape: Shape, pace: float, denominator: Floats, into_scan: float) -> Floats:
    """The weights of the chain's states and held input that give the PV this far into a scan."""
    order = len(denominator) - 1
    if not order:
        return np.ones(1)
    poles = np.array(shape.poles()) / pace
    continuous = polynomial(poles)
    rates = np.eye(order + 1, k=1)
    rates[order - 1, :order] = -continuous[:-1]
    weights = np.zeros(order + 1)
    weights[:2] = continuous[int(shape.integrating)] * np.array([1.0, shape.lead * pace])
    weights[:order] -= weights[order] * continuous[:-1]
    weights += weights @ growth(rates, into_scan * pace)

    # The same transfer function in the chain's own states, by Horner's rule on the denominator.
    step = growth(rates, pace) / pace
    drive = state = step[:order, order]
    result = weights.copy()
    for power in range(order - 1, -1, -1):
        result[power] = weights[:order] @ state
        state = step[:order, :order] @ state + denominator[power] * drive
    return result
