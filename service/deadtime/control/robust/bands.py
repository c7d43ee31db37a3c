"""The designs for a dead time that follows the flow: one for each band of flow, looked up.

A flow here is a fraction of the nominal flow, at which the model's dead time holds.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from deadtime.control.model import Floats
from deadtime.control.robust.gains import Chain, Gains

STANDSTILL = 1 / 64
"""Below this flow the transport counts as stopped. The MV is then held and the PV is ignored."""
MAX_FLOW_RATIO = 100.0
"""The fastest flow with a design of its own. Little of the dead time is left beyond it."""
BANDS_PER_OCTAVE = 12
"""Steps of 6 %, so that the dead time is never off by more than a small part of its tolerance."""

# Hysteresis: a band is kept until the flow is this many steps from its centre. More than a half
# makes the bands overlap, so that a noisy flow does not switch between two of them.
_HALF_WIDTH = 0.8


def _band_number(flow: float) -> int:
    return round(math.log2(flow) * BANDS_PER_OCTAVE)


BAND_NUMBERS = range(_band_number(STANDSTILL), _band_number(MAX_FLOW_RATIO) + 1)
"""Band n is centred on a flow of 2 ** (n / BANDS_PER_OCTAVE)."""


class Band(NamedTuple):
    """The design for flows from `low` to `high`."""

    low: float
    high: float
    gains: Gains
    weights: Floats
    """Three rows: the states added by a unit move in each cell of the delay, newest first."""


@dataclass(frozen=True, eq=False)
class FlowBands:
    """The arrays have one entry for each of `BAND_NUMBERS`. Controllers share and only read them.

    As `Gains` of Python floats, the same numbers would take five times the memory.
    """

    chain: Chain
    """The model sampled with no dead time, since `TransportDelay` provides all of it."""
    gains: Floats
    """Each entry is the rows of `Gains`, end to end."""
    weights: Floats
    """Each entry is `Band.weights`, transposed."""

    def at(self, flow: float) -> Band:
        """The band for a flow of `STANDSTILL` or more."""
        number = _band_number(min(flow, MAX_FLOW_RATIO))
        index = number - BAND_NUMBERS.start
        centre, width = 2 ** (number / BANDS_PER_OCTAVE), 2 ** (_HALF_WIDTH / BANDS_PER_OCTAVE)
        high = math.inf if number == BAND_NUMBERS[-1] else centre * width
        row = self.gains[index].tolist()
        gains = Gains(row[:7], row[7:10], row[10:17], row[17:24], row[24:])
        return Band(centre / width, high, gains, self.weights[index].T)
