"""Chooses among the fitted candidates. The rule depends on where the record came from."""

from dataclasses import dataclass, replace

from deadtime.errors import TuningError
from deadtime.identification.fit.feedback import (
    feedback_only,
    fit_above_drift,
    fit_innovations,
    fit_on_set_point,
    fit_on_signal,
)
from deadtime.identification.fit.forms import LOADS, Fault
from deadtime.identification.fit.samples import Samples
from deadtime.identification.fit.solve import Candidate, Ranking, favour_integrator, rank
from deadtime.identification.fit.validation import Validation, determined, disagreement, validate

# A plain form stands in for a richer one if it explains 99 % of the PV's variance, noise aside.
_PLAIN_MISFIT = 0.1
# A slow disturbance that a fit has partly absorbed is about this many times the error it leaves.
_BIAS = 3
# Two fits that feedback would bias differently must agree to this share of the frequency response.
_AGREEMENT = 0.15
# Both can still be wrong, by about the disturbance's share of the PV, so the misfit is limited.
_MISFIT_IN_AUTO = 0.15
# The controller hides the slow dynamics, so even a small misfit can bias the gain of a short
# test. Each move allows this much, and a rough fit thus calls for more and longer moves.
_MISFIT_FOR_A_CLOSED_MOVE = 0.007
# Above this misfit, a load that wanders can put least squares out by a third.
_WANDERING = 0.08
# A step or a sinusoid that leaves this much misfit is not the real load. It then only lets a wrong
# plant fit, such as a lag in the place of an integrator.
_MISFIT_BESIDE_A_LOAD = 0.2
# A PV at rest for less than this share of the record shows neither a drift nor its absence.
_SHORTEST_REST = 0.05
# An unstable pole is accepted unless it ranks this many parameters behind the best. Overlooking one
# is worse than allowing for one that is not there. One that explains nothing is about three behind,
# so a pole that takes more than about 25 dead times to grow by e may go unnoticed.
_UNSTABLE_ALLOWANCE = 1.5

_SIMPLER = (
    "a richer model fits a little better, but these moves cannot confirm it; this is the simpler "
    "one, which takes the process to be steady at the start"
)
_IN_AUTO = "the loop seems to have been in auto"


@dataclass(frozen=True, eq=False)
class Choice:
    best: Candidate
    validation: Validation
    warnings: tuple[str, ...] = ()
    bias: float = 0.0
    """The relative error of gain and lags that is due to choosing a simpler form."""


def of_test(samples: Samples, ranked: Ranking) -> Choice:
    """The best candidate. A test can go on or be repeated, so no simpler one is accepted."""
    ranked = favour_integrator(ranked)
    return Choice(ranked[0][1], validate(samples, ranked))


def of_open_test(samples: Samples, ranked: Ranking) -> Choice:
    """The best candidate. A rough fit is repeated without the slow part of the record."""
    choice = of_test(samples, ranked)
    misfit, rivals = choice.validation.misfit, choice.validation.rivals
    if misfit < _WANDERING:
        return choice
    if misfit > _MISFIT_BESIDE_A_LOAD and choice.best.form.fault in LOADS:
        raise TuningError(
            "poor_fit",
            "the load seems to have changed throughout the test",
            "test while the load is steady, or move the MV further",
        )
    best = fit_above_drift(samples, choice.best)
    return Choice(best, determined(samples, best, misfit, rivals))


def of_closed_test(samples: Samples, ranked: Ranking) -> Choice:
    """The best candidate, if instrumental variables from the added signal find the same plant."""
    assert samples.added is not None
    unstable = [pair for pair in ranked if pair[1].form.fault is Fault.UNSTABLE_POLE]
    stable = [pair for pair in ranked if pair[1].form.fault is not Fault.UNSTABLE_POLE]
    believed = unstable and unstable[0][0] < _UNSTABLE_ALLOWANCE
    choice = of_test(samples, unstable + stable if believed else stable)
    check, validation = fit_on_signal(samples, choice.best, samples.added).plant, choice.validation
    agreed = disagreement(samples, choice.best.plant, check) < _AGREEMENT
    fits = validation.misfit <= min(_MISFIT_FOR_A_CLOSED_MOVE * samples.moves, _MISFIT_IN_AUTO)
    if not (agreed and fits):
        raise TuningError(
            "uncertain" if fits else "poor_fit",
            "the response to the test cannot be told from the controller's reaction to loads",
            "raise the amplitude, test while the load is steadier, and check the valve",
        )
    return replace(choice, validation=replace(validation, rivals=[check, *validation.rivals]))


def of_recording(samples: Samples, ranked: Ranking) -> Choice:
    """The best candidate, or the best plain one if the record has too few moves to confirm it."""
    leader = ranked[0][1]
    if leader.form.plain:
        return of_test(samples, ranked)
    try:
        choice = of_test(samples, ranked)
    except TuningError:
        if simpler := _plain(samples, ranked):
            return simpler
        raise
    # After a step or a pulse, drift and leftover motion can be told from the response only by
    # what the PV did before it.
    unchecked = not samples.cycles and samples.rest < _SHORTEST_REST * samples.u.size
    if unchecked and (leader.form.drift or leader.form.settling):
        return _plain(samples, ranked) or choice
    return choice


def of_recording_in_auto(samples: Samples, ranked: Ranking, sign: int) -> Choice:
    """A model from a loop in auto. `sign` is that of the gain which the controller is set for.

    The gain must have that sign, the misfit must be small, and two methods must agree. The methods
    are the direct fit, the prediction-error method and, if the set point is known, instrumental
    variables, which then gives the model.
    """
    if ranked[0][1].plant.num[-1] * sign < 0:
        raise feedback_only()
    choice = of_recording(samples, ranked)
    direct = choice.best
    if direct.plant.num[-1] * sign < 0 or choice.validation.misfit > _MISFIT_IN_AUTO:
        raise feedback_only()
    innovations, instrumented = fit_innovations(samples, direct), fit_on_set_point(samples, direct)
    pairs = [(direct, innovations, _IN_AUTO)]
    if instrumented:
        note = f"{_IN_AUTO}; the fit uses its set point"
        pairs[:0] = [(instrumented, innovations, note), (instrumented, direct, note)]
    for best, check, note in pairs:
        if disagreement(samples, best.plant, check.plant) < _AGREEMENT:
            validation = replace(
                validate(samples, [(0.0, best)]), rivals=[check.plant, *choice.validation.rivals]
            )
            return Choice(best, validation, (*choice.warnings, note), choice.bias)
    raise feedback_only()


def _plain(samples: Samples, ranked: Ranking) -> Choice | None:
    plain = [candidate for _, candidate in ranked if candidate.form.plain]
    if not plain:
        return None
    try:
        choice = of_test(samples, rank(samples, plain))
    except TuningError:
        return None
    unexplained = samples.unexplained(choice.best.residual)
    if unexplained > _PLAIN_MISFIT:
        return None
    return replace(choice, warnings=(_SIMPLER,), bias=_BIAS * unexplained)
