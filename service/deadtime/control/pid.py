"""The PID block inside every published structure."""

import math
from dataclasses import dataclass

import numpy as np

from deadtime.control.model import Complexes, Floats

DERIVATIVE_FILTER = 0.1
"""The derivative's lag, as a fraction of td."""


@dataclass(frozen=True)
class Gains:
    """A PID in the ideal form, with `kp` in MV units per PV unit, and times in seconds.

        u = kp (b r - y + (r - y) / (ti s) + td s / (1 + td s / 10) (c r - y))

    r is the set point, b is `setpoint_weight`, and c is 1 with `derivative_on_error`, or else 0.
    """

    kp: float
    ti: float | None = None
    td: float = 0.0
    setpoint_weight: float = 1.0
    derivative_on_error: bool = False
    bias_time: float = math.inf
    """With no integral, the time constant at which the bias left by a hand-over fades."""

    def at(self, angle: Floats, scan: float) -> tuple[Complexes, Complexes]:
        """Numerator and denominator of -u / y, at `angle` radians per sample."""
        difference = -np.expm1(-1j * angle)
        den = DERIVATIVE_FILTER * self.td / scan * difference + 1
        num = den + self.td / scan * difference
        if self.ti is not None:
            num, den = num * difference + den * scan / self.ti, den * difference
        return self.kp * num, den


class Pid:
    """A PID by backward differences, in deviations from the operating point.

    Anti-windup is by Hanus's conditioning: the states follow the set point that would have given
    the output that was really applied. At a limit the integral therefore stops, and in manual the
    block tracks the MV. A valve that reports itself stuck leaves an offset, and not a limit cycle.
    """

    __slots__ = (
        *("_base", "_bias_decay", "_derivative", "_derivative_decay", "_handover", "_integral"),
        *("_kd", "_kd_setpoint", "_ki", "_kp", "_last_setpoint", "_requested", "_setpoint"),
        *("_setpoint_gain", "_tracking", "_y"),
    )

    def __init__(self, gains: Gains, scan: float, dead_time: float) -> None:
        lag = DERIVATIVE_FILTER * gains.td
        self._kp = gains.kp
        self._ki = 0.0 if gains.ti is None else gains.kp * scan / gains.ti
        self._kd = gains.kp * gains.td / (lag + scan)
        self._kd_setpoint = self._kd if gains.derivative_on_error else 0.0
        self._derivative_decay = lag / (lag + scan)
        self._bias_decay = math.exp(-scan / gains.bias_time)
        # This scan's output is _base + _setpoint_gain * setpoint.
        self._setpoint_gain = gains.kp * gains.setpoint_weight + self._ki + self._kd_setpoint
        # Back-calculation: if the valve falls short of the request, only the integral is corrected,
        # and gradually. Otherwise a late or sticky valve would make the loop oscillate or stall.
        tracking_time = max(max(gains.setpoint_weight, 0.5) * (gains.ti or 0.0), dead_time / 4)
        self._tracking = 0.0 if gains.ti is None else scan / (tracking_time + scan)
        self._integral = self._derivative = self._base = 0.0
        self._y = self._setpoint = self._last_setpoint = 0.0
        self._requested: float | None = None
        self._handover: tuple[float, float, float] | None = None

    def update(self, y: float, applied: float) -> None:
        """End the scan in which the output was `applied`, and begin one with the reading `y`."""
        integral = self._bias_decay * self._integral
        if self._requested is None:
            setpoint = (applied - self._base) / self._setpoint_gain
        else:
            setpoint = self._setpoint
            integral += self._tracking * (applied - self._requested)
            self._requested = None
        integral += self._ki * (setpoint - self._y)
        derivative = self._derivative + self._kd_setpoint * (setpoint - self._last_setpoint)
        derivative = self._derivative_decay * derivative - self._kd * (y - self._y)
        self._base = (
            integral + derivative - (self._kp + self._ki) * y - self._kd_setpoint * setpoint
        )
        self._integral, self._derivative = integral, derivative
        self._y, self._last_setpoint = y, setpoint
        self._handover = None

    def engage(self, output: float, pv: float, heading: float) -> None:
        """Continue from `output`, with no step for a set point between `pv` and `heading`."""
        self._handover = (output, pv, heading)

    def output(self, setpoint: float, low: float, high: float) -> float:
        if self._handover is not None:
            self._take_over(setpoint, *self._handover)
        wanted = self._base + self._setpoint_gain * setpoint
        limited = low if wanted < low else high if wanted > high else wanted
        self._setpoint = setpoint + (limited - wanted) / self._setpoint_gain
        self._requested = limited
        return limited

    def _take_over(self, setpoint: float, output: float, pv: float, heading: float) -> None:
        """Set the states as if an earlier set point had given `output`.

        That set point is the nearest to the real one within the range of `pv`, `heading` and the
        set point that `output` implies. During a transient the output already contains part of the
        proportional action, and counting the implied set point avoids giving that part twice.
        """
        implied = (output - self._base) / self._setpoint_gain
        former = min(max(setpoint, min(implied, pv, heading)), max(implied, pv, heading))
        shift = former - implied
        self._integral -= (self._setpoint_gain - self._kd_setpoint) * shift
        self._last_setpoint += shift
        self._base -= self._setpoint_gain * shift
        self._handover = None
