"""The numbers that a `robust` controller runs on.

The model is a chain of three states. In one scan, with `pace` a scan in the design's unit of time:

    x1 += link1 * x2;   x2 += link2 * x3;   x3 += pace * u - pull . x

This is the controllable form in the delta operator (Middleton and Goodwin), which stays accurate
when a time constant is a million scans. A model of lower order leaves its first states at zero.
"""

from collections.abc import Sequence
from typing import NamedTuple

Row = Sequence[float]


class Chain(NamedTuple):
    link1: float
    link2: float
    pace: float
    pull: Row
    reading: Row
    """The PV from the states and the input of one dead time ago: four weights."""
    outcome: Row
    """The same from the predicted states and input, giving the PV one dead time from now."""


class Gains(NamedTuple):
    """The load path. Rows of seven weigh the chain's states, load, slope, and the wave's two."""

    observer: Row
    """How far a unit of surprise in the PV moves each state."""
    feedback: Row
    """On the predicted chain's distance from the set point's copy of it."""
    demand: Row
    """The load one dead time ahead, plus `feedback` on where the states go by themselves."""
    forecast: Row
    """Where the PV goes by itself in one dead time."""
    shaping: Row
    """A filter from the surprise to the MV: direct gain, two weights, two pulls, its pace."""


class Gear(NamedTuple):
    """One speed of the set-point path, with what a unit step asks of the MV at that speed."""

    gain: float
    feedback: Row
    brake: float
    """How far the MV swings back beyond its final value."""
    brake_rate: float
    """The fastest that it comes back, per scan."""
    scans: float
    """The time constant with which the states settle."""
