"""Rule 8, from the PLC's side. The guard's races are in tests/daemon/test_guard.py."""

import asyncio
import signal

import pytest

from deadtime.errors import CommandError
from deadtime.loop.commands import (
    SelectMode,
    SetSetpoint,
)
from tests.system.rig import alarms, auto, mode, scans, until

pytestmark = pytest.mark.usefixtures("jobs")


async def second(site, **options):
    site.tables["service"]["state_dir"] = "other"
    return await site.daemon(name="other.toml", **options)


async def test_a_newcomer_writes_nothing_until_the_incumbent_is_gone(site):
    plc = await site.emulate("opcua", heartbeat=True, tags=["health"])
    incumbent = await site.daemon()
    await auto(incumbent)
    newcomer = await second(site, ready=False)
    await until(lambda: alarms(newcomer) == ["rival"])
    assert ("rival" in newcomer.alarms, newcomer.ready) == (True, False)
    with pytest.raises(CommandError, match="another daemon"):
        await newcomer.submit("A", SelectMode("manual"), "tester")
    await newcomer.stop()
    beats = plc.written("heartbeat")
    assert beats == [(beats[0] + k - 1) % 32767 + 1 for k in range(len(beats))]
    assert all(plc.written("health", "A"))
    assert (mode(incumbent), incumbent.alarms.get("rival")) == ("auto", None)

    standby = await second(site, ready=False)
    await until(lambda: alarms(standby) == ["rival"])
    await incumbent.stop()
    await until(lambda: standby.ready)
    assert (mode(standby), standby.alarms.get("rival")) == ("manual", None)


async def test_of_two_daemons_started_together_one_controls(site):
    await site.emulate(heartbeat=True)
    both = [await site.daemon(ready=False), await second(site, ready=False)]
    await until(lambda: sorted(alarms(daemon) for daemon in both) == [[], ["rival"]])
    assert sorted(daemon.loops["A"].has_scanned for daemon in both) == [False, True]


@pytest.mark.faults
async def test_a_rival_that_came_while_the_link_was_down_is_left_alone(site):
    plc = await site.emulate(heartbeat=True)
    proxy = await site.proxy(timeout=5)
    cut_off = await site.daemon()
    await auto(cut_off)
    proxy.spoil("dropped")
    site.devices["plc"]["url"] = plc.url("modbus")
    await second(site)
    plc.writes.clear()
    proxy.spoil(None)
    await until(lambda: alarms(cut_off) == ["rival"])
    assert plc.written("mv", "A") == []


async def test_a_jump_or_a_meddler_does_not_unseat_the_daemon_in_control(site):
    plc = await site.emulate(heartbeat=True)
    daemon = await site.daemon()
    await auto(daemon)
    group = daemon._scanner.group_of(daemon.loops["A"])
    for count, value in enumerate((40_000, 41_000, 42_000), 1):
        async with group._between_scans:
            plc.plc.heartbeats["modbus"] = value
        await scans(daemon, 2)
        assert ("rival" in daemon.alarms) == (count > 1)
    await until(lambda: mode(daemon) == "auto")


@pytest.mark.faults
async def test_a_daemon_that_was_frozen_does_not_fight_its_successor(site):
    plc = await site.emulate(heartbeat=True, tags=["health"])
    frozen = await site.process()
    await frozen.auto()
    await until(lambda: plc.written("mv", "A"))
    plc.plc.on_write = lambda write: (
        write.role == "heartbeat" and frozen.child.send_signal(signal.SIGSTOP)
    )
    await asyncio.sleep(0.3)
    plc.plc.on_write = None
    successor = await second(site)
    plc.writes.clear()
    frozen.child.send_signal(signal.SIGCONT)
    await frozen.wait_for("A", lambda status: "rival" in status["alarms"])
    assert await frozen.end() == 0
    assert plc.written("mv", "A") == []
    assert all(plc.written("health", "A"))
    assert "rival" not in successor.alarms


async def test_without_a_heartbeat_the_state_directory_shows_the_rival(site):
    plc = await site.emulate()
    incumbent = await site.daemon()
    await auto(incumbent, setpoint=53)
    standby = await site.daemon(ready=False)
    await until(lambda: alarms(standby) == ["rival", "storage"])
    assert "another daemon" in standby.alarms["storage"]

    await incumbent.submit("A", SetSetpoint(54), "tester")
    await incumbent.stop()
    await until(lambda: standby.ready and "storage" not in standby.alarms)
    status = standby.loops["A"].status()
    assert (status["mode"], status["setpoint"]) == ("auto", 54)
    assert [entry["new"] for entry in await standby.audit("A", 9)] == [54, 53, "auto"]
    await until(lambda: plc["A"]["mv"] == pytest.approx(44, abs=0.1))
