"""The servers of one run, started when first needed, and the daemon's config for them."""

import os
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from benchmarks.scan import addresses
from benchmarks.scan.addresses import LEVEL, MAX_MODBUS_LOOPS, MV_REGISTER, array_name, node_name
from tests.peers.libmodbus import LibModbus
from tests.peers.node_opcua import NodeOpcua, node
from tests.support import ROOT, free_port

LAYOUTS = {"modbus": "Modbus", "arrays": "OPC UA arrays", "nodes": "OPC UA nodes"}
LOOPS = {"modbus": (1000, 5000), "arrays": (1000, 5000), "nodes": (200, 500)}
"""How many loops one core must scan every 100 ms, and how many it should."""

# A relay test lasts much longer than its fit, so it takes several to have a fit every few seconds.
TUNED_LOOPS = [f"tuned{k}" for k in range(4)]


@dataclass(frozen=True)
class Setup:
    layout: str = "modbus"
    loops: int = 1000
    scan: float = 0.1
    dead_time: float = 10.0
    """Of the first model. Each further one has a tenth more."""
    models: int = 10
    background: bool = True
    """With scrapes, ten faceplates, fits and a dead device."""

    @property
    def names(self):
        return [f"L{k}" for k in range(self.loops)]


class Site(ExitStack):
    """What is measured gets the first core, its children too. All else gets the other cores."""

    def __init__(self, pinned):
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        first, *others = sorted(os.sched_getaffinity(0))
        self.core = first if pinned and others else None
        if self.core is not None:
            os.sched_setaffinity(0, others)

    def spawn(self, module, *arguments, measured=True, **options):
        command = [sys.executable, "-m", module, *map(str, arguments)]
        if measured and self.core is not None:
            command = ["taskset", "--cpu-list", str(self.core), *command]
        environment = {k: v for k, v in os.environ.items() if not k.startswith("DEADTIME_")}
        process = self.enter_context(
            subprocess.Popen(command, cwd=ROOT, env=environment, **options)
        )
        self.callback(process.kill)
        return process

    def fresh_url(self, setup):
        """The server for this setup, with every MV put back."""
        if setup.layout == "modbus":
            self._modbus.set(f"holding:{MV_REGISTER}", [LEVEL] * MAX_MODBUS_LOOPS)
            return self._modbus.url
        self._opcua.set(_opcua_values("MV"))
        # No more than are read: the server answers nobody while it moves them.
        nodes = [node_name("PV", k) for k in range(setup.loops)]
        self._opcua.move(nodes if setup.layout == "nodes" else [array_name("PV", setup.loops)])
        return self._opcua.url

    def write_config(self, setup):
        """Gives the file, in a folder with no state yet, and the port that it listens on."""
        port = free_port()
        tables = [
            f'[service]\nlisten = "127.0.0.1:{port}"',
            f'[devices.plc]\nurl = "{self.fresh_url(setup)}"\n'
            f'heartbeat = "{addresses.heartbeat(setup.layout)}"',
        ]
        for k, name in enumerate(setup.names):
            pv, mv = (addresses.tag(setup.layout, role, k, setup.loops) for role in ("PV", "MV"))
            dead_time = setup.dead_time * (1 + k % setup.models / 10)
            tables.append(
                _loop(name, "plc", setup.scan, pv, mv)
                + f"model = {{ gain = 2, time_constants = [{setup.dead_time / 2}], "
                f"dead_time = {dead_time} }}"
            )
        if setup.background:
            tables += self._background_tables()
        path = Path(tempfile.mkdtemp(dir=self.folder), "deadtime.toml")
        path.write_text("\n".join(tables))
        return path, port

    def _background_tables(self):
        yield f'[devices.dead]\nurl = "modbus-tcp://127.0.0.1:{self._silent_port}"'
        yield _loop("dead", "dead", 0.1, '"holding:0"', '"holding:2"')
        yield f'[devices.emulator]\nurl = "modbus-tcp://127.0.0.1:{self._emulator_port}"'
        for k, name in enumerate(TUNED_LOOPS, 1):
            tags = f'"holding:{100 * k}"', f'"holding:{100 * k + 2}"'
            yield _loop(name, "emulator", 0.1, *tags)
            yield "autotune = { amplitude = 10, max_deviation = 40 }"

    @cached_property
    def _modbus(self):
        return self.enter_context(LibModbus(moving=(0, MAX_MODBUS_LOOPS)))

    @cached_property
    def _opcua(self):
        values = _opcua_values("PV") | _opcua_values("MV")
        nodes = {name: node(value) for name, value in values.items()}
        return self.enter_context(NodeOpcua(nodes | {"Heartbeat": node(0, "Int32")}))

    @cached_property
    def _silent_port(self):
        """A device that never answers costs more than one that refuses at once."""
        return self.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]

    @cached_property
    def _emulator_port(self):
        port, path = free_port(), self.folder / "plants.toml"
        plants = [
            f"[plants.{name}]\nnum = [1.5]\nden = [0.6, 1]\ndelay = {0.4 + 0.15 * k}\n"
            f"pv = 50\nmv = 50\nnoise = 0.05\nseed = {k}"
            for k, name in enumerate(TUNED_LOOPS)
        ]
        path.write_text("\n".join([f'modbus.listen = "127.0.0.1:{port}"', *plants]))
        self.spawn("plant_emulator", path, measured=False, stderr=subprocess.DEVNULL)
        return port


def _opcua_values(role):
    values = {node_name(role, k): LEVEL for k in range(max(LOOPS["nodes"]))}
    return values | {array_name(role, loops): [LEVEL] * loops for loops in LOOPS["arrays"]}


def _loop(name, device, scan, pv, mv):
    return (
        f'[loops.{name}]\ndevice = "{device}"\nscan = {scan}\npv = {pv}\nmv = {mv}\n'
        "pv_range = [0, 100]\n"
    )
