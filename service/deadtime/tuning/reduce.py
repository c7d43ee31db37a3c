"""Reduces a model to the simpler classes that the published rules were written for."""

from deadtime.control.model import Model, Transfer

# With a dead time below one scan, a rule is given this many scans instead, or the lags divided by
# the second number if that is longer. No rule is given less than the third number of scans.
_SCANS_WITHOUT_DELAY, _LAGS_OVER_DELAY, _FEWEST_SCANS = 4, 10, 2


def lag_sum(model: Model) -> float:
    """The mean delay that the lags cause, in seconds: their sum, times the damping if any."""
    return sum(model.time_constants) * (model.damping or 1.0)


def tuning_delay(delay: float, model: Model, scan: float) -> float:
    """The dead time in seconds that sets a rule's speed. With 0, a rule's gain is infinite."""
    if delay < scan:
        return max(_SCANS_WITHOUT_DELAY * scan, lag_sum(model) / _LAGS_OVER_DELAY)
    return max(delay, _FEWEST_SCANS * scan)


def as_integrator(model: Model) -> Transfer:
    """An integrating model as K exp(-Ls) / s, with its lags and its zero counted in L."""
    delay = model.dead_time + max(lag_sum(model) - model.lead, 0.0)
    return Transfer((model.gain,), (1.0, 0.0), delay)


def for_simc(model: Model, scan: float) -> Model:
    """At most second order and with no zero, by the reductions of Skogestad (2003)."""
    gain, damping = model.gain, model.damping if model.damping != 1 else None
    lags = sorted(model.time_constants, reverse=True)
    delay = model.dead_time + max(-model.lead, 0.0)
    if model.integrating and damping:
        delay, lags, damping = delay + lag_sum(model), [], None
    elif model.integrating and len(lags) == 2:
        delay, lags = delay + lags[1] / 2, [lags[0] + lags[1] / 2]
    delay = tuning_delay(delay, model, scan)
    if model.lead > 0:
        lead = model.lead
        neighbour = 0.0
        if lags and not damping:
            neighbour = min(lags, key=lambda lag: max(lag / lead, lead / lag))
            lags.remove(neighbour)
        if lead >= neighbour:
            gain *= max(lead / max(neighbour, delay), 1.0)
        else:
            kept = max(min(neighbour, 5 * delay), lead)
            gain *= kept / neighbour
            lags += [kept - lead] if kept > lead else []
    return Model(
        gain=gain,
        time_constants=tuple(lags),
        dead_time=delay,
        integrating=model.integrating,
        damping=damping,
    )
