"""The PI to compare with: Skogestad's SIMC rule on a step test without noise.

A loop whose `Wiring` has a `pi` uses those published or chosen settings instead.
"""

import copy
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from benchmarks.processes.parts import clamp
from benchmarks.processes.process import Process, Wiring
from benchmarks.processes.rig import Rig

Settings = tuple[float, float]
"""The gain in MV units per PV unit, and the integral time in seconds."""


class Pi:
    """A PI with anti-windup by external reset: its integral is a lag of its limited output."""

    def __init__(self, settings: Settings, scan: float, wiring: Wiring) -> None:
        self._gain, self._share = settings[0], min(scan / settings[1], 1)
        self._limits = wiring.mv_range
        self._integral: float | None = None
        self._setpoint, self.mv = wiring.pv, wiring.mv

    def set_mode(self, mode: str) -> None:
        self._integral = self.mv if mode == "auto" else None

    def set_setpoint(self, value: float) -> None:
        self._setpoint = value

    def scan(self, pv: float, **_tags: float | None) -> float:
        if self._integral is not None:
            self.mv = clamp(self._integral + self._gain * (self._setpoint - pv), *self._limits)
            self._integral += self._share * (self.mv - self._integral)
        return self.mv

    def status(self) -> dict[str, Any]:
        return {"mode": "manual" if self._integral is None else "auto", "alarms": []}


def under_pi(process: Process, settings: Sequence[Settings] | None = None) -> Rig:
    pairs = zip(settings or pi_settings(type(process)), process.loops, strict=True)
    return Rig(process, [Pi(own, process.scan, wiring) for own, wiring in pairs])


@cache
def pi_settings(kind: type[Process]) -> list[Settings]:
    settings = [wiring.pi or (0.0, 1.0) for wiring in kind.loops]
    for index, wiring in enumerate(kind.loops):
        if wiring.pi is None:
            rig = under_pi(kind(None), settings)
            if kind.cascade and index:
                rig.close(0)
            settings[index] = _simc(kind, _step_response(rig, index))
    return settings


def _step_response(rig: Rig, index: int) -> NDArray[np.float64]:
    """The response to a unit step: the mean of one up and one down, if there is room for both."""
    wiring = rig.process.loops[index]
    up = wiring.amplitude * (1 if rig.process.starts_cold else 0.5)
    down = -up if wiring.mv - up >= wiring.mv_range[0] else 0.0

    def readings(move: float) -> NDArray[np.float64]:
        trial, found = copy.deepcopy(rig), []
        trial.controllers[index].mv += move
        for _ in range(rig.scans(wiring.settling)):
            trial.run()
            found.append(trial.readings[index])
        return np.array(found)

    return (readings(up) - readings(down)) / (up - down)


def _simc(kind: type[Process], response: NDArray[np.float64]) -> Settings:
    """Fit a model to the response, and apply SIMC with a closed-loop lag of one dead time."""
    times, half = kind.scan * np.arange(1, response.size + 1), response.size // 2
    if kind.integrating:
        slope, intercept = np.polyfit(times[half:], response[half:], 1).tolist()
        delay = kind.scan / 2 - intercept / slope
        return 1 / (2 * slope * delay), 8 * delay
    shape = response / response[-1]

    def residuals(guess: NDArray[np.float64]) -> NDArray[np.float64]:
        """Weighted towards the start, which is what a feedback loop depends on."""
        gain, lag, delay = guess
        fitted = -gain * np.expm1(-np.maximum(times - delay, 0) / lag)
        return (fitted - shape) / (0.1 + np.abs(shape))

    begins, mostly = (times[np.argmax(shape > share)] for share in (0.05, 0.63))
    guess = (1.0, max(mostly - begins, kind.scan), begins)
    gain, lag, delay = least_squares(
        residuals, guess, bounds=(1e-6, np.inf), x_scale=guess
    ).x.tolist()
    delay = max(delay + kind.scan / 2, 2 * kind.scan)
    return lag / (2 * gain * float(response[-1]) * delay), min(lag, 8 * delay)
