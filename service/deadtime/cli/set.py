"""`deadtime set`: changes to a running loop."""

import enum
import json
import math
import tomllib
from typing import Annotated, Any

import typer

from deadtime.cli import wording
from deadtime.cli.client import DEFAULT_URL, LoopName, Url, connect
from deadtime.cli.wording import Json, in_mv_units, in_pv_units, say
from deadtime.config.edits import NotSetError, with_changes
from deadtime.errors import UserError


class WantedMode(enum.StrEnum):
    MANUAL = "manual"
    AUTO = "auto"


class Answer(enum.StrEnum):
    ACCEPT = "accept"
    DISMISS = "dismiss"


def set_(
    loop: LoopName,
    mode: Annotated[WantedMode | None, typer.Option(help="The mode.")] = None,
    setpoint: Annotated[float | None, typer.Option(help="The set point.")] = None,
    mv: Annotated[float | None, typer.Option(help="The output, in manual.")] = None,
    controller: Annotated[
        list[str] | None,
        typer.Option(
            "--controller",
            "-c",
            metavar="KEY=VALUE",
            help="A controller setting, such as response_time=60; the others are kept. "
            "KEY= leaves one to the tuning rule again. Can be repeated.",
        ),
    ] = None,
    rollback: Annotated[
        int | None, typer.Option(metavar="ID", help="A tuning from `status LOOP --history`.")
    ] = None,
    learnt: Annotated[
        Answer | None, typer.Option(help="What to do with the model that learning proposes.")
    ] = None,
    acknowledge: Annotated[
        bool, typer.Option("--acknowledge", help="Acknowledge its alarms.")
    ] = False,
    url: Url = DEFAULT_URL,
) -> None:
    """Change a running loop's mode, set point, output or controller settings."""
    has_number = any(value is not None for value in (setpoint, mv, rollback))
    if not (has_number or mode or controller or learnt or acknowledge):
        raise UserError("nothing to set; give --mode, --setpoint, --mv or --controller")
    if controller and rollback is not None:
        raise UserError("--controller and --rollback both choose the tuning; give one of them")
    if learnt is Answer.ACCEPT and (controller or rollback is not None):
        raise UserError("--learnt accept chooses the tuning too; give it by itself")
    with connect(url) as client:
        # Each option is a command of its own, so what can be seen to fail is refused first.
        _check(client.read(loop), mode, setpoint, mv)
        if learnt:
            _show_tuning(client.command("POST", loop, f"adaptation/{learnt}"))
        if controller:
            table = edited(client.read(loop, "controller"), controller)
            _show_tuning(client.command("PUT", loop, "controller", table))
        if rollback is not None:
            _show_tuning(client.command("POST", loop, "rollback", {"id": rollback}))
        if mode is WantedMode.MANUAL:
            _show_mode(loop, client.command("PUT", loop, "mode", {"mode": mode}))
        if mv is not None:
            after = client.command("PUT", loop, "mv", {"value": mv})
            say(f"{loop}: MV {in_mv_units({**after, 'mv': mv}, 'mv')}")
        if setpoint is not None:
            after = client.command("PUT", loop, "setpoint", {"value": setpoint})
            say(f"{loop}: set point {in_pv_units(after, 'setpoint')}")
        if mode is WantedMode.AUTO:
            _show_mode(loop, client.command("PUT", loop, "mode", {"mode": mode}))
        if acknowledge:
            after = client.command("POST", loop, "acknowledge")
            say(f"{loop}: alarms that stand: {', '.join(after['alarms']) or 'none'}")


def _check(status: Json, mode: WantedMode | None, setpoint: float | None, mv: float | None) -> None:
    for key, value in (("setpoint", setpoint), ("mv", mv)):
        low, high = status[f"{key}_range"]
        if value is not None and not low <= value <= high:
            raise UserError(f"--{key} {value:g} is out of range; give {low:g} to {high:g}")
    if setpoint is not None and status["setpoint_source"] == "plc":
        raise UserError("this loop's set point comes from the PLC; change it there")
    if setpoint is not None and (outer := status.get("driven_by")):
        raise UserError(f"this loop's set point is the output of the loop {outer}; change it there")
    if mv is not None and (mode or status["target_mode"]) != "manual":
        raise UserError("--mv is for a loop in manual; give --mode manual with it")


def edited(table: dict[str, Any], edits: list[str]) -> dict[str, Any]:
    """The controller table with `key=value` edits."""
    try:
        return with_changes(table, dict(map(_parse_edit, edits)))
    except NotSetError as error:
        given = wording.settings(error.table)
        raise UserError(
            f"--controller {error.key}=: that key is not set; those set are {given}"
        ) from None


def _parse_edit(edit: str) -> tuple[str, Any]:
    key, equals, text = (part.strip() for part in edit.partition("="))
    if not (key and equals):
        raise UserError(f"--controller {edit!r} is not KEY=VALUE; write it like response_time=60")
    if not text:
        return key, None
    try:
        # nan and inf have no JSON; as text they get the daemon's own refusal.
        return key, number if math.isfinite(number := float(text)) else text
    except ValueError:
        pass
    try:
        value = tomllib.loads(f"value = {text}")["value"]
        json.dumps(value, allow_nan=False)
    except (ValueError, TypeError):
        return key, text
    return key, value


def _show_mode(loop: str, status: Json) -> None:
    later = "" if status["mode"] == status["target_mode"] else f", then {status['target_mode']}"
    say(f"{loop}: mode {status['mode']}{later}")


def _show_tuning(status: Json) -> None:
    wording.table(wording.tuning_rows(status))
