"""The default `response_time`: the shortest that the model's accuracy and the valve allow."""

import math

import numpy as np

from deadtime.tuning.robust.governor import kick_of
from deadtime.tuning.robust.limits import Limits, noise_limit
from deadtime.tuning.robust.plant import Plant
from deadtime.tuning.robust.simc_reference import simc_reference

# For each uncertainty, the shortest response without much overshoot, in the design's unit of time.
# The first pair is for a clean relay test, and the second for a noisy one.
_UNCERTAINTIES, _TRUSTED_RESPONSES = (0.02, 0.05, 1.0), (0.4, 1.05, 5.0)
# An error in the dead time causes little overshoot if the response is this many times as long.
_RESPONSE_OVER_DELAY_ERROR = 1.25
# In scans. A sampled loop can hardly be quicker.
_SHORTEST_RESPONSE = 2
# At any speed the kick is held to about a well-tuned PID's noise gain, which is that PID's own kick
# for a step of the PV, or else to this many times the move that the new set point needs.
_KICK_OVER_NOISE, _OVERDRIVE = 1.2, 1.5
# With less than this, the PV could hardly be made to follow faster than its own lag.
_LEAST_OVERDRIVE = 1.1
# The kick's limit cannot slow the response beyond this, a quarter of an ultimate period. A slower
# response would be no better than a PID's.
_SLOWEST_FOR_KICK = 1.5
# The response is lengthened by this factor at a time, which is too little to see on a trend.
_RESPONSE_STEP = 1.07
# The valve's limit can slow the response to five ultimate periods. It is met to within 1 %.
_SLOWEST_FOR_VALVE, _RESPONSE_PRECISION = 30.0, 1.01


def default_response(plant: Plant, limits: Limits) -> float:
    """The shortest response that the model's uncertainty allows, in the design's unit of time.

    It is slowed down further until the MV's kick is within its limits. A faster response would
    deepen an inverse response, and would overshoot more if the dead time is wrong.
    """
    trusted = float(np.interp(limits.uncertainty, _UNCERTAINTIES, _TRUSTED_RESPONSES))
    delay_error = limits.dead_time_tolerance * plant.shape.delay
    scans = max(_RESPONSE_OVER_DELAY_ERROR * delay_error, -plant.shape.lead, _SHORTEST_RESPONSE)
    response, self_regulating = max(trusted, plant.interval * scans), not plant.shape.integrating
    largest_kick = max(_KICK_OVER_NOISE * noise_limit(plant), _OVERDRIVE * self_regulating)
    while response < _SLOWEST_FOR_KICK and kick_of(plant, response) > largest_kick:
        response *= _RESPONSE_STEP
    if valve := limits.valve:
        allowed = max(valve.kick * simc_reference(plant).kick, valve.overdrive * self_regulating)
        largest_kick = max(limits.valve_share * allowed, _LEAST_OVERDRIVE * self_regulating)
        return _within_kick(plant, response, largest_kick)
    return response


def _within_kick(plant: Plant, response: float, largest_kick: float) -> float:
    """The shortest response, from this one up, whose kick is no more than `largest_kick`."""
    if kick_of(plant, response) <= largest_kick:
        return response
    short, long = response, max(response, _SLOWEST_FOR_VALVE)
    while long > _RESPONSE_PRECISION * short:
        middle = math.sqrt(short * long)
        short, long = (middle, long) if kick_of(plant, middle) > largest_kick else (short, middle)
    return long
