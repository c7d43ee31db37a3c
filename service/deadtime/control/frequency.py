"""The phase of a plant with dead time, and its ultimate frequency.

The plant is (lead s + 1) exp(-delay s) over its poles, with a gain of 1. Times are in samples,
and frequencies and poles in radians per sample. A pole at 0 is an integrator.
"""

import math
from collections.abc import Iterable

import numpy as np

from deadtime.control.model import Complexes, Floats

HOLD_DELAY = 0.5
"""The mean delay of a zero-order hold, in samples."""


def log_response(poles: Iterable[complex], lead: float, delay: float, omega: Floats) -> Complexes:
    """ln G(j omega). Its real part is the log of the gain, and its imaginary part the phase.

    The phase is in radians, and is not wrapped.
    """
    s = 1j * omega
    total = np.log(1 + lead * s) - delay * s
    for pole in poles:
        total -= np.log(1 - s / pole if pole else s)
    return np.asarray(total)


def ultimate_frequency(poles: Iterable[complex], lead: float, delay: float, omega: Floats) -> float:
    """Where the phase first reaches -180 degrees, interpolated on the rising grid `omega`.

    If that is outside the grid, the result is the grid's nearer end.
    """
    phase_lag = np.maximum.accumulate(-log_response(poles, lead, delay, omega).imag)
    return float(np.interp(math.pi, phase_lag, omega))
