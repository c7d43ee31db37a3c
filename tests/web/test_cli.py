"""`deadtime status`, `set` and `tune`, as processes, against a running daemon."""

import asyncio
import json
import os
import signal
import socket
import subprocess
import sys
from asyncio.subprocess import PIPE, STDOUT

import pytest

from deadtime.cli.client import DEFAULT_URL, connect
from deadtime.cli.set import edited
from deadtime.config.service import ServiceSettings
from deadtime.errors import UserError
from tests.support import free_port
from tests.web.rig import ODD, TUNED, running, tuned, until
from tests.web.test_access import write_certificate


async def start(url, *arguments, **variables):
    return await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "deadtime", *arguments),
        env={**os.environ, "DEADTIME_URL": url, "PYTHONUTF8": "1", **variables},
        stdin=PIPE,
        stdout=PIPE,
        stderr=STDOUT,
        # A test run in the background of a shell would pass on that Ctrl-C is ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


async def run(url, *arguments, typed="", code=0, **variables):
    process = await start(url, *arguments, **variables)
    process.stdin.write(typed.encode())
    process.stdin.close()
    text = (await process.communicate())[0].decode()
    assert process.returncode == code, text
    assert "Traceback" not in text
    return text


def test_the_default_address_is_the_daemons():
    assert ServiceSettings().url == DEFAULT_URL


@tuned
async def test_status_tells_how_a_loop_has_done_this_shift(rig):
    await rig.http.put("/api/v1/loops/TIC/mode", json={"mode": "auto"})
    await until(lambda: rig.status("TIC")["shift"]["error"] is not None)
    lines = [" ".join(line.split()) for line in (await run(rig.url, "status", "TIC")).splitlines()]
    assert any(line.startswith("this shift") and "0% at a limit" in line for line in lines)
    assert {"mean error 0 °C (0.00% of the span)", "oscillation none"} <= set(lines)


async def test_status_lists_alarms_first_with_no_proxy_and_no_heavy_import(rig):
    rig.plc["P1"]["lost"] = True
    await until(lambda: rig.status(ODD)["alarms"])
    proxy = f"http://127.0.0.1:{free_port()}"
    variables = {"http_proxy": proxy, "all_proxy": proxy, "no_proxy": "", "NO_PROXY": ""}
    lines = (await run(rig.url, "status", PYTHONPROFILEIMPORTTIME="1", **variables)).splitlines()
    imported = {line.split()[-1] for line in lines if line.startswith("import time")}
    assert "httpx" in imported
    assert not imported & {"numpy", "scipy", "asyncua", "pymodbus", "fastapi"}
    # A busy machine may add a line for the service's `overload` alarm.
    _, odd, tic = (line for line in lines if not line.startswith(("import time", "service alarm")))
    assert odd.startswith(ODD)
    assert odd.endswith("bad_pv")
    assert " ".join(tic.split()) == "TIC manual 80.0 °C 80.0 °C 40.00 % idle"
    assert "check the instrument" in await run(rig.url, "status", ODD)


@tuned
async def test_set_changes_all_that_is_given_or_nothing(rig):
    await run(rig.url, "set", "TIC", "--mode", "auto", "--setpoint", "90")
    assert "0 to 100" in await run(rig.url, "set", "TIC", "--mode=manual", "--mv=101", code=1)
    assert (rig.status("TIC")["mode"], rig.status("TIC")["setpoint"]) == ("auto", 90)
    await run(rig.url, "set", "TIC", "--mv", "33", "--mode", "manual")
    await until(lambda: rig.plc["P0"]["mv"] == 33)
    assert "auto -> manual" in await run(rig.url, "status", "--audit")


async def test_set_keeps_other_controller_settings_and_rolls_back(tmp_path):
    given = {"structure": "smith", "filter": {"lead": 0.1, "lag": 0.2}}
    async with running(tmp_path, {"TIC": {**TUNED, "controller": given}}) as rig:
        first = rig.status("TIC")["controller"]
        await run(rig.url, "set", "TIC", "-c", "alpha=2", "-c", "filter.lag=0.3")
        changed = rig.status("TIC")["controller"]
        assert (changed["filter"]["lead"], changed["filter"]["lag"]) == (0.1, 0.3)
        assert changed["kp"] != first["kp"]
        oldest = (await run(rig.url, "status", "TIC", "--history")).splitlines()[-1].split()[0]
        await run(rig.url, "set", "TIC", "--rollback", oldest)
        assert json.loads(await run(rig.url, "status", "TIC", "--json"))["controller"] == first


