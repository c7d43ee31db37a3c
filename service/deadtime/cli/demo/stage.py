"""The demo's processes, and a daemon wired to them through real OPC UA and Modbus servers."""

import asyncio
import json
import signal
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from deadtime.cli.demo.story import DemoLoop, tell
from deadtime.cli.run import serve
from deadtime.config.load import load_config
from deadtime.config.service import ServiceSettings
from deadtime.config.tables import Config
from deadtime.daemon.service import Daemon
from deadtime.schema import parse
from plant_emulator.emulator import Emulator

# Both processes run some thirty times faster than real ones would, to make a short demo.
_LOOPS = (
    DemoLoop(
        loop="TIC101",
        protocol="opcua",
        plant={"num": [1.2], "den": [0.3, 1.3, 1], "delay": 3, "pv": 80, "mv": 45, "noise": 0.05},
        settings={
            "description": "Dryer outlet temperature",
            "unit": "°C",
            "pv_range": [0, 200],
            "alarms.pv_high": 120,
        },
        truth="gain 1.2, time constants 1 s and 0.3 s, dead time 3 s",
        setpoint=90,
        load=-6,
        later_flow=0.75,
    ),
    DemoLoop(
        loop="LIC201",
        protocol="modbus",
        plant={"num": [0.12], "den": [0.5, 1, 0], "delay": 2, "pv": 50, "mv": 40, "noise": 0.02},
        settings={
            "description": "Surge tank level",
            "unit": "%",
            "pv_range": [0, 100],
            "alarms.pv_low": 15,
            "alarms.pv_high": 85,
        },
        truth="gain 0.12 per s, integrating, time constant 0.5 s, dead time 2 s",
        setpoint=55,
        load=5,
    ),
)


async def run_demo(listen: str) -> None:
    parse(ServiceSettings, {"listen": listen})
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    plants = {part.loop: {**part.plant, "pv_range": part.settings["pv_range"]} for part in _LOOPS}
    any_port = {"listen": "127.0.0.1:0"}
    stories: list[asyncio.Task[None]] = []
    async with Emulator({"opcua": any_port, "modbus": any_port, "plants": plants}) as emulator:

        def begin(daemon: Daemon) -> None:
            stories.append(asyncio.create_task(tell(daemon, emulator, _LOOPS)))

        with TemporaryDirectory(prefix="deadtime-demo-") as folder:
            config = _config(Path(folder, "demo.toml"), listen, emulator)
            try:
                await serve(config, stop, started=begin)
            finally:
                for story in stories:
                    story.cancel()


def _config(path: Path, listen: str, emulator: Emulator) -> Config:
    tables: dict[str, dict[str, Any]] = {"service": {"listen": listen}}
    for part in _LOOPS:
        tables[f"devices.{part.protocol}"] = {
            "url": emulator.url(part.protocol),
            "timeout": 3.0,
            "heartbeat": emulator.address(part.protocol, "heartbeat"),
        }
        tables[f"loops.{part.loop}"] = {
            "device": part.protocol,
            "scan": 0.1,
            **part.settings,
            "adapt": "apply" if part.later_flow else "off",
            **{tag: emulator.address(part.protocol, tag, part.loop) for tag in ("pv", "mv")},
            "autotune.amplitude": 10,
            "autotune.max_deviation": 30,
        }
    text = "".join(
        f"[{name}]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())
        for name, table in tables.items()
    )
    path.write_text(text, encoding="utf-8")
    return load_config(path)
