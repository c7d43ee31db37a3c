"""Fits a model to an episode, or gives the reason why nothing may be learnt from it."""

import math
from typing import NamedTuple

import numpy as np

from deadtime.control.model import Floats, Model
from deadtime.errors import TuningError
from deadtime.loop.half_period import half_period_of
from deadtime.loop.learning.recorder import Episode
from deadtime.loop.learning.search import Candidate, Search

# A move must be this many times the PV's scatter before it. A cycle of the valve or of a
# neighbour, and a load that is still being rejected, all count as scatter.
_CLEAR_MOVE = 8.0
# A PV that goes this many times as far as its set point did was moved by something else.
_FURTHEST = 4.0
# Misfits are shares of what the MV did. Below the first nothing is left for a load to explain,
# below the second a load could not matter much, and beyond the third the fit is refused.
_EXACT, _CLOSE, _WORST_MISFIT = 0.03, 0.1, 0.3
# A linear process leaves this many times the noise at most, or the misfit of the search's own grid.
_NOISY, _GRID_MISFIT = 1.5, 0.015
# A load, and a sticking valve, is believed if it leaves less than this share of the squared misfit.
_EXPLAINS, _STICKS = 0.5, 0.5
# As shares of the MV's whole movement, the backlash that is tried for the valve.
_BACKLASH = (0.04, 0.1, 0.25)
# Models whose squared misfit is within this many times the best's fit about as well.
_AS_GOOD = 1.2
_WORST_UNCERTAINTY = 0.4
# A PV that changed in this share of the samples before the move, and scattered by this share of
# the move, is noisy. If it then stands still, it has frozen.
_CHANGING_SHARE, _LEAST_SCATTER = 0.9, 1e-4
# As shares of the ultimate frequency, where two models are compared.
_BAND = np.geomspace(0.2, 0.7, 5)

_WAIT = "the loop waits for the next move"


class Refit(NamedTuple):
    model: Model
    misfit: float
    """What it leaves unexplained, as a share of what the MV did to the PV."""
    effect: float
    """The size of the MV's effect on the filtered PV, as a root sum of squares."""
    is_linear: bool
    """Whether it leaves little but noise."""
    allows_load: bool
    """Whether a step load may be fitted when another model is compared with this one."""
    uncertainty: float
    """The relative error of its frequency response."""
    place: float
    """The episode's mean operating point, weighted by how fast the MV moved the PV."""


def refusal(code: str, cause: str) -> TuningError:
    return TuningError(code, cause, _WAIT)


def distance(model: Model, other: Model, scan: float) -> float:
    """The largest relative difference of the frequency responses, where the loop crosses over."""
    omega = _BAND * math.pi / (half_period_of(model, scan) * scan)
    return float(np.abs(other.transfer().at(omega) / model.transfer().at(omega) - 1).max())


def refit(episode: Episode, present: Model, pv_range: tuple[float, float]) -> Refit:
    """A model of the present one's form. Raises TuningError."""
    half_period = half_period_of(present, episode.scan) * episode.scan
    _check_cause(episode, half_period, pv_range)
    search = Search(episode, present, half_period)
    plain = search.candidates(with_load=False)
    misfit, found, best_cost = _misfit(search, plain[0]), None, plain[0].cost
    if misfit > _EXACT:
        loaded = search.candidates(with_load=True)
        # A load can stand in for the move itself, and leave the model to fit some later correction.
        # So little is then left to the MV that the misfit grows.
        if loaded[0].cost < _EXPLAINS * plain[0].cost and _misfit(search, loaded[0]) < misfit:
            try:
                found = _judged(search, loaded, episode, present)
                best_cost = loaded[0].cost
            except TuningError:
                if misfit > _CLOSE:
                    raise
    found = found or _judged(search, plain, episode, present)
    if misfit > _EXACT:
        _check_valve(search, episode, plain[0], min(_STICKS * plain[0].cost, best_cost))
    return found


