"""`deadtime status`: what a running daemon's loops are doing, and what was done to them."""

import json
from collections.abc import Callable
from typing import Annotated, Any

import typer

from deadtime.cli import wording
from deadtime.cli.client import DEFAULT_URL, Url, connect
from deadtime.cli.wording import Json, in_mv_units, in_pv_units, quantity, say, table
from deadtime.errors import UserError


def status(
    loop: Annotated[str | None, typer.Argument(help="One loop in detail.")] = None,
    history: Annotated[bool, typer.Option("--history", help="The loop's tunings.")] = False,
    audit: Annotated[bool, typer.Option("--audit", help="The last 100 commands.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the API's answer.")] = False,
    url: Url = DEFAULT_URL,
) -> None:
    """Show the loops of a running daemon, alarms first."""
    if history and (audit or loop is None):
        raise UserError("--history needs a loop and no --audit: `deadtime status LOOP --history`")
    show: Callable[[Any], None]
    with connect(url) as client:
        if audit:
            answer, show = client.get("/audit", loop=loop or ""), _show_audit
        elif loop is None:
            answer, show = client.get("/loops"), _show_all
        elif history:
            answer, show = client.read(loop, "history"), _show_history
        else:
            answer, show = client.read(loop), _show_one
        if as_json:
            print(json.dumps(answer, indent=2))
            return
        show(answer)
        if not (audit or history):
            _show_troubles(client.get("/service"))


def _show_all(loops: Json) -> None:
    rows = [
        (
            name,
            loop["mode"],
            in_pv_units(loop, "pv"),
            in_pv_units(loop, "setpoint"),
            in_mv_units(loop, "mv"),
            loop["autotune"]["state"],
            ", ".join(loop["alarms"]),
        )
        for name, loop in sorted(loops.items(), key=lambda item: not item[1]["alarms"])
    ]
    table([("LOOP", "MODE", "PV", "SET POINT", "MV", "AUTOTUNE", "ALARMS"), *rows])


def _show_one(loop: Json) -> None:
    test = loop["autotune"]
    about_test = [
        test["state"],
        test["progress"] and wording.progress(test["progress"]),
        test["model"] and wording.model(test["model"]),
        test["reason"],
    ]
    returns = f", then {loop['target_mode']}" if loop["mode"] in ("hold", "autotune") else ""
    giver = "the PLC" if loop["setpoint_source"] == "plc" else loop.get("driven_by")
    source = f" (from {giver})" if giver else ""
    inner = f" (the set point of {loop['output_to']})" if loop.get("output_to") else ""
    table(
        [
            *([("description", loop["description"])] if loop["description"] else []),
            ("mode", loop["mode"] + returns),
            ("PV", in_pv_units(loop, "pv")),
            ("predicted PV", in_pv_units(loop, "prediction")),
            ("set point", in_pv_units(loop, "setpoint") + source),
            ("MV", in_mv_units(loop, "mv") + inner),
            ("estimated load", in_mv_units(loop, "disturbance")),
            *_shift_rows(loop),
            *wording.tuning_rows(loop),
            *wording.schedule_rows(loop.get("schedule")),
            *wording.adaptation_rows(loop.get("adaptation")),
            ("autotune", ", ".join(filter(None, about_test))),
            *(("ALARM", f"{code}: {text}") for code, text in loop["alarm_details"].items()),
        ]
    )


def _shift_rows(loop: Json) -> list[tuple[str, str]]:
    shift = loop.get("shift")
    if not shift or shift["auto"] is None:
        return []
    times = f"{shift['auto']:.0%} in auto, {shift['at_limit']:.0%} at a limit"
    rows = [("this shift", f"since {wording.local_time(shift['since'])}: {times}")]
    if shift["error"] is None:
        return rows
    error = f"{quantity(shift['error'], loop['unit'])} ({shift['error_share']:.2%} of the span)"
    strokes = quantity(shift["travel_per_hour"], "strokes an hour")
    oscillation = "none"
    if shift["oscillation"]:
        amplitude = quantity(shift["oscillation_amplitude"], loop["unit"])
        oscillation = f"{shift['oscillation']:.0%} of the time in auto, amplitude {amplitude}"
    return [
        *rows,
        ("  mean error", error),
        ("  valve travel", f"{quantity(shift['travel'], loop['mv_unit'])} ({strokes})"),
        ("  oscillation", oscillation),
    ]


def _show_troubles(service: Json) -> None:
    for code, text in service["alarms"].items():
        say(f"service alarm {code}: {text}")
    for name, device in service["devices"].items():
        if not device["up"]:
            say(f"device {name} is down: {device['last_error'] or 'connecting'}")


def _show_history(tunings: list[Json]) -> None:
    rows = [
        (
            f"{tuning['id']}{' (in use)' * tuning['in_use']}",
            wording.local_time(tuning["time"]),
            tuning["who"],
            tuning["source"],
            f"points at {wording.settings([point['at'] for point in tuning['points']])}"
            if tuning.get("points")
            else wording.model(tuning["model"]),
            wording.settings(tuning["controller"]),
        )
        for tuning in tunings
    ]
    table([("ID", "TIME", "WHO", "SOURCE", "MODEL", "CONTROLLER"), *rows])


def _show_audit(entries: list[Json]) -> None:
    rows = [
        (
            wording.local_time(entry["time"]),
            *(wording.settings(entry[key]) for key in ("who", "loop", "action")),
            wording.change(entry["old"], entry["new"]),
        )
        for entry in entries
    ]
    table([("TIME", "WHO", "LOOP", "ACTION", "CHANGE"), *rows])
