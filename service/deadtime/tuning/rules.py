"""The published tuning rules. Each fills in the values that its settings leave out.

Times are in seconds. `caution` is 1 for the rule as published, and a larger value slows the loop
down by about that factor. K is the model's gain and L its dead time. `docs/reference/structures.md`
has the formulas and the sources.
"""

import math

from deadtime.control.model import Model
from deadtime.errors import TuningError
from deadtime.tuning.reduce import as_integrator, for_simc, lag_sum, tuning_delay
from deadtime.tuning.settings import (
    EstimatorSettings,
    PidSettings,
    SmithEstimatorSettings,
    SmithPdSettings,
    SmithSettings,
)

# With no lag to cancel the rules ask for pure integral action, which kp and ti can only approach.
_SHORTEST_TI_IN_SCANS = 0.01


def _given(value: float | None, rule: float) -> float:
    return rule if value is None else value


def _cancelling(model: Model, scan: float) -> tuple[float, float]:
    """The ti and td whose zeros cancel the model's lags, whether real or complex."""
    lags = model.time_constants
    ti = max(lag_sum(model), _SHORTEST_TI_IN_SCANS * scan)
    return ti, lags[0] * lags[1] / ti if len(lags) == 2 else 0.0


def kaya(model: Model, settings: SmithSettings, scan: float, caution: float) -> SmithSettings:
    """Kaya (2004): the IMC controller for a closed-loop time constant of alpha L.

    The default alpha of 1 is his. We keep it for its robustness: with the exact dead time, it does
    not minimise the ISE as the paper says.
    """
    # A zero is not cancelled, so the loop gain levels off at lead / closed_loop_lag. Above a third,
    # the smallest error in the dead time makes the loop unstable.
    zero = abs(model.lead)
    delay = tuning_delay(model.dead_time + zero, model, scan)
    closed_loop_lag = _given(settings.alpha, caution) * delay + 2 * zero
    ti, td = _cancelling(model, scan)
    return SmithSettings(
        kp=_given(settings.kp, ti / (model.gain * closed_loop_lag)),
        ti=_given(settings.ti, ti),
        td=_given(settings.td, td),
        filter=settings.filter,
    )


def karan_dey(
    model: Model, settings: SmithPdSettings, scan: float, caution: float
) -> SmithPdSettings:
    """Karan and Dey (2019) for the disturbance rejection, and our own rule for the set point.

    Their set-point gains are fixed numbers with units, which do not scale with K and L. Our PI is
    critically damped, and a set-point weight of a half cancels one of its two poles. Their equation
    8 has no integrand; we integrate the set point minus the predicted PV.
    """
    delay = tuning_delay(as_integrator(model).delay, model, scan)
    kp = _given(settings.kp, 1 / (model.gain * delay * caution))
    return SmithPdSettings(
        kp=kp,
        ti=_given(settings.ti, 4 / (model.gain * kp)),
        setpoint_weight=_given(settings.setpoint_weight, 0.5),
        gamma=_given(settings.gamma, math.pi / 6 / (delay * model.gain * kp * caution)),
        td=_given(settings.td, delay / 4),
    )


def draganovic(
    model: Model, settings: SmithEstimatorSettings, scan: float, caution: float
) -> SmithEstimatorSettings:
    """Draganović, Stojić and Matijević (2001), cases 1 to 6."""
    delay = tuning_delay(as_integrator(model).delay, model, scan)
    given = settings.estimator
    values = {key: getattr(given, key) for key in given.values}
    if None in values.values():
        rule = _estimator_rule(given, delay)
        rule["gain"] /= model.gain * caution
        if "ti" in rule:
            rule["ti"] *= caution
        values = {key: _given(value, rule[key]) for key, value in values.items()}
    return SmithEstimatorSettings(
        response_time=_given(settings.response_time, delay * caution),
        estimator=EstimatorSettings(kind=given.kind, **values),
    )


def _estimator_rule(given: EstimatorSettings, delay: float) -> dict[str, float]:
    """The estimator's values for K = 1. Cases 3 to 6 put a triple pole at -`pole`.

    The kinds `p`, `pd` and `lead` are cases 1 to 3, `pi` is cases 4 and 5, and `sine` is case 6.
    """
    if given.kind == "p":
        return {"gain": 0.5 / delay}
    if given.kind == "pd":
        return {"gain": 0.9277 / delay, "lead": delay / 2}
    if given.kind == "lead":
        lag = _given(given.lag, 0.4 * delay)
        if given.time_constant is not None:
            lag = _lag_for(given.time_constant, delay)
        pole = 2 / delay * (math.cbrt(2 + delay / lag) - 1)
        gain = lag * delay * pole**3 / 2
        lead = (delay + 2 * lag - 3 * pole * lag * delay) / (gain * delay)
        return {"gain": gain, "lead": lead, "lag": lag}

    frequency = given.frequency or 0.0
    # The paper's 0.95 has an Ms of 5, and only a fast sine needs it.
    usual = 0.5 if given.kind == "pi" else 0.85 if frequency * delay < 0.3 else 0.95
    split = _given(given.pade_split, usual)
    ahead, behind = split * delay, (1 - split) * delay
    pole = (math.cbrt((1 + (ahead * frequency) ** 2) / (1 - split)) - 1) / ahead
    damping = (1 - 3 * behind * pole) / ahead
    if given.kind == "pi":
        return {"gain": damping, "ti": 3 / pole + ahead}
    gain = behind * pole**3 - frequency**2
    if gain <= 0 or damping <= 0:
        raise TuningError(
            "no_rule",
            f"the sine estimator's rule has no solution for {frequency:g} rad/s with a dead time"
            f" of {delay:g} s",
            "raise pade_split, lower frequency, or use structure 'robust' with reject_period",
        )
    return {"gain": gain, "lead": damping / gain, "frequency": frequency}


def _lag_for(time_constant: float, delay: float) -> float:
    excess = (delay / time_constant + 2) ** 3 - 16
    if excess <= 0:
        raise TuningError(
            "no_rule",
            f"the lead estimator cannot be as slow as a time_constant of {time_constant:g} s",
            f"keep it below {1.92 * delay:.4g} s, which is 1.92 dead times",
        )
    return 8 * delay / excess


def simc(model: Model, settings: PidSettings, scan: float, caution: float) -> PidSettings:
    """Skogestad (2003), with the closed-loop time constant equal to the dead time."""
    plant = for_simc(model, scan)
    # The closed-loop time constant plus the dead time.
    total_time = 2 * plant.dead_time * caution
    lags = [*sorted(plant.time_constants, reverse=True), 0.0, 0.0]
    if plant.damping is not None:
        ti, td = _cancelling(plant, scan)
        kp = ti / (plant.gain * total_time)
    else:
        if plant.integrating:
            kp, ti, td = 1 / (plant.gain * total_time), 4 * total_time, lags[0]
        else:
            lag = max(lags[0], _SHORTEST_TI_IN_SCANS * scan)
            kp, ti, td = lag / (plant.gain * total_time), min(lag, 4 * total_time), lags[1]
        # The rule is for the series form, and ours is the ideal one.
        kp, ti, td = kp * (1 + td / ti), ti + td, ti * td / (ti + td)
    return PidSettings(
        kp=_given(settings.kp, kp),
        ti=_given(settings.ti, ti),
        td=_given(settings.td, td),
        setpoint_weight=_given(settings.setpoint_weight, 1.0),
    )
