"""How much of a record one more signal would explain, at its best delay or frequency."""

import math

import numpy as np
from scipy import fft

from deadtime.control.model import Floats
from deadtime.identification.fit.samples import Samples
from deadtime.identification.fit.solve import (
    RCOND,
    TINY,
)

# The spectrum is zero-padded _PADDING times, and searched from half a cycle in the record to a
# period of _SHORTEST_PERIOD samples. At least _LEAST_SPARE of a sinusoid's energy is taken to be
# independent of the known regressors.
_PADDING, _SHORTEST_PERIOD, _LEAST_SPARE = 4, 7, 0.05


class Regression:
    """Regresses a target on one more signal, beside orthonormal regressors that are known.

    Each method returns the sum of squares that the signal explains, and then the best weight, delay
    or frequency.
    """

    def __init__(self, samples: Samples, target: Floats, known: Floats) -> None:
        self._count = samples.u.size
        self._length = fft.next_fast_len(2 * self._count, real=True)
        self._rows = np.zeros((len(known) + 2, self._count))
        target = target - known.T @ (known @ target)
        self._rows[:, samples.seen] = [np.ones(target.size), target, *known]
        self._spectra = fft.rfft(self._rows, self._length)

    def weight(self, signal: Floats) -> tuple[float, float]:
        shared = self._rows[1:] @ signal
        energy = float(self._rows[0] @ signal**2)
        spare = max(energy - float(shared[1:] @ shared[1:]), RCOND * energy + TINY)
        return float(shared[0]) ** 2 / spare, float(shared[0]) / spare

    def best_delay(self, signal: Floats, delays: int) -> tuple[float, float]:
        """Tries every whole delay at once, by cross-correlation."""
        length, spectra = self._length, self._spectra
        energy = fft.irfft(spectra[0] * fft.rfft(signal**2, length).conj(), length)[:delays]
        shared = fft.irfft(spectra[1:] * fft.rfft(signal, length).conj(), length)[:, :delays]
        spare = np.maximum(energy - np.sum(shared[1:] ** 2, axis=0), RCOND * energy[0] + TINY)
        explained = shared[0] ** 2 / spare
        return float(explained.max()), float(explained.argmax())

    def left_by_delay(self, signal: Floats, delays: int) -> tuple[float, float]:
        """The same, with the sum of squares that is left, to compare with other known rows."""
        explained, delay = self.best_delay(signal, delays)
        return float(self._rows[1] @ self._rows[1]) - explained, delay

    def best_sine(self) -> tuple[float, float]:
        """Tries every frequency at once, and returns the logarithm of the best, in rad/sample."""
        length = _PADDING * self._length
        power = (
            np.abs(fft.rfft(self._rows[1:], length)[:, _PADDING : length // _SHORTEST_PERIOD]) ** 2
        )
        readings = self._rows[0].sum()
        explained = (
            2 * power[0] / np.maximum(readings - power[1:].sum(axis=0), _LEAST_SPARE * readings)
        )
        return float(explained.max()), math.log(math.tau * (_PADDING + explained.argmax()) / length)
