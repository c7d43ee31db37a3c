"""The `plant-emulator` command."""

import asyncio
import json
import logging
import math
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from deadtime.errors import UserError

if TYPE_CHECKING:
    from plant_emulator.emulator import Emulator
    from plant_emulator.plc import Write

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)


@app.command()
def run(
    config: Annotated[Path, typer.Argument(help="The plants and servers, in TOML.")],
    tags: Annotated[
        bool, typer.Option("--tags", help="List every tag's address and exit.")
    ] = False,
    log_writes: Annotated[
        bool, typer.Option("--log-writes", help="Print each write received, as a line of JSON.")
    ] = False,
    name: Annotated[
        str | None,
        typer.Option(
            "--get",
            metavar="PLANT.TAG",
            help="Print a tag of the emulator that already runs with this config, and exit.",
        ),
    ] = None,
    assignment: Annotated[
        str | None,
        typer.Option(
            "--set",
            metavar="PLANT.TAG=VALUE",
            help="Set a tag of the emulator that already runs with this config, and exit.",
        ),
    ] = None,
) -> None:
    """Serve simulated plants over OPC UA and Modbus, until Ctrl-C."""
    from deadtime.schema import parse
    from deadtime.tomlfile import read_toml
    from plant_emulator.emulator import Emulator
    from plant_emulator.settings import EmulatorSettings

    # Both libraries log each refusal that the emulator makes on purpose.
    for library in ("asyncua", "pymodbus"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
    if assignment is not None or name is not None:
        from plant_emulator.panel import Panel

        panel = Panel(parse(EmulatorSettings, read_toml(config)))
        if assignment is not None:
            panel.set(assignment)
        if name is not None:
            print(f"{panel.get(name):g}")
        return
    emulator = Emulator(config)
    if tags:
        _print_tags(emulator)
        return
    if log_writes:
        emulator.plc.on_write = _print_write
    asyncio.run(_serve(emulator))


async def _serve(emulator: "Emulator") -> None:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        with suppress(NotImplementedError):  # Windows, where Ctrl-C cancels the task instead
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with emulator:
        plants = ", ".join(emulator.plc.stations)
        for protocol in emulator.protocols:
            print(f"serving {plants} on {emulator.url(protocol)}", file=sys.stderr, flush=True)
        await emulator.serve_until(stop)


def _print_tags(emulator: "Emulator") -> None:
    for protocol in emulator.protocols:
        print(f"# {emulator.url(protocol)}")
        for point in emulator.plc.points:
            tag = emulator.address(protocol, point.tag.role, point.plant)
            print(f"{point.plant or '':<12} {point.tag.role:<16} = {_as_toml(tag)}")
        print()


def _as_toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_as_toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)


def _print_write(write: "Write") -> None:
    value = write.value if math.isfinite(write.value) else str(write.value)
    print(json.dumps(write._asdict() | {"time": round(write.time, 6), "value": value}), flush=True)


def main() -> None:
    try:
        app()
    except UserError as error:
        sys.exit(f"error: {error}")
