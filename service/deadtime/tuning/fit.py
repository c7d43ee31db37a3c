"""A model from a record of MV and PV, or the reason why the record cannot support one.

The exact response of each plausible form is fitted to the whole record, beside drift, motion
left over from before it, and a step load. The simplest that fits is judged, then reduced.
"""

import math
from dataclasses import dataclass

import numpy as np

from deadtime.control.model import Floats, Model, Transfer
from deadtime.tuning.fit_reduce import crossover, reduce
from deadtime.tuning.fit_samples import Samples, clean, condense
from deadtime.tuning.fit_search import search
from deadtime.tuning.fit_solve import Candidate, rank
from deadtime.tuning.fit_trust import Trust, judge
from deadtime.tuning.record import Record


@dataclass(frozen=True, eq=False)
class Fit:
    model: Model
    fitted: Floats
    """The fitted PV at each of the record's samples, with any drift and load."""
    origin: tuple[float, float]
    """A PV and an MV at which the plant would have rested when the record began."""
    quality: dict[str, float]
    uncertainty: dict[str, float]
    warnings: tuple[str, ...]
    plausible: tuple[Transfer, ...]
    """Plants that the record does not rule out, the likeliest first."""


def fit(record: Record, kaya_lags: int | None = None) -> Fit:
    """Raises TuningError. `kaya_lags` asks for at most that many real lags and no zero."""
    record = clean(record)
    samples = condense(record)
    ranked = rank(search(samples))
    trust = judge(samples, ranked)
    best = ranked[0][1]
    plant = best.form.transfer(best.shape, best.gains)
    model = reduce(plant, kaya_lags)

    curve = best.gains @ best.form.columns(best.shape, samples.u)
    times = np.arange(record.pv.size) * record.scan / samples.period
    fitted = samples.pv_zero + samples.pv_unit * np.interp(times, np.arange(curve.size), curve)
    return Fit(
        model=_model_in_units(model, samples),
        fitted=fitted,
        origin=_origin(samples, best, float(fitted[0])),
        quality={
            "r_squared": 1 - best.misfit / samples.y.size,
            "rms_error": math.sqrt(np.nanmean((record.pv - fitted) ** 2)),
            "misfit": trust.misfit,
        },
        uncertainty=_uncertainty(samples, plant, model, trust),
        warnings=_warnings(samples, best, trust),
        plausible=tuple(_plant_in_units(p, samples) for p in (plant, *trust.rivals[:3])),
    )


def _origin(samples: Samples, best: Candidate, first_pv: float) -> tuple[float, float]:
    form = best.form
    offset, *others = best.gains[1 + form.zero :].tolist()
    if not form.integrating:
        return samples.pv_zero + samples.pv_unit * offset, samples.mv_zero
    imbalance = others[0] / float(best.gains[0]) if form.drift else 0.0
    return first_pv, samples.mv_zero - samples.mv_unit * imbalance


def _uncertainty(samples: Samples, plant: Transfer, model: Model, trust: Trust) -> dict[str, float]:
    """About two standard errors. `gain`, `lags` and `response` are relative; `dead_time` is s."""

    def scatter(values: list[float], rivals: list[float]) -> float:
        return max([2 * math.hypot(*values), *map(abs, rivals)])

    def inverse_gain(other: Transfer) -> float:
        return other.den[-1 - model.integrating] / other.num[-1]

    def lags(other: Transfer) -> float:
        den = other.den[: len(other.den) - model.integrating]
        return den[-2] / den[-1] if len(den) > 1 and den[-1] else 0.0

    alike = [other for other in trust.rivals if (other.den[-1] == 0) == model.integrating]
    gain, lag, delay = (
        scatter(*([of(other) - of(plant) for other in group] for group in (trust.spread, alike)))
        for of in (inverse_gain, lags, lambda other: other.delay)
    )
    omega = crossover(plant) * np.geomspace(0.1, 0.8, 12)
    reduction = float(np.abs(model.transfer().at(omega) / plant.at(omega) - 1).max())
    return {
        "gain": gain / abs(inverse_gain(plant)),
        "lags": lag / lags(plant) if model.time_constants else 0.0,
        "dead_time": delay * samples.period,
        "response": min(math.hypot(trust.error(plant, omega), reduction, trust.misfit), 1.0),
    }


def _warnings(samples: Samples, best: Candidate, trust: Trust) -> tuple[str, ...]:
    found = []
    if best.form.load:
        found.append(
            f"the fit had to allow for a change of load about {best.shape[-1] * samples.period:.3g}"
            " s into the record; if there was none, the valve sticks or the plant is not linear"
        )
    if trust.misfit > 0.1:
        found.append(
            "the fit is rough: the plant was disturbed, or does not answer alike in both directions"
        )
    return tuple(found)


def _model_in_units(model: Model, samples: Samples) -> Model:
    period = samples.period
    return Model(
        gain=model.gain * samples.pv_unit / samples.mv_unit / period**model.integrating,
        time_constants=tuple(lag * period for lag in model.time_constants),
        dead_time=model.dead_time * period,
        integrating=model.integrating,
        damping=model.damping,
        lead=model.lead * period,
    )


def _plant_in_units(plant: Transfer, samples: Samples) -> Transfer:
    def in_seconds(coefficients: tuple[float, ...], factor: float) -> tuple[float, ...]:
        powers = np.arange(len(coefficients))[::-1]
        return tuple((factor * np.array(coefficients) * samples.period**powers).tolist())

    return Transfer(
        in_seconds(plant.num, samples.pv_unit / samples.mv_unit),
        in_seconds(plant.den, 1.0),
        plant.delay * samples.period,
    )
