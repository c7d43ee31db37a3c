"""The model as the design sees it: free of units, sampled exactly, with the loads as states."""

import math
from dataclasses import dataclass

import numpy as np

from deadtime.control.delay import in_scans
from deadtime.control.model import Complexes, Floats
from deadtime.control.robust.gains import Chain
from deadtime.control.sampling import (
    change_over,
    delta_denominator,
    delta_numerator,
    output_weights,
    polynomial,
)
from deadtime.tuning.shape import Shape

# Indices in a row of seven. The chain's states come before LOAD, and the sinusoid has two.
LOAD, SLOPE, SINE = 3, 4, 5


@dataclass(frozen=True)
class Plant:
    """The chain and its loads, in a unit of time in which the ultimate frequency is near 1."""

    shape: Shape
    interval: float
    """One scan, in that unit."""
    sine_frequency: float
    """Of the sinusoidal disturbance, in radians per sample, or 0."""
    used: list[int]
    """The indices of the states that this plant has."""
    change: Floats
    """A - I: the change of the seven states in one scan, as a matrix."""
    denominator: Floats
    """The chain's, monic in the delta operator, in rising powers."""
    reading: Floats
    outcome: Floats
    """The rows that give the PV now and one dead time from now, as in `Chain`."""
    delay_scans: int
    """The whole scans of dead time. The rest is part of `reading`."""

    @classmethod
    def sample(
        cls, shape: Shape, time_scale: float, ramp: bool = False, sine_frequency: float = 0.0
    ) -> "Plant":
        """`time_scale` is the design's unit of time in scans. `ramp` adds the load's slope."""
        interval = 1 / time_scale
        poles = np.array(shape.poles(), complex)
        order = len(poles)
        denominator = delta_denominator(poles, interval)
        change = np.zeros((7, 7))
        for index in range(LOAD - order, LOAD):
            change[index, index + 1] = interval
        if order:
            change[LOAD - 1, LOAD - order : LOAD] -= interval * denominator[:-1]
            change[LOAD - 1, SINE] = interval
        change[LOAD, SLOPE] = 1.0
        dip, sin = -2 * math.sin(sine_frequency / 2) ** 2, math.sin(sine_frequency)
        change[SINE:, SINE:] = [[dip, sin], [-sin, dip]]

        # With a delay below zero, the reading is a forecast for an input that stays as it is.
        whole = max(0, in_scans(shape.delay, 1.0)[0])
        num, den = _continuous(shape, interval)
        rows = np.zeros((2, 7))
        for row, into_scan in zip(rows, (whole + 1 - shape.delay, 0.0), strict=True):
            row[LOAD - order : LOAD + 1] = output_weights(
                num, den, denominator, interval, into_scan
            )
            row[SINE] = row[LOAD]
        used = [
            *range(LOAD - order, LOAD + 1),
            *[SLOPE] * ramp,
            *[SINE, SINE + 1] * bool(sine_frequency),
        ]
        return cls(
            shape, interval, sine_frequency, used, change, denominator, rows[0], rows[1], whole
        )

    def like(self, shape: Shape, time_scale: float) -> "Plant":
        """Another plant with the same kinds of load."""
        return self.sample(shape, time_scale, SLOPE in self.used, self.sine_frequency)

    @property
    def order(self) -> int:
        return len(self.denominator) - 1

    @property
    def poles(self) -> list[complex]:
        return [pole / self.interval for pole in self.shape.poles()]

    @property
    def zero(self) -> float | None:
        """The zero, if it is one that a pole may cancel."""
        return -1 / (self.shape.lead * self.interval) if self.shape.lead > 0 else None

    def transition(self) -> Floats:
        """A^d: the transition matrix of the seven states, over the whole scans of dead time."""
        return np.eye(7) + change_over(self.change, self.delay_scans)

    def scale(self, gain: float, scan: float) -> float:
        """The PV per unit of the chain's output, for a model of this gain."""
        return gain * scan / self.interval if self.shape.integrating else gain

    def delta(self, roots: Complexes) -> Complexes:
        """Roots or frequencies in s, as values of the delta operator."""
        return np.asarray(np.expm1(roots * self.interval) / self.interval)

    def numerator(self, row: Floats) -> Floats:
        """Of the transfer function from the input to `reading` or `outcome`, in rising powers."""
        return delta_numerator(row[LOAD - self.order : LOAD + 1], self.denominator)

    def chain(self) -> Chain:
        change = self.change.tolist()
        return Chain(
            *(change[0][1], change[1][2], change[2][3]),
            denominator=[-weight for weight in change[2][:LOAD]],
            reading=self.reading[: LOAD + 1].tolist(),
            outcome=self.outcome[: LOAD + 1].tolist(),
        )


def _continuous(shape: Shape, interval: float) -> tuple[Floats, Floats]:
    """Numerator and monic denominator in rising powers of s, in the design's unit of time."""
    den = polynomial(np.array(shape.poles(), complex) / interval)
    num = np.zeros(len(den))
    num[:2] = den[int(shape.integrating)] * np.array([1.0, shape.lead * interval])[: len(den)]
    return num, den
