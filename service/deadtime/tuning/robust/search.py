"""Chooses the disturbance rejection: the least IAE after a step load that keeps to the limits.

It starts from the two-bandwidth design, and optimises every pole and the shaping filter by
sequential quadratic programming (SLSQP). Each result is checked on much finer frequencies, and any
peak that it missed is added to the constraints of the next run.
"""

import math

import numpy as np

from deadtime.control.model import Complexes, Floats
from deadtime.tuning.robust.limits import SLOWEST, LimitCheck, Limits, frequencies
from deadtime.tuning.robust.placement import Placement, Poles, Response
from deadtime.tuning.robust.plant import SLOPE
from deadtime.tuning.robust.two_bandwidths import fastest_bandwidths, poles_for

# A pair with less damping rings, and one with more is two real poles too far apart to act as one.
_LEAST_DAMPING, _MOST_DAMPING = 0.45, 3
# The factors by which a pole may move from its start, which is more often too slow than too fast.
_SLOWER, _PAIR_FASTER, _REAL_FASTER = 4, 20, 30
# Far beyond any weight that the limits allow; it only keeps the optimiser's trials finite.
_MOST_WEIGHT = 20.0
# T has its peak at about this many times the observer's bandwidth.
_PEAK_OVER_BANDWIDTH = 1.5
# For finite differences: about the cube root of a float's precision.
_STEP = 1e-5
# The IAE's transform has this many frequencies, which are at most the first spacing apart and six
# or more to the bandwidth. So the response has died away within the time that the transform spans.
_BINS, _WIDEST_SPACING, _BINS_PER_BANDWIDTH = 96, 0.1, 6
# A quarter of them lie below the Nyquist frequency, however coarse the scan.
_MOST_NYQUISTS = 4
# A step has a pole at frequency 0, so that bin is moved by the spacing over this.
_OFF_ZERO = 50
# One search, and shorter ones that each start from the last with the peaks that it missed.
_ITERATIONS = (40, 12, 12, 12)
# A change of the IAE by less than this share is not worth another iteration.
_TOLERANCE = 1e-4
# The search's frequencies begin this far below the bandwidth. The final check's begin lower still,
# and are this much closer.
_BELOW_BANDWIDTH, _STRICT_BELOW, _STRICT_DENSITY = 20, 4, 12
# A peak this near its limit may be the next to pass it. Each one added slows the search.
_NEAR_LIMIT, _MOST_PEAKS = 0.98, 40
# A trial may exceed the aim by the slack, which is still within the limits. Any further excess,
# times the penalty, is added to its log IAE.
_SLACK, _PENALTY = 0.002, 30
# The search aims this far inside the limits, as peaks fall between its frequencies.
_AIM = 0.997


class _Variables:
    """A candidate as a vector: log frequency and log damping of each pole pair, then weights."""

    def __init__(self, placement: Placement, start: Poles, bandwidth: float) -> None:
        plant = placement.plant
        self._fixed = [plant.zero] * bool(plant.zero)
        observer = start.observer[0, : len(plant.used) - len(self._fixed)]
        groups = [observer, start.feedback[0], start.shaping[0]]
        self._sizes = [len(group) for group in groups]
        values, self.bounds = [], []
        for group in groups:
            real = sorted((-root.real for root in group if not root.imag), reverse=True)
            pairs = [(abs(root), -root.real / abs(root)) for root in group if root.imag > 0]
            while len(real) > 1:
                slow, fast = real.pop(), real.pop()
                pairs.append((mean := math.sqrt(slow * fast), (slow + fast) / 2 / mean))
            for size, damping in pairs:
                values += [size, damping]
                least = min(_LEAST_DAMPING, damping / 2)
                self.bounds += [
                    (size / _SLOWER, size * _PAIR_FASTER),
                    (least, max(_MOST_DAMPING, 2 * damping)),
                ]
            values += real
            self.bounds += [(min(size, bandwidth) / _SLOWER, size * _REAL_FASTER) for size in real]
        self.bounds = [(math.log(low), math.log(high)) for low, high in self.bounds]
        self.bounds += [(-_MOST_WEIGHT, _MOST_WEIGHT)] * 3
        self.start = np.append(np.log(values), np.zeros(3))
        # Scaled so that a weight of 1 adds about 1 to T near the loop's own bandwidth.
        response = Response(placement, np.array([_PEAK_OVER_BANDWIDTH * min(bandwidth, 1.0)]))
        without, weighted = (
            response.noise_sensitivity(
                placement.solve(start._replace(weights=weight * np.eye(1, 3)))
            )[0, 0]
            for weight in (0, 1)
        )
        self._unit = float(1 / abs((weighted - without) * response.plant[0]))

    def poles(self, vectors: Floats) -> Poles:
        values = np.exp(vectors[:, :-3])
        groups: list[Complexes] = []
        for size in self._sizes:
            own, values = values[:, :size], values[:, size:]
            roots = -own + 0j
            for index in range(0, size - 1, 2):
                spread = own[:, index + 1] + np.sqrt(own[:, index + 1] ** 2 - 1 + 0j)
                roots[:, index] = -own[:, index] * spread
                roots[:, index + 1] = -own[:, index] / spread
            groups.append(roots)
        observer = np.hstack([groups[0], np.tile(np.array(self._fixed), (len(vectors), 1))])
        return Poles(observer, groups[1], groups[2], vectors[:, -3:] * self._unit)


