"""The routes, against a running daemon."""

import asyncio
import subprocess
import sys
import urllib.request

import pytest

from tests.web.rig import ODD, TUNED, path, running, tuned, until


@tuned
async def test_commands_reach_the_plc_and_the_audit_log(rig):
    assert (await rig.http.put(path("TIC", "mv"), json={"value": 45})).status_code == 200
    await until(lambda: rig.plc.written("mv", "P0") == [45])
    await rig.http.put(path("TIC", "setpoint"), json={"value": 100})
    answer = (await rig.http.put(path("TIC", "mode"), json={"mode": "auto"})).json()
    assert (answer["mode"], answer["setpoint"]) == ("auto", 100)
    await until(lambda: abs(rig.plc["P0"]["pv"] - 100) < 1)

    log = (await rig.http.get("/api/v1/audit", params={"loop": "TIC", "limit": 3})).json()
    assert [entry["action"] for entry in log] == ["mode", "setpoint", "mv"]
    assert {entry["who"] for entry in log} == {"anonymous@127.0.0.1"}


@tuned
async def test_each_refusal_has_its_status_code(rig):
    await rig.http.put(path("TIC", "mode"), json={"mode": "auto"})
    for method, url, body, code in [
        ("GET", path("nobody"), None, 404),
        ("PUT", path("nobody", "mv"), {"value": "x"}, 404),
        ("POST", path("nobody", "autotune"), None, 404),
        ("PUT", path("TIC", "mv"), {"value": 50}, 409),
        ("PUT", path(ODD, "mode"), {"mode": "auto"}, 409),
        ("DELETE", path("TIC", "autotune"), None, 409),
        ("POST", path("TIC", "autotune/accept"), None, 409),
        ("POST", path("TIC", "autotune/discard"), None, 409),
        ("GET", path("TIC", "autotune/curves"), None, 409),
        ("PUT", path("TIC", "mode"), {"mode": "hold"}, 422),
        ("PUT", path("TIC", "setpoint"), {"value": 200.1}, 422),
        ("PUT", path(ODD, "mv"), {"value": -1}, 422),
        ("POST", path("TIC", "autotune"), {"amplitude": -1}, 422),
        ("PUT", path("TIC", "controller"), {"structure": "smith", "alhpa": 2}, 422),
        ("PUT", path("TIC", "controller"), {"structure": "pid", "kp": 500, "ti": 0.1}, 422),
        ("POST", path("TIC", "rollback"), {"id": 99999}, 422),
        ("PATCH", path("TIC", "mode"), None, 405),
    ]:
        reply = await rig.http.request(method, url, json=body)
        assert reply.status_code == code, (method, url, reply.text)
        assert isinstance(reply.json()["detail"], str)


async def test_bad_bodies_are_refused_and_change_nothing(rig):
    values = [b"NaN", b"Infinity", b"-Infinity", b"1e999", b"9" * 400, b"9" * 5000, b"true"]
    values += [b"null", b'"50"', b"[50]", b'"\\ud800"', b"[" * 150 + b"]" * 150]
    values += [b"[" * 5000 + b"]" * 5000]
    bodies = [b"{", b"[]", b"50", b"\xff\xfe", b'{"\xe9": 1}', b'{"\\ud800": 1}', b"\0"]
    keys = {"mv": b"value", "setpoint": b"value", "mode": b"mode", "controller": b"response_time"}
    before = await rig.daemon.audit(None, 100)
    for part, key in {**keys, "autotune": b"amplitude", "rollback": b"id"}.items():
        optional = part in ("controller", "autotune")
        wrong = [b'{"%s": %s}' % (key, v) for v in values if not (optional and v == b"null")]
        for body in wrong + bodies + [b""] * (part != "autotune"):
            method = "PUT" if part in keys else "POST"
            reply = await rig.http.request(method, path("TIC", part), content=body)
            assert reply.status_code == 422, (part, body[:40], reply.text)
    assert await rig.daemon.audit(None, 100) == before
    assert rig.plc.written("mv", "P0") == []


async def test_a_name_may_hold_anything(rig):
    assert list((await rig.http.get("/api/v1/loops")).json()) == ["TIC", ODD]
    assert (await rig.http.get(path(ODD))).json()["unit"] == "<b>[red]"
    await rig.http.put(path(ODD, "mv"), json={"value": 41})
    await until(lambda: rig.plc.written("mv", "P1") == [41])


