"""A model from a record of MV and PV, or the reason why the record cannot support one.

1. Keep only the real samples of a held PV, remove spikes, and average a long record (`samples`).
2. Fit the exact response of each plausible form to the whole record (`search`, `solve`).
3. Choose the simplest form that fits, and validate it (`choose`, `validation`).
4. Reduce it to a `Model`, in the user's units and with its uncertainty (`reduce`, `report`).

A lag that is many times longer than the record comes out as an integrator, which is the same to a
controller. In a short record, a slow sinusoidal load can pass for settling and for a part of the
response. A fit that relies on such a disturbance is therefore marked as provisional.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from deadtime.control.model import Floats, Model, Transfer
from deadtime.errors import TuningError
from deadtime.identification.fit.choose import (
    Choice,
    of_closed_test,
    of_open_test,
    of_recording,
    of_recording_in_auto,
)
from deadtime.identification.fit.feedback import controller_sign, moved_by_hand, responds_within_row
from deadtime.identification.fit.reduce import phase_crossover, reduce
from deadtime.identification.fit.report import (
    model_in_units,
    operating_point_of,
    plant_in_units,
    uncertainty_of,
    unstable_plant,
    warnings_of,
)
from deadtime.identification.fit.samples import (
    Samples,
    busiest,
    clean,
    condense,
    count_moves,
    without_hold,
)
from deadtime.identification.fit.search import CONTENDER, search
from deadtime.identification.fit.solve import Candidate, Ranking, rank, refine
from deadtime.identification.fit.validation import check_causality, is_provisional
from deadtime.identification.hold import Hold
from deadtime.identification.record import Record

# The search tries some fifty forms, which takes about a second on this many samples.
MAX_SAMPLES = 1_800
# A plant with a crossover above this, in radians per sample, is fitted again on more samples.
_TOO_COARSE = 0.15
# Only the leading forms are fitted again, so that the finer samples take no longer than the search.
_POLISH_FORMS, _POLISH_SAMPLES = 4, 12_000
# A fit that leaves this share of the PV's variance is refused anyway, and is worth no more work.
_HOPELESS = 0.5
# If the record is more than _RESPONSES times as long as the response, the fit is repeated on a part
# that is _ZOOM times shorter. That part still holds the whole response many times.
_ZOOM, _RESPONSES = 6, 150
# With fewer readings than this, as of a held PV, a part would have too few.
_FEWEST_TO_ZOOM = 600
# The moves that a record needs for a part to be tried: after a refusal, and for an integrator.
_MOVES_TO_RETRY, _MOVES_FOR_INTEGRATOR = 60, 20
# The design is checked on this many rivals, the likeliest first.
_RIVALS_KEPT = 3

_WITHIN_ROW = (
    "the PV responds in the row of the move, so each MV was taken to act from the row before; "
    "a faster log would show the dead time"
)


@dataclass(frozen=True, eq=False)
class Fit:
    model: Model
    fitted: Floats
    """The fitted PV at each of the record's samples, with any drift and load."""
    operating_point: tuple[float, float]
    """A PV and an MV at which the process would have been steady when the record began."""
    quality: dict[str, float]
    uncertainty: dict[str, float]
    warnings: tuple[str, ...]
    plausible: tuple[Transfer, ...]
    """Plants that the record does not rule out, with both sides of a direction-dependent one."""
    sample_period: float | None = None
    """Seconds between the samples of a held PV. The dead times include half of it."""
    unstable: Transfer | None = None
    """The plant, if it seems to have an unstable pole. The model has an integrator in its place."""
    provisional: bool = False
    """Whether it relies on a disturbance that only more moves could confirm."""


def fit(record: Record, smith_lags: int | None = None) -> Fit:
    """Raises TuningError. `smith_lags` asks for at most that many real lags and no zero."""
    try:
        with np.errstate(over="raise"):
            measured, hold = without_hold(record)
            cleaned = clean(measured)
            notes: tuple[str, ...] = ()
            if responds_within_row(measured):
                cleaned, notes = _mv_a_row_earlier(cleaned), (_WITHIN_ROW,)
            found = _fit_any_length(cleaned, hold.dead_band, smith_lags)
            found = replace(found, warnings=(*notes, *found.warnings))
            return _with_hold(found, hold, record.scan)
    except (ArithmeticError, ValueError):  # numpy's and pydantic's errors are among these
        raise TuningError(
            "out_of_range",
            "the values are too large, or too far apart in size, to compute with",
            "check the units, and take out readings that stand for a fault",
        ) from None


def _mv_a_row_earlier(record: Record) -> Record:
    # The first row must still show where the MV came from.
    return replace(record, mv=np.concatenate([record.mv[:1], record.mv[2:], record.mv[-1:]]))


