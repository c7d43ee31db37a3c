"""The main job over real sockets: connect, tune, accept, control, and reject a load."""

import asyncio
import contextlib
import threading
import time

import pytest

from plant_emulator.process import Plant
from tests.peers.libmodbus import LibModbus
from tests.peers.node_opcua import NodeOpcua, node
from tests.system.rig import until

GAIN, LAG, DELAY, LOAD = 1.5, 0.6, 1.0, 4.0
PLANT = {"num": [GAIN], "den": [LAG, 1.0], "delay": DELAY, "pv": 50.0, "mv": 40.0, "noise": 0.02}
LOOP = {"scan": 0.05, "pv_range": [0, 100], "autotune": {"amplitude": 10, "max_deviation": 30}}


def is_right(model):
    found = model and (model["gain"], model["dead_time"] + sum(model["time_constants"]))
    return found == pytest.approx((GAIN, DELAY + LAG), rel=0.1)


async def missed_scans(daemon, device):
    return (await daemon.http.get("/api/v1/service")).json()["devices"][device]["missed"]


async def story(daemon, name, mv_writes, add_load, true_pv):
    await asyncio.sleep(0.3)
    status = await daemon.status(name)
    assert (status["mode"], status["mv"], status["model"]) == ("manual", 40.0, None)
    assert mv_writes() == 0

    # The plant follows the clock, so a test during which this machine stalled proves nothing.
    for _ in range(4):
        missed = await missed_scans(daemon, name)
        await daemon.send("POST", name, "autotune")
        status = await daemon.wait_for(name, lambda s: s["autotune"]["state"] != "running", 240)
        if is_right(status["autotune"]["model"]) or await missed_scans(daemon, name) == missed:
            break
        await daemon.send("POST", name, "autotune/discard")
        await until(lambda: abs(true_pv() - 50) < 0.02)
        await asyncio.sleep(DELAY + 4 * LAG)
    assert is_right(status["autotune"]["model"]), status["autotune"]
    assert (status["mode"], status["mv"], status["model"]) == ("manual", 40.0, None)
    assert is_right((await daemon.send("POST", name, "autotune/accept"))["model"])

    async def settles_with(load):
        calm_since = time.monotonic()

        def calm(status):
            nonlocal calm_since
            if abs(true_pv() - 58) > 0.2 or abs(status["disturbance"] - load) > 0.15 * LOAD:
                calm_since = time.monotonic()
            return time.monotonic() - calm_since > DELAY

        await daemon.wait_for(name, calm)

    await daemon.auto(name, 58)
    await settles_with(0)
    add_load(LOAD)
    await settles_with(LOAD)
    status = await daemon.status(name)
    assert status["mode"] == "auto"
    assert status["mv"] == pytest.approx(40 + 8 / GAIN - LOAD, abs=0.3)


async def test_over_both_protocols_against_the_emulator(site):
    stories = {}
    for protocol in ("opcua", "modbus"):
        plc = await site.emulate(protocol, [protocol], heartbeat=True, **PLANT)
        site.devices[protocol] = site.devices.pop("plc")
        wired = {role: site.loops[protocol][role] for role in ("pv", "mv")}
        site.loops[protocol] = LOOP | wired | {"device": protocol}
        stories[protocol] = (
            lambda plc=plc, name=protocol: len(plc.written("mv", name)),
            lambda load, plc=plc, name=protocol: plc[name].plant.add_load("step", load),
            lambda plc=plc, name=protocol: plc[name].plant.true_pv,
        )
    daemon = await site.process()
    await asyncio.gather(*(story(daemon, name, *probes) for name, probes in stories.items()))
    assert await daemon.end() == 0
    assert [line for line in daemon.log() if line["level"] == "error"] == []


@contextlib.contextmanager
def plant_behind(get_mv, set_pv):
    """A plant that follows the clock, wired to another server's memory."""
    cycle = 0.01
    plant, stop = Plant(scan=cycle, **PLANT), threading.Event()

    def run():
        start, mv = time.monotonic(), plant.mv
        while not stop.wait(cycle):
            while plant.time < time.monotonic() - start:
                plant.step(mv)
            set_pv(plant.pv)
            mv = get_mv()

    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield plant
    finally:
        stop.set()
        thread.join()


@pytest.mark.slow
async def test_against_node_opcua_and_libmodbus(site):
    enter = site.stack.enter_context
    ua = enter(NodeOpcua({"PV": node(50.0), "MV": node(40.0), "HB": node(0, "UInt16")}))
    modbus = enter(LibModbus())
    modbus.set("holding:0", [50.0, 40.0])
    site.devices["ua"] = {"url": ua.url, "heartbeat": ua.address("HB"), "timeout": 10}
    site.devices["modbus"] = {"url": modbus.url, "timeout": 10}
    site.loops["ua"] = LOOP | {"device": "ua", "pv": ua.address("PV"), "mv": ua.address("MV")}
    site.loops["modbus"] = LOOP | {"device": "modbus", "pv": "holding:0", "mv": "holding:2"}
    behind_ua = enter(plant_behind(lambda: ua.get("MV"), lambda pv: ua.set({"PV": pv})))
    behind_modbus = enter(
        plant_behind(lambda: modbus.get("holding:2"), lambda pv: modbus.set("holding:0", pv))
    )
    daemon = await site.process()

    def told(name, mv_writes, plant):
        return story(
            daemon,
            name,
            mv_writes,
            lambda load: plant.add_load("step", load),
            lambda: plant.true_pv,
        )

    await asyncio.gather(
        told("ua", lambda: ua.counts("MV")["writes"], behind_ua),
        told("modbus", lambda: modbus.counts()["writes"], behind_modbus),
    )
    assert ua.counts("HB")["writes"] > 100
    assert await daemon.end() == 0