async def test_plain_scripts_need_no_headers(rig):
    def with_urllib(method, part, body):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        request = urllib.request.Request(rig.url + path("TIC", part), body, method=method)
        with opener.open(request) as reply:
            return reply.status

    assert await asyncio.to_thread(with_urllib, "PUT", "setpoint", b'{"value": 81}') == 200
    assert await asyncio.to_thread(with_urllib, "POST", "autotune", None) == 200
    assert rig.status("TIC")["mode"] == "autotune"
    assert await asyncio.to_thread(with_urllib, "DELETE", "autotune", None) == 200
    assert (rig.status("TIC")["mode"], rig.status("TIC")["setpoint"]) == ("manual", 81)


@tuned
async def test_retune_and_roll_back(rig):
    first = rig.status("TIC")["controller"]
    table = {"structure": "smith", "alpha": 2}
    assert (await rig.http.put(path("TIC", "controller"), json=table)).json()["controller"] != first
    assert (await rig.http.get(path("TIC", "controller"))).json() == table

    newest, oldest = (await rig.http.get(path("TIC", "history"))).json()
    assert (newest["in_use"], oldest["in_use"]) == (True, False)
    reply = await rig.http.post(path("TIC", "rollback"), json={"id": oldest["id"]})
    assert reply.json()["controller"] == first


async def test_the_trend_can_be_read_in_pieces(rig):
    async def since(time):
        trend = (await rig.http.get(path("TIC", "trend"), params={"since": time})).json()
        return trend if trend["time"] and trend["pv"][-1] else None

    first = await until(lambda: since(0))
    later = await until(lambda: since(first["time"][-1]))
    assert later["time"][0] > first["time"][-1]
    assert later["pv"][-1] == 80


async def test_the_overview_puts_alarms_first_and_pages(tmp_path):
    loops = {f"L{i}": {"description": "Dryer" if i % 2 else "Kiln"} for i in range(6)}
    async with running(tmp_path, loops) as rig:

        async def names(**query):
            page = (await rig.http.get("/api/v1/overview", params=query)).json()
            return [row["name"] for row in page["loops"]]

        rig.plc["P4"]["lost"] = True
        await until(lambda: names(show="alarm"))
        assert await names(limit=3) == ["L4", "L0", "L1"]
        assert await names(offset=4) == ["L3", "L5"]
        assert await names(search="KILN") == ["L4", "L0", "L2"]
        assert await names(search="kiln", show="manual") == ["L0", "L2"]
        page = (await rig.http.get("/api/v1/overview")).json()
        assert (page["counts"]["all"], page["counts"]["hold"], page["matching"]) == (6, 1, 6)
        assert page["loops"][0]["pv"] is None


async def test_probes_and_device_state_follow_the_link(rig):
    async def code(url):
        return (await rig.http.get(url)).status_code

    assert (await code("/healthz"), await code("/readyz")) == (200, 200)
    assert (await rig.http.head("/healthz")).status_code == 200
    assert 'deadtime_pv{loop="TIC"} 80' in (await rig.http.get("/metrics")).text
    await rig.plc.stop_servers()
    await until(lambda: not rig.daemon.ready)
    assert (await code("/healthz"), await code("/readyz")) == (200, 503)
    assert not (await rig.http.get("/api/v1/service")).json()["devices"]["plc"]["up"]


async def test_no_page_loads_from_outside(rig):
    for url in ("/docs", "/redoc", "/static/../server.py", "/static/%2e%2e%2fserver.py"):
        assert (await rig.http.get(url)).status_code == 404
    policy = (await rig.http.get("/")).headers["content-security-policy"]
    assert "default-src 'none'" in policy
    assert "frame-ancestors 'none'" in policy


@pytest.mark.slow
async def test_the_api_keeps_to_its_schema(tmp_path, monkeypatch):
    monkeypatch.setenv("DEADTIME_TOKEN", "secret")
    # Ranges and a controller's stability depend on the loop, so the schema cannot state them.
    (tmp_path / "schemathesis.toml").write_text(
        '[parameters]\n"path.name" = "TIC"\n'
        '[checks.positive_data_acceptance]\nexpected-statuses = ["2xx", "404", "409", "422"]\n'
    )
    async with running(tmp_path, {"TIC": TUNED}) as rig:
        command = [sys.executable, "-m", "schemathesis.cli", "run", f"{rig.url}/openapi.json"]
        command += ["--header", "Authorization: Bearer secret", "--checks", "all"]
        command += ["--max-examples", "25", "--seed", "1", "--phases", "examples,coverage,fuzzing"]
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        run = await asyncio.to_thread(
            subprocess.run, command, cwd=tmp_path, capture_output=True, text=True
        )
        assert run.returncode == 0, run.stdout + run.stderr
        taken = {entry["action"] for entry in await rig.daemon.audit("TIC", 1000)}
        assert {"mode", "setpoint", "autotune_start"} <= taken
