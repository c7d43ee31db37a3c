"""Interpolation between models, for schedules and for learning."""

import math
from collections.abc import Sequence
from itertools import zip_longest

from deadtime.control.model import Model
from deadtime.tuning.reduce import lag_sum


def are_alike(one: Model, other: Model) -> bool:
    """Whether they can be interpolated: both or neither integrate, and the gains have one sign."""
    return one.integrating == other.integrating and (one.gain > 0) == (other.gain > 0)


def between(one: Model, other: Model, share: float) -> Model:
    """Interpolate each parameter linearly, with `share` from 0 to 1. The two must be alike.

    With complex poles, the sum and the geometric mean of the two lags are interpolated instead.
    """
    if share <= 0 or share >= 1:
        return one if share <= 0 else other

    def mixed(start: float, end: float) -> float:
        return start + share * (end - start)

    pairs = zip_longest(*(sorted(m.time_constants)[::-1] for m in (one, other)), fillvalue=0.0)
    lags, damping = [mixed(*pair) for pair in pairs], None
    if one.damping or other.damping:
        total = mixed(*(lag_sum(m) for m in (one, other)))
        natural = mixed(*(_natural_lag(m) for m in (one, other)))
        if total < 2 * natural:
            lags, damping = [natural, natural], total / (2 * natural)
        else:
            longer = total / 2 + math.sqrt(total**2 / 4 - natural**2)
            lags = [longer, natural**2 / longer]
    return Model(
        gain=mixed(one.gain, other.gain),
        time_constants=tuple(lag for lag in lags if lag > 0),
        dead_time=mixed(one.dead_time, other.dead_time),
        integrating=one.integrating,
        damping=damping,
        lead=mixed(one.lead, other.lead),
    )


def model_at(points: Sequence[tuple[float, Model]], at: float) -> Model:
    """The model at a position. `points` are in rising order. Nothing is extrapolated."""
    below = points[0]
    for above in points:
        if at < above[0]:
            if above is below:
                break
            return between(below[1], above[1], (at - below[0]) / (above[0] - below[0]))
        below = above
    return below[1]


def _natural_lag(model: Model) -> float:
    lags = model.time_constants
    return math.sqrt(lags[0] * lags[1]) if len(lags) == 2 else 0.0
