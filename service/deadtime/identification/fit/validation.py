"""Model validation: how uncertain a fit is, and the refusal of one that cannot be trusted."""

import math
from dataclasses import dataclass

import numpy as np

from deadtime.control.model import Floats, Transfer
from deadtime.errors import TuningError
from deadtime.identification.fit.feedback import feedback_only
from deadtime.identification.fit.forms import LOADS, Fault
from deadtime.identification.fit.reduce import phase_crossover
from deadtime.identification.fit.samples import Samples
from deadtime.identification.fit.solve import (
    DIFFERENCE_STEP,
    RCOND,
    TINY,
    Candidate,
    long_run_variance,
    sensitivities,
)
from deadtime.identification.record import Record

# Twice the log likelihood ratio of the model to none. A search over many forms and dead times
# finds a little of it in any drift. It finds less where the residual is white.
_LEAST_EVIDENCE, _LEAST_EVIDENCE_IF_WHITE = 50.0, 10.0
# A random walk reaches this in about one test of ten. A real response gains evidence as the record
# grows and a walk does not, so such a test is undecided and goes on.
_SOME_EVIDENCE = 35.0
# A residual is white while its long-run variance is within this many times the noise's.
_WHITE = 2.5
# The MV's effect is beyond doubt when its sum of squares is this many times the variance.
_CLEAR_EFFECT = 300.0
# A misfit below this is the precision of the search, and no fault of the model.
_EXACT = 0.005
# A plain form has too few parameters to follow a drift to within this share of the PV's motion
# after one step, or twice that after more.
_CLOSE = 0.05
# The misfit allowed is _MISFIT_FOR_A_MOVE, and as much again for each move that confirms the model,
# up to _WORST_MISFIT. A design's margins can absorb about _WORST_ERROR in the response.
_MISFIT_FOR_A_MOVE, _WORST_MISFIT, _WORST_ERROR = 0.08, 0.35, 0.35
# A candidate that is less than this many parameters behind the best may as well be the true one.
# One that adds a zero must be closer, since a needless zero is arbitrary beyond the band tested.
_RIVAL, _RIVAL_WITH_ZERO = 1.0, 1 / 3
# Fewer moves than this cannot both reveal several disturbances and confirm the model.
_MOVES_FOR_DISTURBANCES = 5
# A load or leftover motion can stand in for the plant's slow response through the first round of a
# test, which has up to seven moves. It cannot keep that up through a second.
_MOVES_TO_CONFIRM = 8
# A dead time of more than this share of the record leaves most of several moves unseen.
_LONGEST_DEAD_TIME, _SEVERAL_MOVES = 0.45, 3
# With fewer readings for each parameter, the residual says nothing of the noise.
_READINGS_EACH = 4
# A controller's inverse has less than _PROMPT samples of dead time, and keeps _FLAT of its gain
# across _FLAT_BAND, in radians per sample.
_PROMPT, _FLAT, _FLAT_BAND = 1.5, 0.5, (0.05, 0.5)
# The likelihood is computed on block averages, so that fast noise does not hide a slow response.
# These set their number.
_FEWEST_MEANS, _MEANS_FOR_A_MOVE, _MOST_MEANS = 150, 12, 1500
# An autoregression of order four predicts a drift and a sinusoid together. Each order needs
# _READINGS_FOR_AN_ORDER readings.
_NOISE_ORDER, _READINGS_FOR_AN_ORDER = 4, 15
# About how many parameters a form has.
_USUAL_PARAMETERS = 8
# A lag of this share of the time between readings leaves a seventh of a step for the second.
_SETTLED_LAG = 0.5
# The standard deviation of a time that may lie anywhere within a sample.
_WITHIN_A_SAMPLE = 0.29
# The worst condition of the information matrix that double precision can invert.
_CONDITION = 1e14
# The band that is judged ends at _BAND_TOP of the ultimate frequency, near a loop's gain crossover.
# It spans the ratio _BAND_RATIO.
_BAND_TOP, _BAND_RATIO, _BAND_POINTS = 0.7, 4, 8


@dataclass(frozen=True, eq=False)
class Validation:
    """The uncertainty of a fit, in the units of its `Samples`."""

    misfit: float
    """The rms error beyond white noise, as a share of the MV's effect on the PV."""
    spread: list[Transfer]
    """Plants one standard error from the best, along each independent direction."""
    rivals: list[Transfer]
    """Plants of other forms that fit about as well."""

    def error(self, plant: Transfer, omega: Floats, sigmas: float = 2.0) -> float:
        """The largest relative error at `omega` (rad/sample): `sigmas` errors, or a rival's."""
        centre = plant.at(omega)
        variance = sum(np.abs(other.at(omega) / centre - 1) ** 2 for other in self.spread)
        rivals = [np.abs(other.at(omega) / centre - 1).max() for other in self.rivals]
        return float(max([sigmas * np.sqrt(variance).max(), *rivals]))