def _with_hold(found: Fit, hold: Hold, scan: float) -> Fit:
    """Add half of the hold to the dead time, since a held reading is on average that old."""
    if hold.dead_band:
        note = f"the PV seems to be reported only when it changes by {hold.dead_band:.2g}"
        return replace(found, warnings=(*found.warnings, note))
    if hold.period == 1:
        return found
    period, age = hold.period * scan, (hold.period - 1) * scan / 2
    note = f"the PV is sampled every {period:.3g} s and held; the dead time includes half of that"

    def older(plant: Transfer) -> Transfer:
        return Transfer(plant.num, plant.den, plant.delay + age)

    return replace(
        found,
        model=found.model.model_copy(update={"dead_time": found.model.dead_time + age}),
        plausible=tuple(map(older, found.plausible)),
        unstable=found.unstable and older(found.unstable),
        warnings=(*found.warnings, note),
        sample_period=period,
    )


def _fit_any_length(whole: Record, dead_band: float, smith_lags: int | None) -> Fit:
    window = slice(0, whole.pv.size)
    found: Fit | None = None
    # A long record is averaged down, which hides a fast process; a part of it then shows more.
    while True:
        length = window.stop - window.start
        part = whole.part(window)
        moves, closer = count_moves(part.excitation), False
        long = length > MAX_SAMPLES and int(np.isfinite(part.pv).sum()) > _FEWEST_TO_ZOOM
        try:
            samples = condense(
                clean(part) if length < whole.pv.size else whole, MAX_SAMPLES, dead_band
            )
            ranked = rank(samples, search(samples))
            closer = long and _too_quick(ranked[0][1], samples, moves)
            found = _placed(_conclude(part, samples, ranked, smith_lags), window, whole)
        except TuningError:
            closer = closer or (not found and long and moves > _MOVES_TO_RETRY)
            if not (closer or found):
                raise
        if found and not closer:
            return found
        window = busiest(whole, max(length // _ZOOM, MAX_SAMPLES))


def _too_quick(best: Candidate, samples: Samples, moves: float) -> bool:
    time = best.shape[0] + sum(-1 / pole.real for pole in best.form.poles(best.shape))
    return time < samples.u.size / _RESPONSES and (
        moves > _MOVES_FOR_INTEGRATOR or not best.form.integrating
    )


def _placed(found: Fit, window: slice, whole: Record) -> Fit:
    """A fit of one part of the record, with its curve placed in the whole."""
    if found.fitted.size == whole.pv.size:
        return found
    fitted = np.full(whole.pv.size, np.nan)
    fitted[window] = found.fitted
    note = (
        f"the record is long, so the model is of its busiest part, from "
        f"{window.start * whole.scan:.6g} s to {window.stop * whole.scan:.6g} s"
    )
    return replace(found, fitted=fitted, warnings=(*found.warnings, note))


def _conclude(
    record: Record, samples: Samples, ranked: list[tuple[float, Candidate]], smith_lags: int | None
) -> Fit:
    leader = ranked[0][1]
    promising = leader.squared_error < _HOPELESS * samples.y.size
    if promising and samples.period > record.scan and phase_crossover(leader.plant) > _TOO_COARSE:
        coarse, samples = samples, condense(record, _POLISH_SAMPLES, samples.dead_band)
        factor = coarse.period / samples.period
        leaders = [c for behind, c in ranked[:_POLISH_FORMS] if behind < CONTENDER]
        ranked = rank(
            samples, [refine(samples, c.form, c.form.stretched(c.shape, factor)) for c in leaders]
        )
    choice = _choose(record, samples, ranked)
    best, validation = choice.best, choice.validation
    plant = best.plant
    model = reduce(plant, smith_lags)
    higher_gain, lower_gain = (best.form.transfer(best.shape, best.gains, side) for side in (1, -1))
    plausible = dict.fromkeys([higher_gain, lower_gain, *validation.rivals[:_RIVALS_KEPT]])

    curve = best.gains @ best.form.columns(best.shape, samples.u)
    times = np.arange(record.pv.size) * record.scan / samples.period
    fitted = samples.pv_zero + samples.pv_unit * np.interp(times, np.arange(curve.size), curve)
    return Fit(
        model=model_in_units(model, samples),
        fitted=fitted,
        operating_point=operating_point_of(record, samples, best, fitted),
        quality={
            "r_squared": 1 - best.squared_error / samples.y.size,
            "rms_error": math.sqrt(np.nanmean((record.pv - fitted) ** 2)),
            "misfit": validation.misfit,
        },
        uncertainty=uncertainty_of(samples, plant, higher_gain, model, choice),
        warnings=(*choice.warnings, *warnings_of(samples, best, validation)),
        plausible=tuple(plant_in_units(p, samples) for p in plausible),
        unstable=unstable_plant(samples, best),
        provisional=is_provisional(samples, best),
    )


def _choose(record: Record, samples: Samples, ranked: Ranking) -> Choice:
    if record.open_loop:
        return of_open_test(samples, ranked)
    if record.added is not None:
        return of_closed_test(samples, ranked)
    leader = ranked[0][1]
    if leader.squared_error < _HOPELESS * samples.y.size and not moved_by_hand(record.mv):
        check_causality(record, leader.plant)
    if sign := controller_sign(record):
        return of_recording_in_auto(samples, ranked, sign)
    return of_recording(samples, ranked)
