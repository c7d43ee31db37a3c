"""A loop's status, ready for JSON."""

import math
from typing import TYPE_CHECKING, Any

from deadtime.loop.autotune import DEFAULT_TIMEOUT_SCANS, Autotune, TuneState
from deadtime.loop.regulator import can_control
from deadtime.loop.settings import LoopSettings

if TYPE_CHECKING:
    from deadtime.loop.core import LoopCore


def describe(loop: "LoopCore") -> dict[str, Any]:
    settings = loop.settings
    tuning = loop.tuning if can_control(loop.tuning) else None
    return {
        "mode": loop.mode.value,
        "target_mode": loop.target_mode.value,
        "pv": _number(loop.pv),
        "setpoint": _number(loop.setpoint),
        "mv": _number(loop.mv),
        "disturbance": _number(loop.disturbance),
        "prediction": _number(loop.prediction),
        "alarms": list(loop.alarms.active),
        "alarm_details": dict(loop.alarms.active),
        "warnings": list(tuning.warnings) if tuning else [],
        "model": tuning.model.as_table() if tuning and tuning.model else None,
        "controller": _copy(tuning.resolved) if tuning else None,
        "margins": tuning.margins.model_dump(mode="json") if tuning and tuning.margins else None,
        "autotune": _autotune(loop.autotune, settings),
        "description": settings.description,
        "unit": settings.unit,
        "mv_unit": settings.mv_label,
        "scan": settings.scan,
        "pv_range": list(settings.pv_range),
        "mv_range": list(settings.mv_range),
        "setpoint_range": list(settings.setpoint_limits),
        "setpoint_source": "plc" if loop.plc_setpoint else "operator",
    }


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
        "progress": progress,
        "limits": {
            "amplitude": limits.amplitude,
            "max_deviation": limits.max_deviation,
            "timeout": limits.timeout or DEFAULT_TIMEOUT_SCANS * settings.scan,
        },
        **(autotune.proposal.summary() if autotune.proposal else {}),
    }


def _number(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _copy(table: dict[str, Any]) -> dict[str, Any]:
    return {key: dict(value) if isinstance(value, dict) else value for key, value in table.items()}