def validate(samples: Samples, ranked: list[tuple[float, Candidate]]) -> Validation:
    """Raises TuningError unless the MV explains the PV, and the data determines the model."""
    best = ranked[0][1]
    form, inputs = best.form, 1 + best.form.zero
    columns = form.columns(best.shape, samples.u)[:, samples.seen]
    effect = best.gains[:inputs] @ columns[:inputs]
    # Only what drift, settling or a load could not have done counts for the model.
    others = np.vstack([columns[inputs:], samples.seen / samples.u.size]).T
    others /= np.linalg.norm(others, axis=0) + TINY
    effect -= others @ np.linalg.lstsq(others, effect, rcond=RCOND)[0]
    misfit = samples.unexplained(best.residual) / (float(effect.std()) + TINY)

    evidence = _likelihood_ratio(effect + best.residual, best.residual, samples.moves)
    # One step proves little against a random walk, but no walk is fitted down to white noise.
    scatter = long_run_variance(samples, best.residual)
    white = scatter < _WHITE * samples.noise**2 and effect @ effect > _CLEAR_EFFECT * scatter
    # A smooth PV with no noise is predicted by its past even better than by a model.
    exact = samples.cycles and misfit < _EXACT
    close = (
        form.plain
        and not samples.open_loop
        and samples.unexplained(best.residual) < _CLOSE * min(samples.moves, 2)
        and effect @ effect > _CLEAR_EFFECT * np.mean(best.residual**2)
    )
    if evidence < (_LEAST_EVIDENCE_IF_WHITE if white else _LEAST_EVIDENCE) and not (exact or close):
        raise TuningError(
            "uncertain" if samples.open_loop and evidence > _SOME_EVIDENCE else "no_response",
            "the PV's motion cannot be told from noise and drift",
            "check that the MV reaches the process, or move it further",
        )
    # A lone step or pulse is used up in telling the response from drift or leftover motion.
    confirming = samples.moves if samples.cycles or not (form.drift or form.settling) else 0.0
    if misfit > min(_MISFIT_FOR_A_MOVE * (1 + confirming), _WORST_MISFIT):
        raise TuningError(
            "poor_fit",
            f"the best model leaves {misfit:.0%} as much of the PV's motion "
            "unexplained as it explains"
            if misfit < 1
            else "the best model leaves more of the PV's motion unexplained than it explains",
            "test while the load is steady, move the MV further, and check the valve for sticking",
        )

    rivals = [
        c.plant
        for behind, c in ranked[1:]
        if behind < (_RIVAL if c.form.zero <= form.zero else _RIVAL_WITH_ZERO) and not c.gainless
    ]
    return determined(samples, best, misfit, rivals)


def determined(
    samples: Samples, best: Candidate, misfit: float, rivals: list[Transfer]
) -> Validation:
    """The uncertainty of `best`. Raises TuningError if that is more than a design can absorb."""
    validation, plant = Validation(misfit, _spread(samples, best), rivals), best.plant
    error = validation.error(plant, _seen_band(samples, plant))
    if _overfitted(samples, best) or not error < _WORST_ERROR:
        raise TuningError(
            "uncertain",
            "models that differ widely fit the data equally well",
            "move the MV further, both ways and for longer, from a steady state",
        )
    return validation


def disagreement(samples: Samples, plant: Transfer, other: Transfer) -> float:
    """The largest relative difference in the band that the record has seen."""
    omega = _seen_band(samples, plant)
    return float(np.abs(other.at(omega) / plant.at(omega) - 1).max())


def is_provisional(samples: Samples, best: Candidate) -> bool:
    """Whether the fit relies on a disturbance that the record is too short to confirm."""
    return (best.form.settling or best.form.fault in LOADS) and samples.moves < _MOVES_TO_CONFIRM


def _overfitted(samples: Samples, best: Candidate) -> bool:
    """Whether the form has more freedom than this record can check."""
    form = best.form
    disturbances = form.drift + form.settling + bool(form.fault) + (form.fault is Fault.SINE_LOAD)
    return bool(
        (
            samples.moves < _MOVES_FOR_DISTURBANCES
            and disturbances > 1
            and (samples.cycles or form.zero)
        )
        or (samples.moves > _SEVERAL_MOVES and best.shape[0] > _LONGEST_DEAD_TIME * samples.u.size)
        or samples.y.size < _READINGS_EACH * (best.shape.size + best.gains.size)
        or best.gainless
    )


