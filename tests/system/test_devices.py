"""Devices that are awkward rather than dead."""

import asyncio

import pytest

from tests.peers.node_opcua import NodeOpcua, node
from tests.system.rig import LOOP, auto, mode, scans, until

pytestmark = pytest.mark.usefixtures("jobs")


@pytest.mark.slow
async def test_a_device_that_is_always_slow_is_controlled_and_reported(site, monkeypatch):
    monkeypatch.setattr("deadtime.daemon.scan._FRESH_SECONDS", 0.05)
    plc = await site.emulate()
    proxy = await site.proxy(timeout=10)
    proxy.lateness = 0.08
    proxy.spoil("late")
    daemon = await site.daemon()
    await auto(daemon, setpoint=55)
    await until(lambda: plc["A"]["mv"] > 43 and "overload" in daemon.alarms)
    assert daemon.devices["plc"].missed > daemon.devices["plc"].scans


@pytest.mark.slow
async def test_a_heartbeat_or_status_tag_that_does_not_exist_stops_no_loop(site):
    plc = await site.emulate("opcua")
    site.devices["plc"]["heartbeat"] = "ns=2;s=NoHeartbeat"
    site.loops["A"]["health"] = "ns=2;s=NoHealth"
    daemon = await site.daemon()
    await auto(daemon)
    await until(lambda: plc.written("mv", "A"))
    await scans(daemon)
    assert "unnoticed" in daemon.alarms["heartbeat"]
    assert "health tag of A" in daemon.alarms["status_tag"]


async def test_a_server_that_moves_its_namespace_is_found_again(site):
    plc = await site.emulate("opcua")
    daemon = await site.daemon()
    await auto(daemon)
    await plc.restart(namespace_index=5)
    plc.writes.clear()
    await until(lambda: plc.written("mv", "A"))
    assert mode(daemon) == "auto"


@pytest.mark.slow
async def test_a_refused_login_is_not_hammered_and_the_password_is_not_shown(site, monkeypatch):
    server = NodeOpcua(
        {"PV": node(1.0), "MV": node(1.0)}, security=("SignAndEncrypt",), users={"me": "right"}
    )
    site.stack.enter_context(server)
    monkeypatch.setenv("PLC_PASSWORD", "a-wrong-password")
    site.devices["plc"] = {
        "url": server.url,
        "timeout": 10,
        "security": "sign-and-encrypt",
        "server_certificate": str(server.certificate),
        "username": "me",
        "password_env": "PLC_PASSWORD",
    }
    tags = {role: server.address(role.upper()) for role in ("pv", "mv")}
    site.loops["A"] = LOOP | tags | {"device": "plc"}
    daemon = await site.process(ready=False)
    await until(lambda: "check the user and the password" in daemon.log_path.read_text())
    await asyncio.sleep(3)
    service = await daemon.http.get("/api/v1/service")
    assert service.json()["devices"]["plc"]["link_errors"] == 1
    assert await daemon.end() == 0
    assert "a-wrong-password" not in service.text + daemon.log_path.read_text()
