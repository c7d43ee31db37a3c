"""`--get` and `--set`, against a running emulator."""

import asyncio

import pytest

from deadtime.schema import parse
from plant_emulator.emulator import Emulator
from plant_emulator.panel import Panel
from plant_emulator.settings import EmulatorSettings
from tests.emulator.rig import config, port


@pytest.mark.parametrize("layout", [{}, {"type": "float64", "byte_order": "DCBA"}])
async def test_the_panel_reads_and_sets_values_and_bits(layout):
    async with Emulator(config(modbus=layout), real_time=False) as emulator:
        listen = {"listen": f"127.0.0.1:{port(emulator, 'modbus')}"}
        panel = Panel(parse(EmulatorSettings, config(modbus=layout | listen)))

        def press():
            before = panel.get("A.pv"), panel.get("A.frozen")
            panel.set("A.step_load=2.5")
            panel.set("A.frozen=1")
            return *before, panel.get("A.step_load"), panel.get("A.frozen")

        assert await asyncio.to_thread(press) == (20, 0, 2.5, 1)
