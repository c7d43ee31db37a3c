"""The PI and the PID with the least IAE after a load step, within a limit on Ms.

For given integral and derivative times, each frequency rules out one interval of gains, so the
highest gain within the limit has a closed form. Only the two times are searched. Times are in scans
and frequencies in radians per sample, except in the arguments and result of `best_pid`.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from deadtime.control.frequency import HOLD_DELAY, ultimate_frequency
from deadtime.control.model import Complexes, Floats, Model
from deadtime.control.pid import DERIVATIVE_FILTER, Gains
from deadtime.control.sampling import sample
from deadtime.errors import TuningError
from deadtime.tuning.margins import LoopGain, Margins, pid_feedback

_PER_DECADE = 60
# In ultimate periods. The best integral time is far below one on a lightly damped plant. On an
# integrator it grows with the lags, so their sum is added to the period for the upper end.
_TI_RANGE, _TD_RANGE = (0.003, 60.0), (0.002, 2.0)
# The points along each axis of the first grid and of the finer ones, and how often the search
# zooms.
_COARSE, _FINE, _ZOOMS = 20, 7, 4
# The load response is found by an FFT of this many frequencies, over this many times the longer
# of the ultimate period and the integral time. A longer tail wraps round and still counts.
_FFT_FREQUENCIES, _HORIZON = 512, 16
# The exact margins are found on finer frequencies than the search's. So the search may use only
# the first of these shares of Ms - 1, and the next if its result is still beyond the limit.
_MS_SHARES = (0.995, 0.98, 0.95, 0.85)
# A derivative term must lower the IAE to this share of the PI's, to be worth its noise.
_WORTHWHILE = 0.98
# On an integrator with a long lag, the best PID is conditionally stable. It must stay stable with a
# gain this many times lower, which covers an equal-percentage valve over most of its stroke.
_LOWER_GAIN_MARGIN = 4.0
_SIGNIFICANT_FIGURES = 4


class _Plant:
    """A model whose gain is made positive, as the sampled controller sees it."""

    def __init__(self, model: Model, scan: float) -> None:
        transfer = model.model_copy(update={"gain": abs(model.gain)}).transfer()
        self._sampled = sample(transfer, scan)
        self._delay = model.dead_time / scan + HOLD_DELAY
        self.lags = (sum(model.time_constants) + abs(model.lead)) / scan
        poles = np.roots(transfer.den) * scan
        wide = np.geomspace(1e-9, math.pi, 10 * _PER_DECADE)
        self.period = math.tau / ultimate_frequency(poles, model.lead / scan, self._delay, wide)
        lowest = 0.1 / (_TI_RANGE[1] * (self.period + self.lags))
        grid = np.geomspace(lowest, math.pi, round(_PER_DECADE * math.log10(math.pi / lowest)))
        # A sharp resonance could fall between two of those frequencies.
        peaks = [p.imag + p.real * np.linspace(-3, 3, 25) for p in poles if p.imag > 0]
        grid = np.unique(np.concatenate([grid, *peaks]))
        self._angle = grid[(grid > 0) & (grid <= math.pi)]
        response = self._at(self._angle)
        delay_phase = self._angle * self._delay
        self._size = np.abs(response)
        self._phase = np.unwrap(np.angle(response * np.exp(1j * delay_phase))) - delay_phase

    def _at(self, angle: Floats) -> Complexes:
        num, den = self._sampled.at(angle)
        return np.asarray(num / den * np.exp(-1j * angle * (self._sampled.delay + 1)))

    def ruled_out(self, ti: Floats, td: Floats, ms: float) -> tuple[Floats, Floats]:
        """The lower and upper end of the gains that each frequency rules out; inf for none."""
        controller = _pid(ti, td, self._angle)
        size = self._size * np.abs(controller)
        phase = self._phase + np.angle(controller)
        # Beyond -180 degrees the worst phase is assumed and every higher gain is ruled out, so the
        # loop is stable. Where the phase begins beyond it, the lower gains are ruled out instead.
        beyond = phase <= -math.pi
        at_first = np.logical_and.accumulate(beyond, axis=1)
        towards = np.where(beyond, 1.0, -np.cos(phase))
        square = towards**2 - (1 - ms**-2)
        meets = (towards > 0) & (square > 0)
        root = np.sqrt(np.abs(square))
        low = np.where(meets, (towards - root) / size, math.inf)
        high = np.where(meets & ~beyond, (towards + root) / size, math.inf)
        least = _LOWER_GAIN_MARGIN / size
        return np.where(at_first, 0.0, low), np.where(at_first, least, high)

    def load_iae(self, kp: Floats, ti: Floats, td: Floats, horizon: float) -> Floats:
        """After a unit step at the plant's input, in PV units times scans."""
        count = min(_FFT_FREQUENCIES, math.ceil(horizon / 2))
        angle = np.linspace(0, min(count * math.tau / horizon, math.pi), count + 1)[1:]
        plant = self._at(angle)
        step = plant / (1 + kp[:, None] * _pid(ti, td, angle) * plant) / -np.expm1(-1j * angle)
        # Lanczos's factors keep the cut-off from ringing, which would count as error.
        step *= np.sinc(np.arange(1, count + 1) / count)
        error = np.fft.irfft(np.column_stack([ti / kp, step]))
        return np.asarray(np.abs(error).sum(axis=1))


