"""The reference governor's gains: at the requested bandwidth, and at lower ones for the limits.

A `response` is the mean lag of the set-point response, in the design's unit of time.
"""

import math

import numpy as np

from deadtime.control.model import Floats
from deadtime.control.robust.gains import GovernorGains
from deadtime.control.sampling import change_over, polynomial
from deadtime.tuning.robust.plant import LOAD, Plant
from deadtime.tuning.robust.two_bandwidths import raised_to, without_nearest

# A pair with this damping overshoots by 0.2 %.
_DAMPING = 0.89
# The share of the response time that goes to a lag on the set point, which softens the MV's kick.
_SMOOTHING_SHARE = 0.35
# The governor blends neighbouring bandwidths, so they need not be close. Together they span four
# decades.
_BANDWIDTH_RATIO = 1.8
_MOST_BANDWIDTHS = 16
# A step response is evaluated at this many samples, with 16 or 24 in its mean lag, so it settles.
_SAMPLES, _BRAKE_SAMPLES_PER_LAG, _KICK_SAMPLES_PER_LAG = 128, 16, 24
# The bandwidth lies within this factor of 1 / response, and so many halvings find it to 1e-6.
_BANDWIDTH_RANGE, _HALVINGS = 100, 24
# A zero that is slower than this many times the bandwidth would cause overshoot.
_SLOW_ZERO = 2
# Braking below this share of the kick is a rounding error.
_NEGLIGIBLE = 1e-4


def set_point_path(plant: Plant, response: float) -> tuple[list[GovernorGains], float]:
    """The governor's gains, highest bandwidth first, and the set point's lag in scans.

    That lag and the highest bandwidth make up `response`, which is in the plant's unit of time.
    """
    bandwidth, lag = _split(plant, response)
    governor = [_gains_at(plant, bandwidth)]
    slowest = min((abs(pole) for pole in plant.poles), default=math.inf)
    while bandwidth > slowest and len(governor) < _MOST_BANDWIDTHS:
        bandwidth /= _BANDWIDTH_RATIO
        governor.append(_gains_at(plant, bandwidth))
    return governor, lag


def _split(plant: Plant, response: float) -> tuple[float, float]:
    """The highest bandwidth, and the scans that are left for the set point's lag."""
    slow, fast = 1 / _BANDWIDTH_RANGE / response, _BANDWIDTH_RANGE / response
    for _ in range(_HALVINGS):
        bandwidth = math.sqrt(slow * fast)
        if _lag(plant, bandwidth) > (1 - _SMOOTHING_SHARE) * response:
            slow = bandwidth
        else:
            fast = bandwidth
    return fast, max(response - _lag(plant, fast), 0.0) / plant.interval


def kick_of(plant: Plant, response: float) -> float:
    """The MV's peak after a unit step of the set point."""
    bandwidth, lag = _split(plant, response)
    gains = _gains_at(plant, bandwidth)
    stride = max(1, round(response / plant.interval / _KICK_SAMPLES_PER_LAG))
    return float(
        np.abs(_step_moves(plant, gains.gain, np.array(gains.feedback), stride, lag)).max()
    )


def _poles(plant: Plant, bandwidth: float) -> list[complex]:
    """The closed-loop poles. One cancels a slow zero, and a fast resonance is only damped."""
    poles, zero = plant.poles, plant.zero
    cancelled = []
    if zero and -zero < _SLOW_ZERO * max(bandwidth, min(map(abs, poles))):
        poles, cancelled = without_nearest(poles, zero), [complex(zero)]
    rise = math.sqrt(1 - _DAMPING**2)
    return cancelled + [
        abs(pole) * complex(-_DAMPING, math.copysign(rise, pole.imag))
        if -pole.real < _DAMPING * abs(pole)
        else pole
        for pole in raised_to(poles, bandwidth, _DAMPING)
    ]


def _lag(plant: Plant, bandwidth: float) -> float:
    """The mean delay of the response, beyond the dead time and an inverse response."""
    lead = max(plant.shape.lead, 0.0) * plant.interval
    return sum((-1 / pole).real for pole in _poles(plant, bandwidth)) - lead


def _gains_at(plant: Plant, bandwidth: float) -> GovernorGains:
    poles = _poles(plant, bandwidth)
    wanted = polynomial(plant.delta(np.array(poles, complex)))
    feedback = np.zeros(LOAD)
    feedback[LOAD - plant.order :] = (wanted - plant.denominator)[:-1]
    gain = float(wanted[0] / plant.numerator(plant.outcome)[0])
    scans = max(_lag(plant, bandwidth) / plant.interval, 1.0)
    stride = max(1, round(scans / _BRAKE_SAMPLES_PER_LAG))
    moves = _step_moves(plant, gain, feedback, stride)
    final_mv = float(not plant.shape.integrating)
    brake, brake_rate = final_mv - moves.min(), -np.diff(moves).min() / stride
    negligible = _NEGLIGIBLE * np.abs(moves).max()
    return GovernorGains(
        gain=gain,
        feedback=feedback.tolist(),
        brake=float(brake) if brake > negligible else 0.0,
        brake_rate=float(brake_rate) if brake_rate * scans > negligible else 0.0,
        # With a zero, the states keep moving for its time constant after the PV has arrived.
        scans=scans + max(plant.shape.lead, 0.0),
    )


def _step_moves(
    plant: Plant, gain: float, feedback: Floats, stride: int, lag: float = 0.0
) -> Floats:
    """The MV every `stride` scans after a unit step of the set point, through a lag in scans."""
    # The states are the chain's, the set point after its lag, and the set point itself.
    law = np.append(-feedback, [gain, 0.0])
    change = np.zeros((LOAD + 2, LOAD + 2))
    change[:LOAD, :LOAD] = plant.change[:LOAD, :LOAD]
    change[:LOAD] += np.outer(plant.change[:LOAD, LOAD], law)
    change[LOAD, LOAD:] = np.array([-1, 1]) / (1 + lag)
    step = np.eye(LOAD + 2) + change_over(change, stride)
    states = np.array([[0.0] * LOAD + [1 / (1 + lag), 1.0]]).T
    while states.shape[1] < _SAMPLES:
        states = np.hstack([states, step @ states])
        step = step @ step
    return np.asarray(law @ states)