def check_causality(record: Record, plant: Transfer) -> None:
    """Refuse a fit that has found the inverse of a controller, where the PV drives the MV."""
    prompt = np.abs(plant.at(np.array(_FLAT_BAND)))
    if plant.delay > _PROMPT or prompt[1] < _FLAT * prompt[0]:
        return
    pv_steps, mv_steps = np.nan_to_num(np.diff(record.pv)), np.diff(record.mv)
    if abs(pv_steps[1:] @ mv_steps[:-1]) < abs(pv_steps @ mv_steps):
        raise feedback_only()


def _likelihood_ratio(without: Floats, residual: Floats, moves: float) -> float:
    """Twice the log likelihood ratio of the model to none, when the noise may have any colour.

    A random walk or a slow sinusoid fits some model well, but is predicted as well by its own past.
    """
    wanted = min(max(_FEWEST_MEANS, _MEANS_FOR_A_MOVE * moves), _MOST_MEANS)
    block = max(int(without.size / wanted), 1)
    count, order = without.size // block, min(_NOISE_ORDER, without.size // _READINGS_FOR_AN_ORDER)

    def innovation_energy(signal: Floats) -> float:
        means = signal[: count * block].reshape(count, block).mean(axis=1)
        windows = np.lib.stride_tricks.sliding_window_view(means, order + 1)
        past, now = windows[:, :-1], windows[:, -1]
        errors = now - past @ np.linalg.lstsq(past, now)[0]
        return float(errors @ errors) + _CONDITION**-2

    spare = max(count - order - _USUAL_PARAMETERS, 0)  # less what the two fits have used up
    return spare * math.log(innovation_energy(without) / innovation_energy(residual))


def _spread(samples: Samples, best: Candidate) -> list[Transfer]:
    """Plants one standard error from the best, from the inverse of the information matrix."""
    form, shapes = best.form, best.shape.size
    rows = sensitivities(samples, best)
    # A lag that the record cannot resolve is still bounded: say to within a factor of e.
    prior = np.zeros(len(rows))
    prior[1 : 1 + form.lags] = 1.0
    # So is a dead time that ends somewhere between two readings.
    if _settles_between_readings(samples, best.plant):
        prior[0] = (_WITHIN_A_SAMPLE * samples.spacing) ** -2
    information = rows @ rows.T / long_run_variance(samples, best.residual) + np.diag(prior)
    norms = np.sqrt(np.diag(information)) + TINY
    values, vectors = np.linalg.eigh(information / np.outer(norms, norms))
    steps = vectors.T / np.sqrt(np.maximum(values, values[-1] / _CONDITION))[:, None] / norms
    centre = best.plant
    plants = []
    for step in steps:
        # Linear in the coefficients, which follow the valley where gain and lag trade off.
        small = DIFFERENCE_STEP / max(float(np.abs(step[:shapes]).max()), DIFFERENCE_STEP)
        near = form.transfer(best.shape + small * step[:shapes], best.gains + small * step[shapes:])
        plants.append(_extrapolate(centre, near, 1 / small))
    return plants


def _extrapolate(centre: Transfer, near: Transfer, factor: float) -> Transfer:
    """The plant `factor` times as far from the centre, as coefficients over the static gain."""

    def stretch(old: tuple[float, ...], new: tuple[float, ...]) -> tuple[float, ...]:
        before, after = np.array(old) / centre.num[-1], np.array(new) / near.num[-1]
        return tuple((before + factor * (after - before)).tolist())

    delay = centre.delay + factor * (near.delay - centre.delay)
    return Transfer(stretch(centre.num, near.num), stretch(centre.den, near.den), delay)


def _settles_between_readings(samples: Samples, plant: Transfer) -> bool:
    """If so, its dead time is known only to within their spacing, and no loop needs more."""
    return bool(plant.den[-1]) and plant.den[-2] < _SETTLED_LAG * samples.spacing * plant.den[-1]


def _seen_band(samples: Samples, plant: Transfer) -> Floats:
    """The frequencies that decide the plant's response over the length of the record."""
    slowest = 2 * math.pi / samples.u.size
    residence = plant.delay + plant.den[-2] if plant.den[-1] else math.inf
    top = min(_BAND_TOP * phase_crossover(plant), max(2 / residence, 2 * slowest))
    if _settles_between_readings(samples, plant):
        top = min(top, _WORST_ERROR / 2 / samples.spacing)
    return np.geomspace(top / _BAND_RATIO, top, _BAND_POINTS)