def best_pid(models: Sequence[Model], scan: float, ms: float, *, derivative: bool) -> Gains:
    """One controller that keeps within `ms` on all the models, whose gains have one sign.

    `scan` and the result's times are in seconds. Raises TuningError.
    """
    for share in _MS_SHARES:
        with np.errstate(all="ignore"):
            kp, ti, td = _best([_Plant(m, scan) for m in models], 1 + share * (ms - 1), derivative)
        values = (math.copysign(kp, models[0].gain), ti * scan, td * scan)
        kp, ti, td = (float(f"{value:.{_SIGNIFICANT_FIGURES}g}") for value in values)
        gains = Gains(kp, ti, td)
        if 0 < abs(kp) < math.inf and all(
            (margins_of(gains, model, scan).ms or math.inf) <= ms for model in models
        ):
            return gains
    raise TuningError(
        "no_design",
        f"no {'PID' if derivative else 'PI'} was found with Ms within {ms:g} on this model",
        "check the model's units, or allow a higher max_sensitivity",
    )


def margins_of(gains: Gains, model: Model, scan: float) -> Margins:
    return LoopGain(pid_feedback(gains, scan), model.transfer()).margins()


def _best(plants: list[_Plant], ms: float, derivative: bool) -> tuple[float, float, float]:
    best = pi = _search(plants, ms, derivative=False)
    if derivative:
        pid = _search(plants, ms, derivative=True)
        horizon = _HORIZON * max(pi[1][0], *(plant.period for plant in plants))
        of_pi, of_pid = (sum(p.load_iae(*each, horizon)[0] for p in plants) for each in (pi, pid))
        best = pid if of_pid < _WORTHWHILE * of_pi else pi
    kp, ti, td = (float(values[0]) for values in best)
    return kp, ti, td


def _search(plants: list[_Plant], ms: float, *, derivative: bool) -> tuple[Floats, Floats, Floats]:
    """The gain and the two times, each as an array of one."""
    shortest, longest = min(p.period for p in plants), max(p.period + p.lags for p in plants)
    # A PLC cannot do much with an integral time below its scan.
    ti_range = max(_TI_RANGE[0] * shortest, 1.0), _TI_RANGE[1] * longest
    td_range = (_TD_RANGE[0] * shortest, _TD_RANGE[1] * longest) if derivative else None

    def gain(ti: Floats, td: Floats) -> Floats:
        lows, highs = zip(*(plant.ruled_out(ti, td, ms) for plant in plants), strict=True)
        return _highest_allowed(np.hstack(lows), np.hstack(highs))

    # The most integral action gives the time scale. It oscillates too much to be the answer.
    ti, _ = _grid_search(lambda ti, td: ti / gain(ti, td), ti_range, td_range, zooms=0)
    horizon = _HORIZON * max(ti[0], *(plant.period for plant in plants))

    def iae(ti: Floats, td: Floats) -> Floats:
        kp = gain(ti, td)
        return np.asarray(np.sum([p.load_iae(kp, ti, td, horizon) for p in plants], axis=0))

    ti, td = _grid_search(iae, ti_range, td_range, _ZOOMS)
    return gain(ti, td), ti, td


def _grid_search(
    cost: Callable[[Floats, Floats], Floats],
    ti_range: tuple[float, float],
    td_range: tuple[float, float] | None,
    zooms: int,
) -> tuple[Floats, Floats]:
    """Minimise the cost on a logarithmic grid, zooming in on its best point.

    With no `td_range`, td is 0.
    """
    bounds = np.log([ti_range, td_range or (1.0, 1.0)])
    window, count = bounds, _COARSE
    for _ in range(2 * zooms + 1):
        axes = [np.unique(np.linspace(low, high, count)) for low, high in window]
        points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        times = np.exp(points) * (1, td_range is not None)
        best = int(np.argmin(np.nan_to_num(cost(times[:, 0], times[:, 1]), nan=math.inf)))
        # Two steps each way, since the best point lies on a narrow ridge that the grid may miss.
        reach = 2 * np.diff(window) / (count - 1)
        window = np.clip(points[best, :, None] + reach * (-1, 1), bounds[:, :1], bounds[:, 1:])
        count = _FINE
    return times[best, :1], times[best, 1:]


def _highest_allowed(low: Floats, high: Floats) -> Floats:
    """For each row, the highest number that lies in none of its intervals."""
    order = np.argsort(-high, axis=1)
    high = np.take_along_axis(high, order, axis=1)
    floor = np.minimum.accumulate(np.take_along_axis(low, order, axis=1), axis=1)
    gap = np.column_stack([high[:, 1:] < floor[:, :-1], np.ones(len(low), bool)])
    return np.asarray(floor[np.arange(len(low)), np.argmax(gap, axis=1)])


def _pid(ti: Floats, td: Floats, angle: Floats) -> Complexes:
    """The response of `Gains.at` with kp = 1. It has one row for each pair of times."""
    difference = -np.expm1(-1j * angle)
    lead = td[:, None] * difference
    return np.asarray(1 + 1 / (ti[:, None] * difference) + lead / (1 + DERIVATIVE_FILTER * lead))
