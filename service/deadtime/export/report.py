"""One printable page about a tuning: its test, fit, model, responses and margins."""

import importlib.metadata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from deadtime.control.model import Model
from deadtime.errors import TuningError
from deadtime.export.fallback import fallback_pid
from deadtime.export.plot import plot
from deadtime.export.replay import replayed
from deadtime.export.stored import AuditedCommand, StoredTest, stored_test
from deadtime.export.subject import Subject, local_time
from deadtime.export.words import figure
from deadtime.simulation.prediction import Prediction, curves, predict, step_sizes
from deadtime.tuning.schedule import model_of

Json = dict[str, Any]
Rows = Iterable[Sequence[str]]

# In pixels, on a page that is 700 wide.
_TEST_PV, _TEST_MV, _RESPONSE = (700, 125), (700, 75), (345, 92)
# Users' texts are cut to so many characters, so that the report stays on its page.
_LONGEST_UNIT, _LONGEST_TEXT = 16, 200
_IN_SECONDS = {"ti", "td", "lead", "lag", "response_time", "reject_period"}
# The page may be opened from a disk, where no server says what it may load.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"


def report(subject: Subject) -> Json:
    """The page is under `html`. It is too slow for the daemon's event loop. Raises UserError."""
    model, tuning, settings = subject.require_model(), subject.point, subject.settings
    units = _cut(settings.unit, _LONGEST_UNIT), _cut(settings.mv_label, _LONGEST_UNIT)
    prediction = predict(settings, model, tuning, tuning)
    sizes = step_sizes(settings, tuning)
    test = stored_test(subject.state_dir, subject.name, None if subject.proposal else model)
    about = filter(None, [_cut(settings.description), f"Scan {tuning.scan:g} s"])
    warnings = [
        *(subject.proposal.warnings if subject.proposal else ()),
        *prediction.figures["warnings"],
    ]
    body = [
        f"<h1>Tuning report: {escape(subject.name)}</h1>",
        _paragraph(f"{'. '.join(about)}. Tuning: {_cut(subject.source)}."),
        "<h2>Test and fit</h2>",
        *_test(subject, model, test, units),
        '<div class="columns">',
        _table(["Model", ""], _model_rows(model, *units)),
        _table(["Controller", ""], _controller_rows(tuning.resolved)),
        _table(["Margins on the model", ""], _margin_rows(prediction.figures)),
        "</div>",
        *_schedule(subject, model),
        *(_paragraph(f"Warning: {text}.") for text in warnings),
        "<h2>Predicted responses, without limits on the MV</h2>",
        *_responses(prediction, sizes, tuning.scan, units),
        "<h2>Fallback controller for the PLC</h2>",
        *_fallback(subject, units),
        f"<footer>deadtime {importlib.metadata.version('deadtime')}</footer>",
    ]
    style = Path(__file__).with_name("report.css").read_text("utf-8")
    head = (
        f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=740">'
        f"<title>Tuning report: {escape(subject.name)}</title><style>{style}</style>"
    )
    lines = ['<!doctype html><html lang="en">', f"<head>{head}</head><body>", *body]
    return {"html": "\n".join([*lines, "</body></html>\n"])}


def _test(
    subject: Subject, model: Model, test: StoredTest, units: tuple[str, str]
) -> Iterator[str]:
    facts = [*_who_and_when(test, units)]
    if subject.proposal:
        time, pv, mv, fit = (
            np.array(subject.proposal.test[key], float) for key in ("time", "pv", "mv", "fit")
        )
    elif test.record is not None:
        time, pv, mv = test.record.T
        fit = replayed(model, time, pv, mv)
    else:
        facts.append(
            "The test's record is no longer stored, or cannot be read."
            if test.acceptance or subject.point.findings
            else "No stored relay test gave this model."
        )
        yield _paragraph(" ".join(facts + _fit_facts(subject)))
        return
    error = figure(float(np.sqrt(np.nanmean((pv - fit) ** 2))), units[0], 2)
    facts += [*_fit_facts(subject), f"The curve below has an RMS error of {error}."]
    yield _paragraph(" ".join(facts))
    title = f"{_titled('PV', units[0])}: recorded (grey), and the model's response (black)"
    yield plot(title, time, {"recorded": pv, "line": fit}, _TEST_PV)
    yield plot(_titled("MV", units[1]), time, {"line": mv}, _TEST_MV, stepped=True)


def _who_and_when(test: StoredTest, units: tuple[str, str]) -> Iterator[str]:
    def by(act: AuditedCommand) -> str:
        return f"by {_cut(act.who)} on {local_time(act.time)}"

    if start := test.start:
        limits = start.new
        kind = "closed" if limits.get("closed_loop") else "open"
        yield (
            f"Relay test with the loop {kind}, started "
            f"{by(start)}. Its limits were {figure(limits.get('amplitude'), units[1])} for the MV "
            f"and {figure(limits.get('max_deviation'), units[0])} for the PV."
        )
    if test.acceptance:
        yield f"Its model was accepted {by(test.acceptance)}."


