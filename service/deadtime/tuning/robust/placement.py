"""From the poles of the disturbance rejection to its gains and its frequency response.

Everything works on many candidates at once, along the first axis.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from deadtime.control.model import Complexes, Floats
from deadtime.control.robust.gains import Gains
from deadtime.control.sampling import polynomial
from deadtime.tuning.robust.plant import LOAD, SINE, Plant


class Poles(NamedTuple):
    """The poles of each candidate, in s and in the design's unit of time."""

    observer: Complexes
    feedback: Complexes
    shaping: Complexes
    """Two for each candidate."""
    weights: Floats
    """The shaping filter's direct, low-pass and band-pass gains."""


class Solved(NamedTuple):
    """Candidates as gains, for the states that the plant has."""

    observer: Floats
    """Per unit of time."""
    feedback: Floats
    shaping: Floats


class Placement:
    """Pole placement for one plant."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self.transition = plant.transition()
        self.rates = rates = plant.change[np.ix_(plant.used, plant.used)] / plant.interval
        frequency = plant.sine_frequency / plant.interval
        sines = [1j * frequency, -1j * frequency] * bool(frequency)
        roots = plant.delta(
            np.array([*plant.poles, *[0j] * (len(rates) - plant.order - len(sines)), *sines])
        )
        self._open = polynomial(roots)
        # The observer's characteristic polynomial is linear in its gains.
        rows = [reading := plant.reading[plant.used]]
        for coefficient in self._open[-2:0:-1]:
            rows.append(rows[-1] @ rates + coefficient * reading)
        effect = np.array(rows[::-1])
        columns = np.abs(effect).max(axis=0)
        scales = np.abs(effect / columns).max(axis=1, keepdims=True)
        self._solver = (
            np.linalg.pinv(effect / columns / scales, 1e-14) / scales.T / columns[:, None]
        )

    def solve(self, poles: Poles) -> Solved:
        plant = self.plant
        observer = (polynomial(plant.delta(poles.observer)) - self._open)[:, :-1] @ self._solver.T
        feedback = (polynomial(plant.delta(poles.feedback)) - plant.denominator)[:, :-1]
        denominators = polynomial(plant.delta(poles.shaping))[:, :-1]
        shaping = np.hstack(
            [poles.weights[:, :1], poles.weights[:, 1:] * denominators, denominators]
        )
        return Solved(observer, feedback, shaping)

    def gains(self, poles: Poles, transition: Floats | None = None) -> Gains:
        """Of the first candidate. `transition` is for a dead time other than the plant's own."""
        transition = self.transition if transition is None else transition
        plant, solved = self.plant, self.solve(poles)
        observer, feedback = np.zeros((2, 7))
        observer[plant.used] = solved.observer[0] * plant.interval
        feedback[LOAD - plant.order : LOAD] = solved.feedback[0]
        feedback[[LOAD, SINE]] = 1.0
        return Gains(
            observer=observer.tolist(),
            feedback=feedback[:LOAD].tolist(),
            demand=(feedback @ transition).tolist(),
            forecast=(plant.outcome @ transition).tolist(),
            shaping=[*solved.shaping[0].tolist(), plant.interval],
        )

    def recover(self, gains: Gains) -> Solved:
        """The reverse of `gains`."""
        plant = self.plant
        return Solved(
            np.array([gains.observer])[:, plant.used] / plant.interval,
            np.array([gains.feedback])[:, LOAD - plant.order :],
            np.array([gains.shaping])[:, :-1],
        )

    def settles(self, gains: Gains) -> bool:
        """Whether the observer is stable. On an extreme model, rounding errors can prevent that."""
        plant = self.plant
        correction = np.outer(self.recover(gains).observer, plant.reading[plant.used])
        roots = np.linalg.eigvals(self.rates - correction)
        return bool(np.all(2 * roots.real + plant.interval * np.abs(roots) ** 2 < 0))


class Response:
    """The frequency response of the disturbance rejection, on a fixed set of frequencies."""

    def __init__(self, placement: Placement, omega: Floats) -> None:
        plant = placement.plant
        # Just to the right of the imaginary axis, on which the sinusoidal disturbance's pole lies.
        s = np.asarray(omega * (1j + 1e-12))
        order, size = plant.order, len(plant.used)
        delta = plant.delta(s)
        self._powers = delta ** np.arange(3)[:, None]
        self._denominator = polyval(delta, plant.denominator)
        self.undelayed = (
            polyval(delta, plant.numerator(plant.reading))
            / self._denominator
            * np.exp(-s * plant.interval)
        )
        self.plant = self.undelayed * np.exp(-s * plant.interval * plant.delay_scans)

        shifted = delta[:, None, None] * np.eye(size) - placement.rates
        reading = np.broadcast_to(plant.reading[plant.used, None], (len(s), size, 1))
        self._to_reading = np.linalg.solve(shifted.transpose(0, 2, 1), reading)[:, :, 0].T
        # The MV cancels the predicted load, so that does not reach the predicted chain.
        shifted[:, :order, order:] = 0.0
        transition = placement.transition[np.ix_(plant.used, plant.used)]
        predicted = (
            np.linalg.solve(shifted, transition[None]) * np.exp(s * plant.interval)[:, None, None]
        )
        self._to_load = predicted[:, np.isin(plant.used, (LOAD, SINE))].sum(axis=1).T
        self._to_chain = predicted[:, :order].reshape(len(s), -1).T

    def noise_sensitivity(self, solved: Solved) -> Complexes:
        """C S: from noise on the PV to the MV, with the sign reversed. Times the plant, it is T."""
        observer, feedback, shaping = solved
        powers = self._powers
        pairs = (feedback[:, :, None] * observer[:, None, :]).reshape(len(observer), -1)
        shaped = shaping[:, :1] + shaping[:, 1:3] @ powers[:2] / (
            shaping[:, 3:] @ powers[:2] + powers[2]
        )
        closed = self._denominator + feedback @ powers[: feedback.shape[1]]
        from_innovation = observer @ self._to_load + self._denominator / closed * (
            pairs @ self._to_chain + shaped
        )
        return np.asarray(from_innovation / (1 + observer @ self._to_reading))
