"""What the demo does to each loop, as an operator would, and what it says of it."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from deadtime.cli import wording
from deadtime.cli.wording import Json, in_mv_units, in_pv_units, quantity, say
from deadtime.daemon.service import Daemon
from deadtime.errors import UserError
from deadtime.loop.commands import AcceptProposal, Command, SelectMode, SetSetpoint, StartTest
from plant_emulator.emulator import Emulator
from plant_emulator.plc import Protocol

_POLL = 0.2
_REPORT_EVERY = 10.0
_PATIENCE = 240.0
# In dead times: about as much of the past as goes into a fit.
_REST = 4
_PROTOCOLS = {"opcua": "OPC UA", "modbus": "Modbus"}


@dataclass(frozen=True)
class DemoLoop:
    """One loop of the demo. `plant` is the emulator's table, and `truth` says it in words."""

    loop: str
    protocol: Protocol
    plant: dict[str, Any]
    settings: dict[str, Any]
    truth: str
    setpoint: float
    load: float
    later_flow: float | None = None
    """At the end the flow falls to this, and the loop learns its new dead time."""


async def tell(daemon: Daemon, emulator: Emulator, parts: Sequence[DemoLoop]) -> None:
    url = daemon.config.service.url
    say(f"Watch it at {url}/ (metrics at {url}/metrics).\n")
    began = asyncio.get_running_loop().time()
    done = await asyncio.gather(*(_Story(daemon, emulator, part, began).run() for part in parts))
    if all(done):
        say("\nBoth loops are tuned, on their set points, and have rejected a load.")
        say("One has also learnt that its process has changed, with no test.")
    say(f"Still serving at {url}/ . Try the faceplate or `deadtime status`; Ctrl-C stops it.")


class _Story:
    def __init__(self, daemon: Daemon, emulator: Emulator, part: DemoLoop, began: float) -> None:
        self._daemon = daemon
        self._emulator = emulator
        self._part = part
        self._began = began

    async def run(self) -> bool:
        try:
            await self._connect()
            await self._tune()
            await self._step_setpoint()
            await self._reject_load()
            if self._part.later_flow:
                await self._learn(self._part.later_flow)
        except UserError as error:
            self._say(f"the demo leaves this loop to you: {error}")
            return False
        return True

    async def _connect(self) -> None:
        status = await self._until(lambda status: status["mode"] == "manual")
        self._say(
            f"{status['description']}, over {_PROTOCOLS[self._part.protocol]}: "
            f"PV {in_pv_units(status, 'pv')}, MV {in_mv_units(status, 'mv')}, no model yet"
        )

    async def _tune(self) -> None:
        self._say("starting a relay test")
        await self._command(StartTest())
        status = await self._until(lambda status: status["autotune"]["state"] != "running")
        if status["autotune"]["state"] != "ready":
            raise UserError(status["autotune"]["reason"] or "its proposal has been answered")
        self._say(f"found  {wording.model(status['autotune']['model'])}")
        self._say(f"truth  {self._part.truth}")
        self._say(f"accepting: {wording.margins(status['autotune']['margins'])}")
        await self._command(AcceptProposal())

    async def _step_setpoint(self) -> None:
        await self._command(SelectMode("auto"))
        await self._command(SetSetpoint(self._part.setpoint))
        self._say(f"auto, set point to {in_pv_units(self._status(), 'setpoint')}")
        status = await self._until(_settled, lasting=self._part.plant["delay"])
        self._say(f"settled at {in_pv_units(status, 'pv')}")

    async def _reject_load(self) -> None:
        load = self._part.load
        self._say(f"adding a load of {quantity(load, '%')} to the valve, unknown to the controller")
        self._emulator[self._part.loop]["step_load"] = load
        await self._until(lambda status: not _settled(status))
        status = await self._until(_settled, lasting=self._part.plant["delay"])
        self._say(
            f"back at {in_pv_units(status, 'pv')}; "
            f"it estimates the load at {in_mv_units(status, 'disturbance')}"
        )

    async def _learn(self, flow: float) -> None:
        plant = self._part.plant
        self._emulator[self._part.loop]["flow"] = flow
        self._say(
            f"the belt slows, unknown to the controller: the dead time is now "
            f"{quantity(plant['delay'] / flow, 's')}"
        )
        # Learning needs a move that begins from a steady state.
        await self._until(
            lambda status: _settled(status) and status["adaptation"]["state"] == "watching",
            lasting=_REST * plant["delay"],
        )
        applied = self._status()["adaptation"]["outcomes"]["applied"]
        await self._command(SetSetpoint(plant["pv"]))
        self._say(f"an ordinary set-point change, to {in_pv_units(self._status(), 'setpoint')}")
        status = await self._until(lambda now: now["adaptation"]["outcomes"]["applied"] > applied)
        self._say(f"learnt {wording.model(status['model'])}")

    async def _until(self, reached: Callable[[Json], bool], lasting: float = 0.0) -> Json:
        asked = reported = since = self._now()
        while (now := self._now()) - asked < _PATIENCE:
            status = self._status()
            if not reached(status):
                since = now
            elif now - since >= lasting:
                return status
            if now - reported >= _REPORT_EVERY and (progress := status["autotune"]["progress"]):
                reported = now
                self._say(f"  {wording.progress(progress)}")
            await asyncio.sleep(_POLL)
        raise UserError(f"it waited {_PATIENCE:g} s for this step")

    async def _command(self, command: Command) -> None:
        await self._daemon.submit(self._part.loop, command, "demo")

    def _status(self) -> Json:
        return self._daemon.loops[self._part.loop].status()

    def _now(self) -> float:
        return asyncio.get_running_loop().time() - self._began

    def _say(self, text: str) -> None:
        say(f"{self._now():4.0f} s  {self._part.loop}  {text}")


def _settled(status: Json) -> bool:
    low, high = status["pv_range"]
    error = abs(status["pv"] - status["setpoint"]) if status["pv"] is not None else high - low
    return bool(error < 0.002 * (high - low))