def misfit_of(model: Model, episode: Episode, found: Refit, searched_from: Model) -> float:
    """The misfit of another model, measured in the same way as that of the one `found`."""
    half_period = half_period_of(searched_from, episode.scan) * episode.scan
    cost = Search(episode, model, half_period).cost_of_present(with_load=found.allows_load)
    return math.sqrt(cost) / found.effect


def _scatter(episode: Episode) -> float:
    """The standard deviation of the PV before the move, about a straight line."""
    rest, steps = episode.pv[: episode.before], np.arange(episode.before)
    return float(np.std(rest - np.polyval(np.polyfit(steps, rest, 1), steps)))


def _check_cause(episode: Episode, half_period: float, pv_range: tuple[float, float]) -> None:
    """Refuse an episode in which the move does not stand out, or the reading failed.

    In closed loop, a fit to anything but a clear move finds the inverse of the controller.
    """
    pv, rest = episode.pv, episode.pv[: episode.before]
    scatter = _scatter(episode)
    moved = float(np.abs(pv[episode.before :] - rest[-1]).max())
    if not min(moved, episode.asked or moved) > _CLEAR_MOVE * scatter or not np.ptp(episode.mv):
        raise refusal("unsteady", "the move was small beside what the PV did before it")
    if episode.asked and moved > _FURTHEST * episode.asked:
        raise refusal("disturbed", "something other than the set point moved the PV")
    changes = np.flatnonzero(np.diff(pv, prepend=np.nan, append=np.nan))
    stood = np.diff(changes).max() * episode.stride * episode.scan
    is_noisy = np.count_nonzero(np.diff(rest)) > _CHANGING_SHARE * (rest.size - 1)
    is_at_range_end = np.count_nonzero((pv <= pv_range[0]) | (pv >= pv_range[1])) > 1
    if is_at_range_end or (
        is_noisy and scatter > _LEAST_SCATTER * moved and stood > half_period / 2
    ):
        raise refusal("bad_pv", "the PV stood still, or at an end of its range")


def _misfit(search: Search, candidate: Candidate) -> float:
    effect, left = search.parts(candidate)
    return math.sqrt(left @ left / (effect @ effect)) if effect.any() else math.inf


def _judged(search: Search, ranked: list[Candidate], episode: Episode, present: Model) -> Refit:
    best = ranked[0]
    misfit = _misfit(search, best)
    if not misfit <= _WORST_MISFIT:
        raise refusal("poor_fit", "no model explains the response; the process was disturbed")
    if not best.gain * present.gain > 0:
        raise refusal("wrong_sign", "the response has the opposite sign to the model's")
    model = search.model(best)
    alternatives = [search.model(each) for each in ranked if each.cost <= _AS_GOOD * best.cost]
    uncertainty = max(distance(model, other, episode.scan) for other in alternatives)
    if not uncertainty <= _WORST_UNCERTAINTY:
        raise refusal("uncertain", "models that differ widely explain the response equally well")
    effect, _ = search.parts(best)
    # A step in manual has the very shape of a load, which would excuse any wrong gain.
    with_load = best.load is not None or episode.asked is not None
    place = np.average(episode.place[1:], weights=np.diff(effect) ** 2)
    size = math.sqrt(effect @ effect)
    noise = math.sqrt(search.cost_of_noise(_scatter(episode))) / size
    is_linear = misfit <= max(_NOISY * noise, _GRID_MISFIT)
    return Refit(model, misfit, size, is_linear, with_load, uncertainty, float(place))


def _check_valve(search: Search, episode: Episode, best: Candidate, to_beat: float) -> None:
    """Refuse the episode if backlash in the valve explains it with a cost below `to_beat`."""
    for share in _BACKLASH:
        valve = _through_backlash(episode.mv, share * float(np.ptp(episode.mv)))
        if search.cost_with(valve, best) < to_beat:
            raise refusal("sticky_valve", "the valve seems to stick or to have backlash")


def _through_backlash(mv: Floats, backlash: float) -> Floats:
    """The position of a valve with this much backlash, in MV units."""
    positions = [float(mv[0])]
    for wanted in mv.tolist():
        positions.append(min(max(positions[-1], wanted - backlash / 2), wanted + backlash / 2))
    return np.array(positions[1:])
