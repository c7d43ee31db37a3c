"""The reference governor's bandwidths: the one asked for, and lower ones for the MV's limits."""

import math

import numpy as np

from deadtime.control.model import Floats
from deadtime.control.robust.gains import GovernorGains
from deadtime.control.sampling import change_over, polynomial
from deadtime.tuning.robust.limits import Limits, noise_limit
from deadtime.tuning.robust.plain import moved, without_nearest
from deadtime.tuning.robust.plant import LOAD, Plant
from deadtime.tuning.robust.yardstick import yardstick

# A pair with this damping overshoots by 0.2 %.
_DAMPING = 0.89
# The share of the response time that goes to a lag on the set point, which softens the MV's kick.
_SMOOTHING_SHARE = 0.35
# The shortest response that a model with a given uncertainty supports without much overshoot. The
# first pair holds for a clean relay test, and the second for a noisy one.
_UNCERTAINTIES, _TRUSTED_RESPONSES = (0.02, 0.05, 1.0), (0.4, 1.05, 5.0)
# A dead time that is off by some time overshoots little if the response is this much longer.
_RESPONSE_OVER_SLIP = 1.25
# In scans. A sampled loop can hardly be quicker.
_SHORTEST_RESPONSE = 2
# At any speed the kick is held to about a well-tuned PID's noise gain, which is that PID's own kick
# for a step of the PV, or else to this many times the move that the new set point needs.
_KICK_OVER_NOISE, _OVERDRIVE = 1.2, 1.5
# With less than this, the PV could hardly be made to follow faster than its own lag.
_LEAST_OVERDRIVE = 1.1
# That limit gives way at a quarter of an ultimate period, where it would cost the lead over a PID.
_SLOWEST_FOR_KICK = 1.5
# The response is lengthened by this factor at a time, which is too little to see on a trend.
_RESPONSE_STEP = 1.07
# The valve's limit gives way only at five ultimate periods, and is met to within a hundredth.
_SLOWEST_FOR_VALVE, _RESPONSE_PRECISION = 30.0, 1.01
# The governor blends neighbouring bandwidths, so they need not be close. Together they span four
# decades.
_BANDWIDTH_RATIO = 1.8
_MOST_BANDWIDTHS = 16
# A step response is looked at in this many samples, 16 or 24 to its mean lag, so it has settled.
_SAMPLES, _BRAKE_SAMPLES_PER_LAG, _KICK_SAMPLES_PER_LAG = 128, 16, 24
# The bandwidth lies within this factor of 1 / response, and so many halvings find it to 1e-6.
_BANDWIDTH_RANGE, _HALVINGS = 100, 24
# A zero within this factor of the bandwidth, or slower, would overshoot.
_SLOW_ZERO = 2
# Braking below this share of the kick is rounding.
_NEGLIGIBLE = 1e-4


def default_response(plant: Plant, limits: Limits) -> float:
    """As fast as the model can be trusted, in the plant's unit of time.

    It is slowed down further until the MV's kick is within its limits. Rushed, an
    inverse response would be deeper, and an error in the dead time would overshoot further.
    """
    trusted = float(np.interp(limits.uncertainty, _UNCERTAINTIES, _TRUSTED_RESPONSES))
    slip = limits.dead_time_tolerance * plant.shape.delay
    scans = max(_RESPONSE_OVER_SLIP * slip, -plant.shape.lead, _SHORTEST_RESPONSE)
    response, self_regulating = max(trusted, plant.interval * scans), not plant.shape.integrating
    hardest = max(_KICK_OVER_NOISE * noise_limit(plant), _OVERDRIVE * self_regulating)
    while response < _SLOWEST_FOR_KICK and _kick(plant, response) > hardest:
        response *= _RESPONSE_STEP
    if valve := limits.valve:
        allowed = max(valve.kick * yardstick(plant).kick, valve.overdrive * self_regulating)
        hardest = max(limits.trust * allowed, _LEAST_OVERDRIVE * self_regulating)
        return _softened(plant, response, hardest)
    return response


def _softened(plant: Plant, response: float, hardest: float) -> float:
    """The shortest response, from this one up, whose kick is no more than `hardest`."""
    if _kick(plant, response) <= hardest:
        return response
    short, long = response, max(response, _SLOWEST_FOR_VALVE)
    while long > _RESPONSE_PRECISION * short:
        middle = math.sqrt(short * long)
        short, long = (middle, long) if _kick(plant, middle) > hardest else (short, middle)
    return long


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


def _kick(plant: Plant, response: float) -> float:
    bandwidth, lag = _split(plant, response)
    gains = _gains_at(plant, bandwidth)
    stride = max(1, round(response / plant.interval / _KICK_SAMPLES_PER_LAG))
    return float(
        np.abs(_step_moves(plant, gains.gain, np.array(gains.feedback), stride, lag)).max()
    )


def _poles(plant: Plant, bandwidth: float) -> list[complex]:
    """A slow zero would overshoot, so a pole goes on it. A fast resonance is only damped."""
    poles, zero = plant.poles, plant.zero
    cancelled = []
    if zero and -zero < _SLOW_ZERO * max(bandwidth, min(map(abs, poles))):
        poles, cancelled = without_nearest(poles, zero), [complex(zero)]
    rise = math.sqrt(1 - _DAMPING**2)
    return cancelled + [
        abs(pole) * complex(-_DAMPING, math.copysign(rise, pole.imag))
        if -pole.real < _DAMPING * abs(pole)
        else pole
        for pole in moved(poles, bandwidth, _DAMPING)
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
    rest = float(not plant.shape.integrating)
    brake, brake_rate = rest - moves.min(), -np.diff(moves).min() / stride
    negligible = _NEGLIGIBLE * np.abs(moves).max()
    return GovernorGains(
        gain=gain,
        feedback=feedback.tolist(),
        brake=float(brake) if brake > negligible else 0.0,
        brake_rate=float(brake_rate) if brake_rate * scans > negligible else 0.0,
        # The states are still on the move for as long as a zero, even when the PV has arrived.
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