@pytest.mark.parametrize(
    ("edits", "expected"),
    [
        (["kp="], {"structure": "smith"}),
        (["ti=.5", "x=true"], {"structure": "smith", "kp": 1, "ti": 0.5, "x": True}),
        (["ti=2", "structure=pid"], {"structure": "pid", "ti": 2}),
        (
            ["structure=smith", "filter={lag=2}"],
            {"structure": "smith", "kp": 1, "filter": {"lag": 2}},
        ),
        (["kp=nan"], {"structure": "smith", "kp": "nan"}),
    ],
)
def test_controller_edits(edits, expected):
    assert edited({"structure": "smith", "kp": 1}, edits) == expected


def test_the_operators_commands_load_nothing_heavy():
    script = (
        "import sys, deadtime.cli.main, deadtime.config.service\n"
        "print(*{'asyncua', 'pymodbus', 'numpy', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == []


@pytest.mark.parametrize("edit", ["kp", "=1", "kq="])
def test_unclear_controller_edits_are_refused(edit):
    with pytest.raises(UserError, match="--controller"):
        edited({"structure": "smith", "kp": 1}, [edit])


@pytest.mark.slow
async def test_a_token_and_a_private_certificate(tmp_path, monkeypatch):
    monkeypatch.setenv("DEADTIME_TOKEN", "secret")
    async with running(tmp_path, {"TIC": {}}, write_certificate(tmp_path)) as rig:
        command = ("set", "TIC", "--setpoint", "90")
        assert "SSL_CERT_FILE" in await run(rig.url, *command, code=1)
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "web.crt"))
        assert "DEADTIME_TOKEN" in await run(rig.url, *command, code=1, DEADTIME_TOKEN="wrong")
        await run(rig.url, *command)
        assert rig.status("TIC")["setpoint"] == 90


async def test_with_no_daemon_the_remedy_is_given():
    assert "deadtime run" in await run(f"127.0.0.1:{free_port()}", "status", code=1)


def test_a_read_gives_up_on_a_port_that_never_answers(monkeypatch):
    monkeypatch.setattr("deadtime.cli.client._READ_SECONDS", 0.05)
    monkeypatch.setattr("deadtime.cli.client._ANSWER_SECONDS", None)
    with (
        socket.create_server(("127.0.0.1", 0)) as silent,
        connect(f"127.0.0.1:{silent.getsockname()[1]}") as client,
        pytest.raises(UserError, match="check the address"),
    ):
        client.get("/loops")


async def test_ctrl_c_aborts_the_test_and_gives_the_mv_back(tmp_path):
    # A plant that never answers keeps the test running for as long as this needs.
    async with running(tmp_path, {"TIC": {}}) as rig:
        rig.plc["P0"]["dead"] = True
        process = await start(rig.url, "tune", "TIC", "--amplitude", "5")
        assert b"up to 5 % either way from 40.00 %" in await process.stdout.readline()
        await until(lambda: rig.plc["P0"]["mv"] != 40)
        process.send_signal(signal.SIGINT)
        await process.communicate(b"")
        assert (process.returncode, rig.status("TIC")["autotune"]["code"]) == (130, "aborted")
        await until(lambda: rig.plc["P0"]["mv"] == 40)
        assert "failed" in await run(rig.url, "tune", "TIC", "--timeout", "0.2", "--yes", code=1)


@pytest.mark.slow
async def test_tune_with_the_loop_closed_needs_auto_and_leaves_it_so(tmp_path):
    loop = {"controller": {"structure": "pid", "kp": 0.2, "ti": 2}}
    async with running(tmp_path, {"TIC": loop}) as rig:
        rig.plc["P0"]["dead"] = True
        assert "select auto first" in await run(rig.url, "tune", "TIC", "--closed-loop", code=1)
        await run(rig.url, "set", "TIC", "--mode", "auto")
        process = await start(rig.url, "tune", "TIC", "--closed-loop")
        assert b"either way from the controller's output" in await process.stdout.readline()
        assert rig.status("TIC")["autotune"]["closed_loop"]
        process.send_signal(signal.SIGINT)
        await process.communicate(b"")
        assert rig.status("TIC")["mode"] == "auto"


@pytest.mark.slow
async def test_tune_asks_before_it_accepts(tmp_path):
    plant = {"num": [2], "den": [1, 1], "delay": 1, "pv": 80, "mv": 40, "noise": 0.05}
    async with running(tmp_path, {"A": {}, "B": {}}, plant=plant) as rig:
        asked, _ = await asyncio.gather(
            run(rig.url, "tune", "A"), run(rig.url, "tune", "B", "--yes")
        )
        assert all(word in asked for word in ("switch", "dead time", "Ms", "[y/N]", "Not accepted"))
        assert rig.status("A")["model"] is None
        assert rig.status("B")["model"]["gain"] == pytest.approx(2, rel=0.2)
        await run(rig.url, "tune", "A", "--review", typed="y\n")
        assert rig.status("A")["model"]["gain"] == pytest.approx(2, rel=0.2)
