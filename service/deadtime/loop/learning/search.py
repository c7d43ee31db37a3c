"""Least squares for the gain, the main lag and the dead time of a model whose form is known.

PV and MV go through one band-pass filter, so that the fit is decided where the loop crosses over
and not by drift. The gain and a load are linear, so only lag and dead time are searched, on grids.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.signal import cont2discrete, lfilter

from deadtime.control.model import Floats, Model
from deadtime.loop.learning.recorder import Episode

# In half periods: the lags of the filter's high pass and low pass.
_HIGH_PASS, _LOW_PASS = 1.0, 0.12
# The first grid: octaves of the lag, and dead times up to so many times the present one.
_OCTAVES, _LONGEST_DELAY, _DELAYS = np.arange(-3.0, 3.1, 0.75), 3.5, 36
# Each closer grid has these steps about the best, as shares of the last grid's step.
_CLOSER, _ZOOMS = np.linspace(-1.0, 1.0, 7), 2
# A short record says little of a long lag. An octave from the present one costs this share more.
_PRIOR = 0.1
# A load is tried at every so many samples.
_LOAD_SPACING = 2
_TINY = 1e-300


class Candidate(NamedTuple):
    cost: float
    octave: float
    """The base-2 logarithm of the main lag over the present model's."""
    dead_time: float
    """In seconds."""
    gain: float
    load: int | None
    """Which of the trial loads goes with it."""


