"""The coefficients that a `robust` controller runs on. `law.py` has the equations.

The model is a chain of three states. In one scan with the input u:

    x1 += link1 * x2;   x2 += link2 * x3;   x3 += interval * u - denominator . x

This is the controllable form in the delta operator (Middleton and Goodwin), which stays accurate
when a time constant is a million scans. A model of lower order leaves its first states at zero.

The chain's input is in MV units, and its output is the PV divided by the model's scale. A row of
seven has one weight each for the chain's three states, the load, its slope, and the two states of a
sinusoidal disturbance. The field names are keys in stored tunings.
"""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

from pydantic import Field

from deadtime.schema import Number, Positive

Row3 = Annotated[Sequence[Number], Field(min_length=3, max_length=3)]
Row4 = Annotated[Sequence[Number], Field(min_length=4, max_length=4)]
Row6 = Annotated[Sequence[Number], Field(min_length=6, max_length=6)]
Row7 = Annotated[Sequence[Number], Field(min_length=7, max_length=7)]


class Chain(NamedTuple):
    """The sampled model, without its whole scans of dead time."""

    link1: Number
    link2: Number
    """Each link is `interval`, or 0 if the model does not have the state that it drives."""
    interval: Number
    """One scan in the design's unit of time; 0 for a pure dead time, which has no states."""
    denominator: Row3
    """The denominator coefficients in rising powers of the delta operator, times `interval`."""
    reading: Row4
    """C and D: they give the present PV from the states and the input of one dead time ago."""
    outcome: Row4
    """The same for the predicted states and input. They give the PV one dead time from now."""


class Gains(NamedTuple):
    """The gains of the disturbance rejection."""

    observer: Row7
    """L: the change of each state for a unit of innovation (the PV minus its expected value)."""
    feedback: Row3
    """K: state feedback on the set-point path's states minus the predicted ones."""
    demand: Row7
    """(K + W) A^d: the load one dead time ahead, plus `feedback` on the states' free response."""
    forecast: Row7
    """It gives the PV's free response after one dead time, without the moves in transit."""
    shaping: Row6
    """Q: a second-order filter from the innovation to the MV. These are its direct gain, two
    numerator and two denominator coefficients, and one scan in the design's unit of time."""


class GovernorGains(NamedTuple):
    """The reference governor at one bandwidth, and what a unit set-point step needs of the MV."""

    gain: Number
    """g: from the set point to the MV."""
    feedback: Row3
    """R: from the set-point path's states to the MV."""
    brake: Number
    """How far the MV must swing back beyond its final value, to stop the PV at the set point."""
    brake_rate: Number
    """The MV's highest rate on the way back, per scan."""
    scans: Positive
    """The time constant with which the states settle, in scans."""
