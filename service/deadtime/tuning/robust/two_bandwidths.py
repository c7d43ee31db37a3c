"""Disturbance rejection with one bandwidth for the observer, one for the feedback, and no filter.

It is the starting point of the search, and the design for each band of flow.
"""

import math
from collections.abc import Sequence

import numpy as np

from deadtime.tuning.robust.limits import LimitCheck, Limits, frequencies
from deadtime.tuning.robust.placement import Placement, Poles
from deadtime.tuning.robust.plant import SLOPE, Plant

Bandwidths = tuple[float, float]
"""The observer's and the feedback's, in radians per unit of the plant's time."""

# Within the range, 0.7 to 0.95, in which a pair rejects a load better than equal real poles do.
_DAMPING = 0.8
# The poles of the load and of its slope, over the observer's bandwidth. Each state is seen only
# through the one before it, so each is estimated more slowly.
_LOAD_POLE, _SLOPE_POLE = 0.7, 0.3
# The decay rate of a sinusoid's poles is this share of the bandwidth, or of twice its frequency if
# that is less. Its notch in S is then narrow, and raises no peak.
_SINE_POLE = 0.2
# The shaping filter starts above the bandwidth, where the search can use it to add lead.
_SHAPING_OVER_OBSERVER = 2
# The coarse search: from a design for 64 times the dead time to one beyond any limit on Ms.
_COARSE = np.geomspace(0.002, 4, 12).tolist()
_FEEDBACK_OVER_OBSERVER = (1.0, 3.0, 8.0)
# The fine search: most of the way to the next coarse bandwidth, and between the coarse ratios.
_FINE, _FINE_RATIOS = np.geomspace(1, 1.8, 6).tolist(), (1, 0.6)
# The limits are checked from well below the slowest of those bandwidths.
_SLOWEST = 0.0003
# Candidates within this share of the limits are equally safe, and the quickest of them is taken.
_SAFE = 0.98
# The observer has about this many poles for each of the feedback's, and each adds to a load's IAE.
_OBSERVER_WEIGHT = 3


def raised_to(poles: list[complex], bandwidth: float, damping: float = _DAMPING) -> list[complex]:
    """The poles, with those below `bandwidth` brought up to it, two of them as a damped pair."""
    kept = [pole for pole in poles if abs(pole) >= bandwidth]
    pairs, single = divmod(len(poles) - len(kept), 2)
    pole = bandwidth * complex(-damping, math.sqrt(1 - damping**2))
    return [*[pole, pole.conjugate()] * pairs, *[complex(-bandwidth)] * single, *kept]


def without_nearest(poles: list[complex], zero: float) -> list[complex]:
    """The poles that are left when one of them is put on the zero."""
    nearest = min(poles, key=lambda pole: abs(math.log((abs(pole) or 1e-99) / -zero)))
    rest = list(poles)
    rest.remove(nearest)
    return [complex(-abs(pole)) if pole.imag and nearest.imag else pole for pole in rest]


def poles_for(plant: Plant, candidates: Sequence[Bandwidths]) -> Poles:
    """The poles of each candidate.

    If the model has a zero, one observer pole is put on it, so that the MV does not work against
    it.
    """
    poles, zero = plant.poles, plant.zero
    own = without_nearest(poles, zero) if zero else poles
    observers, feedbacks, shapings = [], [], []
    for bandwidth, feedback_bandwidth in candidates:
        observer = [
            *raised_to(own, bandwidth),
            -_LOAD_POLE * bandwidth,
            *[-_SLOPE_POLE * bandwidth] * (SLOPE in plant.used),
        ]
        if plant.sine_frequency:
            frequency = plant.sine_frequency / plant.interval
            pole = complex(-_SINE_POLE / (1 / bandwidth + 0.5 / frequency), frequency)
            observer += [pole, pole.conjugate()]
        observers.append([*observer, zero] if zero else observer)
        feedbacks.append(raised_to(poles, feedback_bandwidth))
        shapings.append(raised_to([0j, 0j], _SHAPING_OVER_OBSERVER * bandwidth))
    return Poles(
        np.array(observers, complex),
        np.array(feedbacks, complex),
        np.array(shapings),
        np.zeros((len(candidates), 3)),
    )


def fastest_bandwidths(placement: Placement, limits: Limits) -> Bandwidths:
    """The fastest design within the limits, or else the one that comes closest to them."""
    plant = placement.plant
    check = LimitCheck(placement, limits, frequencies(plant, 1, _SLOWEST))

    def choose(candidates: list[Bandwidths]) -> Bandwidths:
        worst = np.maximum(check.ratios(poles_for(plant, candidates)).max(axis=1), _SAFE)
        slowness = [_OBSERVER_WEIGHT / observer + 1 / feedback for observer, feedback in candidates]
        return candidates[int(np.lexsort((slowness, worst))[0])]

    observer, feedback = choose(
        [(s, s * more) for s in _COARSE for more in _FEEDBACK_OVER_OBSERVER]
    )
    return choose([(observer * up, feedback * up * less) for up in _FINE for less in _FINE_RATIOS])
