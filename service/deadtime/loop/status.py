"""What is shown of a loop: a snapshot of its numbers, and its whole status ready for JSON."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from deadtime.loop.autotune import Autotune, TuneState
from deadtime.loop.change_status import describe_adaptation, describe_points, describe_schedule
from deadtime.loop.core import LoopCore
from deadtime.loop.modes import Mode
from deadtime.loop.monitors.watch import Performance
from deadtime.loop.proposal import Proposal, margins_table
from deadtime.loop.regulator import Handover
from deadtime.loop.settings import LoopSettings
from deadtime.loop.specification import can_control
from deadtime.tuning.result import Tuning
from deadtime.tuning.schedule import model_in, tuning_in

# The numbers that stand for modes and autotune states in the status tags and the metrics.
MODE_NUMBERS = {"manual": 0, "auto": 1, "autotune": 2, "track": 3, "hold": 4}
TUNE_NUMBERS = {"idle": 0, "running": 1, "ready": 2, "failed": 3}


class Values(NamedTuple):
    """The prediction is in PV units and the disturbance in MV units. NaN is bad or unknown."""

    pv: float
    setpoint: float
    mv: float
    prediction: float
    disturbance: float


class Snapshot(NamedTuple):
    """A loop at one moment. Nothing in it changes, or leads back to the loop."""

    settings: LoopSettings
    tuning: Tuning | None
    mode: Mode
    values: Values
    alarms: tuple[str, ...]
    shelved: tuple[str, ...]
    autotune: TuneState
    autotune_outcomes: Mapping[str, int]
    performance: Performance
    learning_outcomes: Mapping[str, int]


def values_of(loop: LoopCore) -> Values:
    pv = loop.inputs.pv.value
    prediction, disturbance = loop.regulator.estimates()
    prediction = prediction if pv == pv else pv
    return Values(pv, loop.setpoint.value, loop.output.mv, prediction, disturbance)


def snapshot_of(loop: LoopCore) -> Snapshot:
    return Snapshot(
        loop.settings,
        _tuning_here(loop),
        loop.state.mode,
        values_of(loop),
        tuple(map(str, loop.alarms.active)),
        loop.alarms.shelved() if loop.alarms.annunciator.entries else (),
        loop.autotune.state,
        dict(loop.autotune.outcomes),
        loop.monitors.performance(),
        dict(loop.learner.outcomes) if loop.learner else {},
    )


def _tuning_here(loop: LoopCore) -> Tuning | None:
    """The tuning to show. For a schedule: the nearest design, with the interpolated model."""
    tuning, at = loop.tuning, loop.regulator.position
    if tuning is None or tuning.schedule is None:
        return tuning
    return tuning_in(tuning, at).model_copy(update={"model": model_in(tuning, at)})


def status_of(loop: LoopCore) -> dict[str, Any]:
    settings = loop.settings
    tuning = _tuning_here(loop) if can_control(loop.tuning) else None
    alarms = {alarm.value: text for alarm, text in loop.alarms.active.items()}
    return {
        "mode": loop.state.mode.value,
        "target_mode": loop.state.target.value,
        **{name: json_number(value) for name, value in values_of(loop)._asdict().items()},
        "working_setpoint": json_number(_working_setpoint(loop)),
        "pv_hold": _pv_hold(loop),
        "alarms": list(alarms),
        "alarm_details": alarms,
        "latched_alarms": [alarm.value for alarm in loop.alarms.latched()],
        "alarm_list": loop.alarms.listed(),
        "alarm_limits": settings.alarms.limits(),
        "marks": marks_of(loop),
        "warnings": [*tuning.warnings, *_schedule_warnings(loop)] if tuning else [],
        **(describe_tuning(tuning) if tuning else {"model": None, "controller": None}),
        "margins": describe_margins(tuning),
        "autotune": _autotune(loop.autotune, settings),
        "schedule": describe_schedule(loop),
        "adaptation": describe_adaptation(loop),
        "description": settings.description,
        "unit": settings.unit,
        "mv_unit": settings.mv_label,
        "scan": settings.scan,
        "pv_range": list(settings.pv_range),
        "mv_range": list(settings.mv_range),
        "setpoint_range": list(settings.setpoint_limits),
        "setpoint_rate": settings.setpoint_rate,
        "setpoint_source": _setpoint_source(loop),
        "driven_by": loop.signals.driven_by,
        "output_to": loop.signals.output_to,
    }


def marks_of(loop: LoopCore) -> list[str]:
    """Conditions that the faceplate marks, but that are not alarms."""
    pv, mv = loop.inputs.pv.value, loop.output.mv
    (pv_low, pv_high), (mv_low, mv_high) = loop.settings.pv_range, loop.settings.mv_range
    found = {
        "pv_below_range": pv < pv_low,
        "pv_above_range": pv > pv_high,
        "mv_at_low_limit": mv <= mv_low,
        "mv_at_high_limit": mv >= mv_high,
    }
    return [mark for mark, holds in found.items() if holds]


def _schedule_warnings(loop: LoopCore) -> list[str]:
    schedule = loop.tuning.schedule if loop.tuning else None
    return [
        f"the schedule changes too steeply after {rung.at:g} to be sure of stability; "
        "use a slower speed, or keep the loop away from there"
        for rung in (schedule.rungs if schedule else ())
        if rung.margins and not rung.margins.stable
    ]


def _setpoint_source(loop: LoopCore) -> str:
    if loop.signals.driven_by:
        return "cascade"
    return "plc" if "setpoint" in loop.signals.tags else "operator"


def describe_tuning(tuning: Tuning) -> dict[str, Any]:
    table = tuning.resolved or tuning.settings.model_dump(mode="json", exclude_none=True)
    return {
        "model": tuning.model.as_table() if tuning.model else None,
        "controller": {k: dict(v) if isinstance(v, dict) else v for k, v in table.items()},
        **({"points": describe_points(tuning.schedule)} if tuning.schedule else {}),
    }


def describe_margins(tuning: Tuning | None) -> dict[str, Any] | None:
    return margins_table(tuning.margins) if tuning else None


def json_number(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _working_setpoint(loop: LoopCore) -> float:
    """The ramped set point. Outside auto it is the PV, from which a ramp would begin."""
    setpoint = loop.setpoint
    waits = loop.state.target is not Mode.AUTO or loop.regulator.handover is Handover.FROM_MANUAL
    if loop.settings.setpoint_rate and (waits or math.isnan(setpoint.working)):
        return loop.inputs.pv.value
    return setpoint.working


def _pv_hold(loop: LoopCore) -> dict[str, float | None] | None:
    hold = loop.regulator.hold
    if not hold.recognised:
        return None
    period = hold.scans * loop.settings.scan if hold.scans > 1 else None
    return {"period": period, "dead_band": hold.dead_band or None}


def _proposal(proposal: Proposal, settings: LoopSettings) -> dict[str, Any]:
    summary, duty = proposal.summary(), proposal.valve_duty
    warnings = [*summary["warnings"], *duty.warnings(settings, proposal.tuning)]
    return {**summary, "warnings": warnings, "expected": duty.figures(settings)}


def _autotune(autotune: Autotune, settings: LoopSettings) -> dict[str, Any]:
    running = autotune.state is TuneState.RUNNING
    limits = autotune.limits if running else settings.autotune
    progress = None
    if autotune.test:
        progress = autotune.test.progress()
    elif running:
        elapsed = autotune.scans * settings.scan
        progress = {"phase": "fitting the model", "elapsed": elapsed, "fraction": 1.0}
    return {
        "state": autotune.state.value,
        "reason": str(autotune.error) if autotune.error else None,
        "code": autotune.error.code if autotune.error else None,
        "model": None,
        "closed_loop": autotune.closed_loop,
        "progress": progress,
        "limits": {
            "amplitude": limits.amplitude,
            "max_deviation": limits.max_deviation,
            "timeout": limits.timeout_at(settings.scan),
        },
        **(_proposal(autotune.proposal, settings) if autotune.proposal else {}),
    }