class _Cost:
    """The log of the IAE after a step load, by an inverse Fourier transform.

    A ramp or a sinusoid must be rejected soon, and not only in the end. So if the design has one,
    its IAE has the same weight as the step's.
    """

    def __init__(self, placement: Placement, bandwidth: float) -> None:
        plant = placement.plant
        self._placement = placement
        nyquist = math.pi / plant.interval
        spacing = min(
            _WIDEST_SPACING, bandwidth / _BINS_PER_BANDWIDTH, _MOST_NYQUISTS * nyquist / _BINS
        )
        omega = spacing * np.arange(min(_BINS, nyquist / spacing))
        omega[0] = spacing / _OFF_ZERO
        self._response = Response(placement, omega)
        powers = [1, 2] if SLOPE in plant.used else [1]
        self._loads = [self._response.plant / (1j * omega) ** power for power in powers]
        # The sinusoid's envelope is a step response too, on frequencies around its own.
        self._offsets = spacing * (np.fft.fftfreq(_BINS, 1 / _BINS) + 1 / _OFF_ZERO)
        around = plant.sine_frequency / plant.interval + self._offsets
        self._sine = Response(placement, around) if plant.sine_frequency else None

    def __call__(self, poles: Poles) -> Floats:
        solved = self._placement.solve(poles)
        sensitivity = 1 - self._response.noise_sensitivity(solved) * self._response.plant
        sizes = [np.abs(np.fft.irfft(sensitivity * load, 2 * _BINS)) for load in self._loads]
        if sine := self._sine:
            sensitivity = 1 - sine.noise_sensitivity(solved) * sine.plant
            sizes.append(np.abs(np.fft.ifft(sensitivity * sine.plant / self._offsets)))
        return np.asarray(np.mean([np.log(size.sum(axis=1)) for size in sizes], axis=0))


def best_poles(placement: Placement, limits: Limits) -> Poles:
    """The best design found within the limits, or else the one that comes closest to them."""
    plant = placement.plant
    bandwidths = fastest_bandwidths(placement, limits)
    start, bandwidth = poles_for(plant, [bandwidths]), bandwidths[0]
    variables = _Variables(placement, start, bandwidth)
    cost = _Cost(placement, bandwidth)
    slowest = min(SLOWEST, bandwidth / _BELOW_BANDWIDTH)
    strict = LimitCheck(
        placement, limits, frequencies(plant, _STRICT_DENSITY, slowest / _STRICT_BELOW)
    )

    def rank(poles: Poles) -> tuple[float, float]:
        return max(1.0, float(strict.ratios(poles).max())), float(cost(poles)[0])

    found = [(rank(start), start)]
    vector, omega = variables.start, frequencies(plant, 1, slowest)
    for iterations in _ITERATIONS:
        vector = _improve(vector, variables, cost, LimitCheck(placement, limits, omega), iterations)
        poles = variables.poles(vector[None])
        found.append((rank(poles), poles))
        if found[-1][0][0] == 1:
            break
        # Add the peaks that were missed to the frequencies of the next run.
        ratios = strict.ratios(poles)[0, : 2 * strict.omega.size].reshape(2, -1).max(axis=0)
        inner = ratios[1:-1]
        peaks = (inner > _NEAR_LIMIT) & (inner >= ratios[:-2]) & (inner >= ratios[2:])
        omega = np.union1d(omega, strict.omega[1:-1][peaks][:_MOST_PEAKS])
    return min(found, key=lambda entry: entry[0])[1]


def _improve(
    vector: Floats, variables: _Variables, cost: _Cost, check: LimitCheck, iterations: int
) -> Floats:
    from scipy.optimize import minimize

    def measure(vectors: Floats) -> Floats:
        poles = variables.poles(vectors)
        return np.hstack([cost(poles)[:, None], _AIM - check.ratios(poles)])

    values: dict[bytes, Floats] = {}
    slopes: dict[bytes, Floats] = {}

    def value(x: Floats) -> Floats:
        if x.tobytes() not in values:
            values[x.tobytes()] = measure(x[None])[0]
        return values[x.tobytes()]

    def slope(x: Floats) -> Floats:
        if x.tobytes() not in slopes:
            slopes[x.tobytes()] = (measure(x + _STEP * np.eye(len(x))) - value(x)).T / _STEP
        return slopes[x.tobytes()]

    def objective(x: Floats) -> float:
        return float(value(x)[0])

    def gradient(x: Floats) -> Floats:
        return np.array(slope(x)[0])

    minimize(  # type: ignore[call-overload]  # the stubs know only constraints with one value
        objective,
        vector,
        jac=gradient,
        method="SLSQP",
        bounds=variables.bounds,
        constraints={"type": "ineq", "fun": lambda x: value(x)[1:], "jac": lambda x: slope(x)[1:]},
        options={"maxiter": iterations, "ftol": _TOLERANCE},
    )
    # The last step of an unfinished search is not always its best.
    key = min(values, key=lambda x: values[x][0] + _PENALTY * max(0, -_SLACK - values[x][1:].min()))
    return np.frombuffer(key).copy()
