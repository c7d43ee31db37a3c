"""What a fit tells its user: the model in their units, its uncertainty, and warnings."""

import math

import numpy as np

from deadtime.control.model import Floats, Model, Transfer
from deadtime.identification.fit.choose import Choice
from deadtime.identification.fit.forms import Fault
from deadtime.identification.fit.reduce import phase_crossover
from deadtime.identification.fit.samples import Samples
from deadtime.identification.fit.solve import Candidate
from deadtime.identification.fit.validation import Validation
from deadtime.identification.record import Record

# The stated error of the response is for these shares of the ultimate frequency, where margins lie.
_MARGIN_BAND = np.geomspace(0.25, 0.8, 10)
# Shares of the PV's motion: a sinusoid too faint to mention, and a misfit that is worth a warning.
_FAINT_SINE, _ROUGH = 0.05, 0.1


def operating_point_of(
    record: Record, samples: Samples, best: Candidate, fitted: Floats
) -> tuple[float, float]:
    if record.added is not None:
        # A controller held the process steady there.
        return float(fitted[record.lead_in].mean()), samples.mv_zero
    form = best.form
    offset, *others = best.gains[1 + form.zero :].tolist()
    if not form.integrating:
        return samples.pv_zero + samples.pv_unit * offset, samples.mv_zero
    imbalance = others[0] / float(best.gains[0]) if form.drift else 0.0
    return float(fitted[0]), samples.mv_zero - samples.mv_unit * imbalance


def uncertainty_of(
    samples: Samples, plant: Transfer, higher_gain: Transfer, model: Model, choice: Choice
) -> dict[str, float]:
    """About two standard errors. `gain`, `lags` and `response` are relative; `dead_time` is s."""
    validation = choice.validation

    def scatter(values: list[float], rivals: list[float]) -> float:
        return max([2 * math.hypot(*values), *map(abs, rivals)])

    def inverse_gain(other: Transfer) -> float:
        return other.den[-1 - model.integrating] / other.num[-1]

    def lags(other: Transfer) -> float:
        den = other.den[: len(other.den) - model.integrating]
        return den[-2] / den[-1] if len(den) > 1 and den[-1] else 0.0

    alike = [other for other in validation.rivals if (other.den[-1] == 0) == model.integrating]
    gain, lag, delay = (
        scatter(
            *([of(other) - of(plant) for other in group] for group in (validation.spread, alike))
        )
        for of in (inverse_gain, lags, lambda other: other.delay)
    )
    omega = phase_crossover(plant) * _MARGIN_BAND
    reduction = float(np.abs(model.transfer().at(omega) / higher_gain.at(omega) - 1).max())
    return {
        "gain": math.hypot(gain / inverse_gain(plant), choice.bias),
        "lags": math.hypot(lag / lags(plant), choice.bias) if model.time_constants else 0.0,
        "dead_time": delay * samples.period,
        "response": min(
            math.hypot(validation.error(plant, omega, 1.0), reduction, validation.misfit), 1.0
        ),
    }


def warnings_of(samples: Samples, best: Candidate, validation: Validation) -> tuple[str, ...]:
    found = []
    faint = best.form.fault is Fault.SINE_LOAD and math.hypot(*best.gains[-2:]) < _FAINT_SINE
    if best.form.fault and not faint:
        found.append(_describe_fault(samples, best.form.fault, float(best.shape[-1])))
    if validation.misfit > _ROUGH:
        found.append("the fit is rough: the process was disturbed, or is not linear")
    return tuple(found)


def _describe_fault(samples: Samples, fault: Fault, amount: float) -> str:
    match fault:
        case Fault.INPUT_LOAD | Fault.OUTPUT_LOAD:
            when = amount * samples.period
            return f"the load seems to have changed after {when:.4g} s; the fit allows for it"
        case Fault.SINE_LOAD:
            period = math.tau * math.exp(-amount) * samples.period
            return f"a load seems to oscillate with a period of {period:.3g} s; see reject_period"
        case Fault.UNSTABLE_POLE:
            doubling = math.log(2) * math.exp(-amount) * samples.period
            return (
                f"the process may be unstable: without control an error would double every "
                f"{doubling:.2g} s. The model has an integrator in the place of that pole"
            )
        case Fault.BACKLASH:
            lost = amount * samples.mv_unit
            return f"the valve seems to lose {lost:.2g} of the MV to backlash; check it"
        case Fault.STICTION:
            band = amount * samples.mv_unit
            return f"the valve seems to stick until the MV has moved by {band:.2g}; check it"
        case Fault.DIRECTIONAL_LAG | Fault.DIRECTIONAL_LAGS | Fault.DIRECTIONAL_GAIN:
            how = "strongly" if fault is Fault.DIRECTIONAL_GAIN else "fast"
            return (
                f"the process responds {math.exp(abs(amount)):.1f} times as {how} in one direction "
                "as in the other; the model is nearer to the first, which is the safer error"
            )


def unstable_plant(samples: Samples, best: Candidate) -> Transfer | None:
    if best.form.fault is not Fault.UNSTABLE_POLE:
        return None
    plant = best.plant
    den = np.convolve(plant.den[:-1], [1.0, -math.exp(best.shape[-1])])
    return plant_in_units(Transfer(plant.num, tuple(den.tolist()), plant.delay), samples)


def model_in_units(model: Model, samples: Samples) -> Model:
    period = samples.period
    return Model(
        gain=model.gain * samples.pv_unit / samples.mv_unit / period**model.integrating,
        time_constants=tuple(lag * period for lag in model.time_constants),
        dead_time=model.dead_time * period,
        integrating=model.integrating,
        damping=model.damping,
        lead=model.lead * period,
    )


def plant_in_units(plant: Transfer, samples: Samples) -> Transfer:
    def in_seconds(coefficients: tuple[float, ...], factor: float) -> tuple[float, ...]:
        powers = np.arange(len(coefficients))[::-1]
        return tuple((factor * np.array(coefficients) * samples.period**powers).tolist())

    return Transfer(
        in_seconds(plant.num, samples.pv_unit / samples.mv_unit),
        in_seconds(plant.den, 1.0),
        plant.delay * samples.period,
    )
