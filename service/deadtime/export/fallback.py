"""The best PI and PID for a tuning's model, in the forms and units that PLCs ask for.

Both have the least IAE after a load step, with Ms held to the loop's `max_sensitivity`. They are
designed for the loop's scan, and nothing limits their noise sensitivity or set-point overshoot.
"""

import math
from collections.abc import Iterator
from typing import Any

from deadtime.control.pid import DERIVATIVE_FILTER, Gains
from deadtime.export.subject import Subject
from deadtime.export.words import figure
from deadtime.loop.settings import LoopSettings
from deadtime.tuning.best_pid import best_pid, margins_of
from deadtime.tuning.findings import WORST_MS_IF_UNSTABLE, known_models
from deadtime.tuning.margins import LoopGain, pid_feedback
from deadtime.tuning.settings import RobustSettings

Json = dict[str, Any]

# Above this gain, in per cent per per cent, a good transmitter's noise of 0.1 % of its span moves
# the MV by 2 % of its range, which an ordinary valve follows.
_NOISY_GAIN = 20.0


def fallback_pid(subject: Subject) -> Json:
    """`kp`, `ti` and `td` are the PID's, as structure `pid` takes them.

    The search is too slow for the daemon's event loop. Raises UserError.
    """
    settings, tuning, models = subject.settings, subject.tuning, subject.models()
    robust = tuning.settings if isinstance(tuning.settings, RobustSettings) else RobustSettings()
    limit = robust.preset.max_sensitivity
    found = {
        name: best_pid(models, tuning.scan, limit, derivative=name == "pid")
        for name in ("pi", "pid")
    }
    forms = {}
    for name, gains in found.items():
        margins = max((margins_of(gains, m, tuning.scan) for m in models), key=lambda m: m.ms or 0)
        forms[name] = _forms(gains, settings) | {"margins": margins.model_dump(mode="json")}
    pid = found["pid"]
    return {
        "kp": pid.kp,
        "ti": pid.ti,
        "td": pid.td,
        "loop": subject.name,
        "source": subject.source,
        "max_sensitivity": limit,
        "action": "reverse" if pid.kp > 0 else "direct",
        "units": {"pv": settings.unit, "mv": settings.mv_label, "time": "s"},
        "pv_range": settings.pv_range,
        "mv_range": settings.mv_range,
        **forms,
        "rows": list(zip(_labels(settings), *map(_cells, forms.values()), strict=True)),
        "notes": [*_conventions(subject, pid, limit), *_cautions(subject, found, forms)],
    }


def _forms(gains: Gains, settings: LoopSettings) -> Json:
    """Times are in seconds. Gains in per cent of span have no sign: the action stands for it."""
    kp, ti, td = gains.kp, gains.ti or math.inf, gains.td
    (pv_low, pv_high), (mv_low, mv_high) = settings.pv_range, settings.mv_range
    gain = abs(kp) * (pv_high - pv_low) / (mv_high - mv_low)
    return {
        "standard": {"kp": kp, "ti": ti, "td": td},
        "parallel": {"kp": kp, "ki": kp / ti, "kd": kp * td or 0.0},
        "percent_of_span": {
            "kp": gain,
            "ki": gain / ti,
            "kd": gain * td,
            "proportional_band": 100 / gain,
        },
        "derivative_filter": DERIVATIVE_FILTER * td,
    }


def _labels(settings: LoopSettings) -> list[str]:
    pv, mv = settings.unit or "PV unit", settings.mv_label or "MV unit"
    return [
        f"Gain Kp, {mv} per {pv}",
        "Standard form: integral time Ti, s",
        "Standard form: derivative time Td, s",
        f"Parallel form: Ki, {mv} per {pv} per s",
        f"Parallel form: Kd, {mv} s per {pv}",
        "Per cent of span: gain Kp",
        "Per cent of span: Ki, per s",
        "Per cent of span: Kd, s",
        "Proportional band, %",
        "Derivative filter time, s",
        "Sensitivity peak Ms",
    ]


def _cells(form: Json) -> list[str]:
    standard, parallel, percent = form["standard"], form["parallel"], form["percent_of_span"]
    values = [*standard.values(), parallel["ki"], parallel["kd"], *percent.values()]
    values.append(form["derivative_filter"])
    return [*(figure(value, digits=4) for value in values), f"{form['margins']['ms']:.2f}"]


def _conventions(subject: Subject, pid: Gains, limit: float) -> Iterator[str]:
    settings, tuning = subject.settings, subject.tuning
    where = "every point of the schedule" if tuning.schedule else "the model"
    yield (
        f"These have the least IAE after a load step, with Ms at most {limit:g} on {where} and a "
        f"scan of {tuning.scan:g} s."
    )
    yield (
        "Standard form: MV = Kp (e + (1/Ti) integral of e + Td de/dt). Parallel form: MV = Kp e + "
        "Ki integral of e + Kd de/dt. The error e is set point minus PV. The derivative acts on "
        f"the PV alone, through a first-order filter of Td/{1 / DERIVATIVE_FILTER:g}."
    )
    if pid.kp > 0:
        yield "The action is reverse: the MV falls when the PV rises."
    else:
        yield (
            "The action is direct: the MV rises when the PV rises. If the PLC has a setting for "
            "the action, enter the gains without their minus sign."
        )
    spans = (
        f"{figure(low, digits=7)} to {figure(high, unit, 7)}"
        for (low, high), unit in (
            (settings.pv_range, settings.unit),
            (settings.mv_range, settings.mv_label),
        )
    )
    yield "Per cent of span refers to a PV of {} and an MV of {}.".format(*spans)


def _cautions(subject: Subject, found: dict[str, Gains], forms: Json) -> Iterator[str]:
    tuning = subject.tuning
    if flow := tuning.nominal_flow or subject.settings.nominal_flow:
        yield f"The dead time holds at a flow of {flow:.4g}. At a lower flow, reduce the gain."
    unstable = [each.unstable for _, each in known_models(tuning) if each.unstable]
    for name, gains in found.items():
        peak = forms[name]["percent_of_span"]["kp"]
        peak *= 1 + gains.td / (DERIVATIVE_FILTER * gains.td + tuning.scan)
        if peak > _NOISY_GAIN and (name == "pi" or gains.td):
            yield (
                f"The {name.upper()} moves the MV by {figure(peak, '%', 2)} for a sudden change of "
                "1 % in the PV, so noise can wear the valve."
            )
        if lowest := forms[name]["margins"]["gain_factors"][0]:
            yield (
                f"The {name.upper()} is unstable below {figure(100 * lowest, '%', 2)} of its gain, "
                "so it can oscillate after the MV has been at a limit."
            )
        loops = (LoopGain(pid_feedback(gains, tuning.scan), plant) for plant in unstable)
        if any((loop.margins().ms or math.inf) > WORST_MS_IF_UNSTABLE for loop in loops):
            yield f"Do not use the {name.upper()}: it would not hold this unstable process safely."
    if unstable:
        yield "The test found that the process may be unstable, so do not lower these gains."
