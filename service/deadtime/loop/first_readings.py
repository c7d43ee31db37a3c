"""Finds a spike in a loop's first reading, by comparing it with the next two.

The controller takes the first reading for the steady state, so a spike there would move the MV.
"""

from deadtime.loop.history import Slot

# A spike makes the first change this many times the second. A moving PV and most noise do not.
_OUTLIER = 5
# As a share of pv_range: a spike smaller than this does no harm.
_HARMLESS = 0.002

NEEDED = 3


def without_spike(scans: list[Slot], span: float) -> list[Slot] | None:
    """The `NEEDED` first scans with the first reading put right, or None if it was no spike."""
    (first, mv), (second, _), (third, _) = scans
    if abs(first - second) > max(_OUTLIER * abs(third - second), _HARMLESS * span):
        return [(second, mv), *scans[1:]]
    return None
