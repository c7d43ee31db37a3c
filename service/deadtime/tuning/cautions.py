"""Warnings about settings that work on their model, but may not work on the real process."""

from deadtime.tuning.resolved import ResolvedPid, ResolvedSmithEstimator
from deadtime.tuning.result import Margins, Tuning

FRAGILE_MS = 2.5
"""A robust loop has an Ms from 1.2 to 2. Above this value, small model errors cause oscillation."""
FRAGILE_DELAY_MARGIN = 0.4
"""As a fraction of the dead time. A predictor can have a low Ms and still a small delay margin."""


def warnings_for(tuning: Tuning, margins: Margins | None) -> tuple[str, ...]:
    """For a published structure, with its margins on its own model."""
    found = []
    if tuning.model and margins and (faults := _fragile(margins, tuning.model.dead_time)):
        found.append(
            f"the controller is fragile: {' and '.join(faults)}; slow it down, or try it with"
            " `deadtime simulate` on a process that differs from the model"
        )
    table = tuning.controller
    if isinstance(table, ResolvedSmithEstimator) and table.estimator.kind == "sine":
        found.append(
            "the sine estimator leaves an offset on a constant load; to reject both, use"
            " structure 'robust' with reject_period"
        )
    if isinstance(table, ResolvedPid) and table.ti is None:
        found.append("the PID has no integral action, so a load leaves an offset; give ti")
    return tuple(found)


def _fragile(margins: Margins, dead_time: float) -> list[str]:
    faults = []
    if margins.ms is not None and margins.ms > FRAGILE_MS:
        faults.append(f"Ms is {margins.ms:.3g} (above {FRAGILE_MS:g})")
    limits = {"longer": margins.delay_rise, "shorter": margins.delay_fall}
    near = [
        f"{seconds:.3g} s {way}"
        for way, seconds in limits.items()
        if seconds is not None and seconds < FRAGILE_DELAY_MARGIN * dead_time
    ]
    if near:
        faults.append(f"it goes unstable if the dead time is {' or '.join(near)}")
    return faults