def _fit_facts(subject: Subject) -> list[str]:
    found = subject.point.findings
    if found is None:
        return []
    return [
        f"The fit explained {figure(100 * found.r_squared, '%', 4)} of the PV's variance. The gain "
        f"is uncertain by {figure(100 * found.gain_error, '%', 2)} and the dead time by "
        f"{figure(found.dead_time_error, 's', 2)}.",
        *["The process may be unstable."] * bool(found.unstable),
    ]


def _model_rows(model: Model, unit: str, mv_unit: str) -> Rows:
    per = f"{unit or 'PV unit'}{'/s' * model.integrating} per {mv_unit or 'MV unit'}"
    yield "Process", "Integrating" if model.integrating else "Self-regulating"
    yield "Gain", figure(model.gain, per, 4)
    yield "Dead time", figure(model.dead_time, "s", 4)
    yield "Time constants", ", ".join(figure(t, "s", 4) for t in model.time_constants) or "None"
    if model.damping:
        yield "Damping", figure(model.damping)
    if model.lead:
        yield "Lead", figure(model.lead, "s", 4)


def _controller_rows(table: Json, prefix: str = "") -> Rows:
    for key, value in table.items():
        label = f"{prefix}{key}".replace("_", " ").capitalize()
        if isinstance(value, dict):
            yield from _controller_rows(value, f"{key} ")
        elif isinstance(value, str):
            yield label, value
        elif value is not False:
            yield label, "Yes" if value is True else figure(value, "s" * (key in _IN_SECONDS), 4)


def _margin_rows(figures: Json) -> Rows:
    def limit(value: float | None, unit: str = "") -> str:
        return "No limit" if value is None else figure(value, unit)

    margins = figures["margins"]
    yield "Sensitivity peak Ms", figure(margins["ms"])
    yield "Gain margin", limit(margins["gain_factors"][1])
    yield "Delay margin, longer", limit(margins["delay_rise"], "s")
    yield "Delay margin, shorter", limit(margins["delay_fall"], "s")
    if unstable := figures.get("margins_if_unstable"):
        yield "Ms if unstable", figure(unstable["ms"]) if unstable["stable"] else "Control is lost"


def _schedule(subject: Subject, shown: Model) -> Iterator[str]:
    if schedule := subject.tuning.schedule:
        points = (
            f"{figure(point.at)}: {figure(model.gain)}, {figure(model.dead_time, 's')}"
            + " (shown here)" * (model == shown)
            for point in schedule.points
            if (model := model_of(point))
        )
        by = {"pv": "PV", "mv": "MV", "setpoint": "set point"}.get(schedule.by, "operating point")
        yield _paragraph(
            f"Gain and dead time are scheduled by the {by}. At {'; at '.join(points)}."
        )


def _responses(
    prediction: Prediction, sizes: Json, scan: float, units: tuple[str, str]
) -> Iterator[str]:
    (unit, mv_unit), figures = units, prediction.figures
    time, (drawn,) = curves([prediction], scan)
    steps = {
        "setpoint": f"a set-point step of {figure(sizes['setpoint_step'], unit)}",
        "load": f"a load step of {figure(sizes['load_step'], mv_unit)}",
    }
    yield '<div class="pairs">'
    for signal, own in (("pv", unit), ("mv", mv_unit)):
        for event, step in steps.items():
            title = f"{_titled(signal.upper(), own)} after {step}"
            yield plot(title, time, {"line": drawn[event][signal]}, _RESPONSE, stepped=True)
    yield "</div>"
    setpoint, load = figures["setpoint"], figures["load"]
    noise = "measured" if sizes["noise_measured"] else "assumed"
    yield _paragraph(
        f"Set point: settling time {figure(setpoint['settling_time'], 's')}, overshoot "
        f"{setpoint['overshoot_pct']:.1f} %, MV kick {figure(figures['kick'], mv_unit)}. Load: "
        f"settling time {figure(load['settling_time'], 's')}, largest error "
        f"{figure(load['peak_error'], unit)}. The {noise} PV noise of "
        f"{figure(sizes['pv_noise'], unit, 2)} makes the MV travel "
        f"{figure(60 * figures['noise_travel'], mv_unit, 2)} a minute."
    )


def _fallback(subject: Subject, units: tuple[str, str]) -> Iterator[str]:
    short = subject.settings.model_copy(update={"unit": units[0], "mv_unit": units[1]})
    try:
        found = fallback_pid(replace(subject, settings=short))
    except TuningError as error:
        yield _paragraph(f"None: {error}.")
        return
    yield f'<div class="pairs">{_table(["", "PI", "PID"], found["rows"])}'
    yield f"<div>{''.join(map(_paragraph, found['notes']))}</div></div>"


def _titled(signal: str, unit: str) -> str:
    return f"{signal} ({unit})" if unit else signal


def _cut(text: str, longest: int = _LONGEST_TEXT) -> str:
    return text if len(text) <= longest else f"{text[: longest - 1]}…"


def _paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _table(headings: Sequence[str], rows: Rows) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    return f"<table>{line('th', headings)}{''.join(line('td', row) for row in rows)}</table>"