class Search:
    def __init__(self, episode: Episode, model: Model, half_period: float) -> None:
        """`half_period` is in seconds."""
        self._model, self._episode, self._half_period = model, episode, half_period
        self._period = period = episode.scan * episode.stride
        slow, quick = (math.exp(-period / (n * half_period)) for n in (_HIGH_PASS, _LOW_PASS))
        self._filter = [1 - quick, quick - 1], np.convolve([1, -slow], [1, -quick])
        self._steps = steps = np.arange(episode.pv.size, dtype=np.float64)
        # An offset, a drift, and the motion that is left over from before the record.
        lag = max(model.time_constants, default=half_period)
        trends = self._filtered(np.array([steps**0, steps, np.exp(-steps * period / lag)]))
        self._trends = np.linalg.qr(trends.T)[0]
        self._pv = self._detrended(self._filtered(episode.pv - episode.pv[0]))
        self._mv = self._prepared(episode.mv)
        self._unit_step = self._filtered(np.ones(steps.size))
        self._onsets = steps[::_LOAD_SPACING]
        self._at_output = self._detrended(self._delayed(self._unit_step, self._onsets))

    def _prepared(self, mv: Floats) -> Floats:
        return self._filtered(mv - mv[: self._episode.before].mean())

    def model(self, candidate: Candidate) -> Model:
        update = {"gain": candidate.gain, "dead_time": candidate.dead_time}
        return self._stretched(candidate.octave).model_copy(update=update)

    def candidates(self, *, with_load: bool) -> list[Candidate]:
        """All that were tried, best first."""
        longest = _LONGEST_DELAY * max(self._model.dead_time, self._half_period / 2)
        delays = np.linspace(0.0, longest, _DELAYS)
        octaves = _OCTAVES if self._model.time_constants else np.zeros(1)
        octave_step, delay_step = _OCTAVES[1] - _OCTAVES[0], 2 * delays[1]
        found: list[Candidate] = []
        for _ in range(1 + _ZOOMS):
            for octave in octaves.tolist():
                found += self._row(octave, delays, with_load, self._mv)
            best = min(found, key=lambda candidate: candidate.cost)
            if self._model.time_constants:
                octaves = best.octave + octave_step * _CLOSER
            delays = np.maximum(best.dead_time + delay_step * np.linspace(-1, 1, 13), 0.0)
            octave_step, delay_step = octave_step / 3, delay_step / 3
        return sorted(found, key=lambda candidate: candidate.cost)

    def cost_with(self, mv: Floats, near: Candidate) -> float:
        """The lowest cost of a model near this one, if the process had been given another MV."""
        delays = np.maximum(near.dead_time + self._half_period * np.linspace(-0.6, 0.2, 17), 0.0)
        octaves = near.octave + _CLOSER if self._model.time_constants else np.zeros(1)
        rows = (self._row(each, delays, False, self._prepared(mv)) for each in octaves.tolist())
        return min(candidate.cost for row in rows for candidate in row)

    def parts(self, candidate: Candidate) -> tuple[Floats, Floats]:
        """What only the MV can have done to the PV, and what is left unexplained."""
        effect = (
            candidate.gain * self._effects(candidate.octave, np.array([candidate.dead_time]))[0]
        )
        left = self._pv - effect
        if candidate.load is None:
            return effect, left
        load = self._loads(candidate.octave)[candidate.load]
        return effect - (effect @ load) * load, left - (left @ load) * load

    def cost_of_noise(self, scatter: float) -> float:
        """What a perfect model leaves of a PV with white noise of this size."""
        impulse_response = np.diff(self._unit_step, prepend=0.0)
        return float(scatter**2 * self._steps.size * (impulse_response @ impulse_response))

    def cost_of_present(self, *, with_load: bool) -> float:
        """What the present model leaves unexplained."""
        model = self._model
        left = self._pv - model.gain * self._effects(0.0, np.array([model.dead_time]))[0]
        explained = np.max((self._loads(0.0) @ left) ** 2) if with_load else 0.0
        return max(float(left @ left - explained), 0.0)

    def _row(self, octave: float, delays: Floats, with_load: bool, mv: Floats) -> list[Candidate]:
        effects, pv = self._effects(octave, delays, mv), self._pv
        size, match = np.sum(effects**2, axis=1)[:, None], (effects @ pv)[:, None]
        total = np.array([pv @ pv])
        if with_load:
            loads = self._loads(octave)
            shared, explained = effects @ loads.T, loads @ pv
            # Rounding must not leave an effect that a load has wholly taken with a size of zero.
            size = np.maximum(size - shared**2, 1e-9 * size)
            match, total = match - shared * explained, total - explained**2
        gains = match / (size + _TINY)
        costs = np.maximum(total - gains * match, 0.0) * (1 + _PRIOR * octave**2)
        return [
            Candidate(costs[row, i], octave, delay, float(gains[row, i]), i if with_load else None)
            for row, (delay, i) in enumerate(
                zip(delays.tolist(), costs.argmin(axis=1).tolist(), strict=True)
            )
        ]

    def _effects(self, octave: float, delays: Floats, mv: Floats | None = None) -> Floats:
        """A row for each dead time, at unit gain."""
        episode = self._episode
        # A mean of readings is older than the last of them.
        age = (episode.stride - 1) * episode.scan / 2
        response = self._response(octave, self._mv if mv is None else mv)
        return self._detrended(self._delayed(response, (delays + age) / self._period))

    def _loads(self, octave: float) -> Floats:
        """Steps at the process's input and at its output, each of unit length."""
        at_input = self._delayed(self._response(octave, self._unit_step), self._onsets)
        loads = np.vstack([self._detrended(at_input), self._at_output])
        sizes = np.linalg.norm(loads, axis=1, keepdims=True)
        # A load from the very start is projected out, and only rounding errors are left of it.
        return np.asarray(loads / np.maximum(sizes, 1e-6 * sizes.max()))

    def _stretched(self, octave: float) -> Model:
        model, factor = self._model, 2**octave
        longest = max(model.time_constants, default=0.0)
        lags = [
            lag * factor if model.damping or lag == longest else lag for lag in model.time_constants
        ]
        return model.model_copy(update={"time_constants": tuple(lags), "lead": model.lead * factor})

    def _response(self, octave: float, signal: Floats) -> Floats:
        plant = self._stretched(octave).model_copy(update={"gain": 1.0}).transfer()
        if len(plant.den) == 1:
            return signal
        num, den = (
            np.array(each) / self._period ** np.arange(len(each))[::-1]
            for each in (plant.num, plant.den)
        )
        (zeros,), poles, _ = cont2discrete((num, den), 1.0)
        # A sample's MV has already acted when its PV is read.
        direct = zeros[0] * poles
        return np.asarray(lfilter(np.append((zeros - direct)[1:], 0.0) + direct, poles, signal))

    def _delayed(self, signal: Floats, samples: Floats) -> Floats:
        padded = np.append(0.0, signal)
        times = self._steps - samples[:, None]
        return np.asarray(np.interp(times, np.append(-1.0, self._steps), padded))

    def _filtered(self, rows: Floats) -> Floats:
        return np.asarray(lfilter(*self._filter, rows))

    def _detrended(self, rows: Floats) -> Floats:
        """Project out the offset, the drift and the initial transient."""
        return np.asarray(rows - rows @ self._trends @ self._trends.T)
