"""`deadtime tune`: a relay test from start to acceptance."""

import shlex
import sys
import time
from collections.abc import Iterator
from enum import StrEnum
from typing import Annotated

import typer

from deadtime.cli import wording
from deadtime.cli.client import DEFAULT_URL, Client, LoopName, NoAnswerError, Url, connect
from deadtime.cli.wording import Json, in_mv_units, in_pv_units, quantity, say
from deadtime.errors import UserError

_POLL_SECONDS = 0.25
# How long the daemon may be silent, as in a restart, before the command gives up.
_PATIENCE_SECONDS = 30
# The shell's exit status for Ctrl-C.
_INTERRUPTED = 130


class Speed(StrEnum):
    SLOW = "slow"
    NORMAL = "normal"
    FAST = "fast"


def tune(
    loop: LoopName,
    amplitude: Annotated[
        float | None, typer.Option(help="The furthest the MV may move. Default: the config's.")
    ] = None,
    max_deviation: Annotated[
        float | None, typer.Option(help="Abort if the PV goes further. Default: the config's.")
    ] = None,
    timeout: Annotated[
        float | None, typer.Option(help="Seconds to wait for the PV to respond to one move.")
    ] = None,
    closed_loop: Annotated[
        bool, typer.Option("--closed-loop", help="Test in auto, on top of the controller in use.")
    ] = False,
    speed: Annotated[
        Speed | None, typer.Option(help="Accept at this speed. Default: the loop's own.")
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Accept without asking.")] = False,
    review: Annotated[
        bool, typer.Option("--review", help="Start no test: take up the one running or finished.")
    ] = False,
    abort: Annotated[bool, typer.Option("--abort", help="End the running test.")] = False,
    discard: Annotated[bool, typer.Option("--discard", help="Forget the proposal.")] = False,
    url: Url = DEFAULT_URL,
) -> None:
    """Run a relay test, show the model and the proposal, and ask before accepting it."""
    given = {"amplitude": amplitude, "max_deviation": max_deviation, "timeout": timeout}
    limits = {key: value for key, value in given.items() if value is not None}
    if not all(0 < value < float("inf") for value in limits.values()):
        raise UserError("--amplitude, --max-deviation and --timeout take positive numbers")
    if closed_loop:
        limits["closed_loop"] = True
    if sum([bool(limits), review, abort, discard]) > 1 or ((yes or speed) and (abort or discard)):
        raise UserError("these options do not go together; see `deadtime tune --help`")
    with connect(url) as client:
        if abort:
            _abort(client, loop)
        elif discard:
            client.command("POST", loop, "autotune/discard")
            say(f"{loop}: discarded; the tuning is unchanged.")
        else:
            structure = speed and client.read(loop, "controller").get("structure")
            if structure not in (None, "robust"):
                raise UserError(f"--speed: structure {structure!r} has no speeds; leave it out")
            status = _run(client, loop, None if review else limits)
            _show(loop, status)
            _decide(client, loop, status, speed, yes)


def _run(client: Client, loop: str, limits: Json | None) -> Json:
    """Start a test unless `limits` is None, and give the status once it has ended."""
    status: Json = client.read(loop)
    ours = limits is not None and status["autotune"]["state"] != "running"
    try:
        if limits is not None:
            before, status = status, client.command("POST", loop, "autotune", limits)
            _announce(loop, before, {**status["autotune"]["limits"], **limits})
        return _follow(client, loop, status)
    except KeyboardInterrupt:
        say()
        if (ours or limits is None) and client.read(loop)["autotune"]["state"] == "running":
            _abort(client, loop)
        raise typer.Exit(_INTERRUPTED) from None


def _announce(loop: str, status: Json, limits: Json) -> None:
    centre = "the controller's output" if limits.get("closed_loop") else in_mv_units(status, "mv")
    say(
        f"{loop}: the MV will move up to {quantity(limits['amplitude'], status['mv_unit'])} either "
        f"way from {centre}.\nThe test stops if the PV goes "
        f"{quantity(limits['max_deviation'], status['unit'])} from {in_pv_units(status, 'pv')}. "
        "Ctrl-C aborts it."
    )


def _abort(client: Client, loop: str) -> None:
    after = client.command("DELETE", loop, "autotune")
    say(f"{loop}: aborted; the loop is in {after['mode']} with its tuning unchanged.")


def _follow(client: Client, loop: str, status: Json) -> Json:
    """One live line on a terminal; elsewhere, a line for each phase and switch."""
    from rich.live import Live
    from rich.text import Text

    stage = None
    polls = _polls(client, loop)
    with Live(Text(), transient=True, auto_refresh=False) as live:
        while status["autotune"]["state"] == "running":
            progress = status["autotune"]["progress"]
            values = f"PV {in_pv_units(status, 'pv')}  MV {in_mv_units(status, 'mv')}"
            line = f"{wording.progress(progress)}  {values}"
            if live.console.is_interactive:
                live.update(Text(wording.printable(line)), refresh=True)
            elif stage != (stage := (progress["phase"], progress.get("switches"))):
                say(line)
            status = next(polls)
    return status


def _polls(client: Client, loop: str) -> Iterator[Json]:
    heard = time.monotonic()
    while True:
        time.sleep(_POLL_SECONDS)
        try:
            yield client.read(loop)
            heard = time.monotonic()
        except NoAnswerError as error:
            if time.monotonic() - heard > _PATIENCE_SECONDS:
                raise UserError(
                    f"{error}\nThe test may still be running: "
                    f"`deadtime tune {shlex.quote(loop)} --review` takes it up again."
                ) from None


def _show(loop: str, status: Json) -> None:
    test, command = status["autotune"], f"deadtime tune {shlex.quote(loop)}"
    if test["state"] == "failed":
        raise UserError(f"the test of {loop} failed: {test['reason']}")
    if test["state"] != "ready":
        raise UserError(f"{loop} has no test running and no proposal; start one with `{command}`")
    if status["controller"]:
        say("\nIn use")
        rows = wording.tuning_rows(status)
        if test["present_margins"]:
            rows.append(("on new model", wording.margins(test["present_margins"])))
        wording.table([("", *row) for row in rows])
    say("\nProposed")
    rows = wording.tuning_rows(test) + _fit_rows(test, status["unit"]) + _valve_rows(test, status)
    wording.table([("", *row) for row in rows])
    say()


def _decide(client: Client, loop: str, status: Json, speed: str | None, yes: bool) -> None:
    test, command = status["autotune"], f"deadtime tune {shlex.quote(loop)}"
    if not client.get("/service")["you"].get("may_tune", True):
        waits = (
            "only an engineer may accept it, so the proposal waits. An engineer can accept it in "
            f"the faceplate, or run `{command} --review` with their token in DEADTIME_TOKEN."
        )
        if yes:
            raise UserError(f"not accepted: {waits}")
        say(f"Not accepted: {waits}")
        return
    if not yes:
        offered = _compare_speeds(client, loop, status) if "speed" in test["controller"] else []
        if offered:
            chosen = speed or test["controller"]["speed"]
            say(f"Answer y to accept at speed {chosen}, or one of: {', '.join(offered)}.")
        answer = _answer("Put the proposed tuning in use? [y/N] ")
        if answer not in ("y", "yes", *offered):
            say(f"Not accepted. The proposal waits: `{command} --review` or `{command} --discard`.")
            return
        speed = answer if answer in offered else speed
    if client.read(loop)["autotune"]["model"] != test["model"]:
        raise UserError(f"someone else has acted on that proposal; look with `{command} --review`")
    after = client.command("POST", loop, "autotune/accept", {"id": test.get("id"), "speed": speed})
    say(f"{loop}: accepted{f' at speed {speed}' if speed else ''}; the loop is in {after['mode']}.")


def _compare_speeds(client: Client, loop: str, status: Json) -> list[str]:
    """Print them side by side, and give those that can be chosen."""
    try:
        found = client.calculated(loop, "speeds", of="proposal")
    except UserError as error:
        say(f"The speeds cannot be compared: {error}")
        return []
    options = {speed: found["options"][speed] for speed in Speed}
    usable = {speed: option for speed, option in options.items() if not option["refused"]}
    unit, mv_unit = status["unit"], status["mv_unit"]
    step, load = quantity(found["setpoint_step"], unit), quantity(found["load_step"], mv_unit)
    labels = (
        *("", f"set-point step of {step}: settling time", "  MV kick"),
        *(f"load step of {load}: settling time", "  largest error"),
        *("MV travel from noise, a minute", "Ms"),
    )
    columns = [
        (
            speed,
            quantity(option["setpoint"]["settling_time"], "s"),
            quantity(option["kick"], mv_unit),
            quantity(option["load"]["settling_time"], "s"),
            quantity(option["load"]["peak_error"], unit),
            quantity(60 * option["noise_travel"], mv_unit),
            f"{option['margins']['ms']:.2f}",
        )
        for speed, option in usable.items()
    ]
    wording.table(list(zip(labels, *columns, strict=True)))
    for note in (
        *filter(None, (option["refused"] for option in options.values())),
        *found["notes"],
    ):
        say(f"note: {note}")
    say()
    return list(usable)


def _fit_rows(test: Json, unit: str) -> list[tuple[str, str]]:
    quality, uncertainty = test["quality"], test["uncertainty"]
    gain, dead_time = uncertainty["gain"], uncertainty["dead_time"]
    error = quantity(quality["rms_error"], unit)
    lags = f", time constants {uncertainty['lags']:.1%}" if test["model"]["time_constants"] else ""
    return [
        ("fit", f"explains {quality['r_squared']:.2%} of the PV's variance, RMS error {error}"),
        ("uncertainty", f"gain {gain:.1%}, dead time {dead_time:.2g} s{lags}"),
    ]


def _valve_rows(test: Json, status: Json) -> list[tuple[str, str]]:
    if not (expected := test.get("expected")):
        return []

    def row(name: str, effect: str, cause: str, size: str) -> tuple[str, str]:
        move = quantity(expected[effect], status["mv_unit"])
        return name, f"{move} for {cause} {quantity(expected[size], status['unit'])}"

    rows = [
        row("MV noise", "mv_noise", "the PV's noise of", "pv_noise"),
        row("MV kick", "kick", "a set-point step of", "setpoint_step"),
    ]
    # A smaller step is lost in the noise, and is often just the last bit of a float.
    if expected["sensor_step"] > expected["pv_noise"]:
        rows.append(row("", "sensor_step_kick", "a sensor step of", "sensor_step"))
    return rows


def _answer(question: str) -> str:
    print(question, end="", flush=True)
    answer = sys.stdin.readline()
    if not sys.stdin.isatty():
        say()
    return answer.strip().lower()
