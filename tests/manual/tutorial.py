"""Follows the tutorial as a reader would: its own commands, in order, on ports that are free."""

import asyncio
import contextlib
import os
import re
import shlex
import signal
import sys
from asyncio.subprocess import PIPE, STDOUT

import httpx

from tests.support import ROOT, free_port
from tests.web.rig import until

_MODULES = {"deadtime": "deadtime", "plant-emulator": "plant_emulator"}
_INSTALL = ["make install", ". .venv/bin/activate"]


def commands():
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text("utf-8"), re.S)
    lines = "".join(blocks).splitlines()
    assert lines[: len(_INSTALL)] == _INSTALL
    return lines[len(_INSTALL) :]


class Reader:
    def __init__(self, folder):
        ports = {fixed: str(free_port()) for fixed in ("4840", "5020", "9760")}
        (folder / "examples").mkdir()
        for path in ROOT.glob("examples/tutorial*.toml"):
            text = re.sub(r"(?<=127\.0\.0\.1:)\d+", lambda m: ports[m[0]], path.read_text("utf-8"))
            (folder / "examples" / path.name).write_text(text, "utf-8")
        self.folder, self.url = folder, f"http://127.0.0.1:{ports['9760']}"
        self.left, self.processes = commands(), []

    async def start(self, expected, **streams):
        """Starts the tutorial's next command, which must have these words in it."""
        line = self.left.pop(0)
        assert expected in line
        program, *arguments = shlex.split(line)
        own = {key: text for key, text in os.environ.items() if not key.startswith("DEADTIME_")}
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-m", _MODULES[program], *arguments),
            cwd=self.folder,
            env=own | {"DEADTIME_URL": self.url, "PYTHONUTF8": "1"},
            # A test run in the background of a shell would pass on that Ctrl-C is ignored.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            **streams,
        )
        self.processes.append(process)
        return process

    async def run(self, expected):
        return await finished(await self.start(expected, stdout=PIPE, stderr=STDOUT))

    async def sees(self, condition, seconds=120):
        """Gives the loop's status once it meets the condition."""

        async def look():
            with contextlib.suppress(httpx.TransportError):
                reply = await http.get(f"{self.url}/api/v1/loops/TIC101")
                if reply.is_success and reply.json()["pv"] is not None and condition(reply.json()):
                    return reply.json()
            await asyncio.sleep(0.2)
            return None

        async with httpx.AsyncClient(trust_env=False) as http:
            return await until(look, seconds)


async def finished(process, typed=None):
    text = (await process.communicate(typed))[0].decode()
    assert process.returncode == 0, text
    return text


async def follow(folder, picture):
    """`await picture(reader, name)` is called wherever the tutorial has one."""
    reader = Reader(folder)
    try:
        await _steps(reader, picture)
    finally:
        for process in reader.processes:
            if process.returncode is None:
                process.kill()
            await process.communicate()
    assert reader.left == []


async def _steps(reader, picture):
    plc = await reader.start("plant-emulator", stderr=PIPE)
    assert b"serving TIC101" in await plc.stderr.readline()
    assert "warning" not in await reader.run("check")
    daemon = await reader.start("run")
    await reader.sees(lambda loop: loop["mode"] == "track")
    assert re.search("track.*plc_control", await reader.run("status"))

    await reader.run("hand_back")
    assert (await reader.sees(lambda loop: loop["mode"] == "manual"))["mv"] == 40
    await reader.run("--mv")
    await reader.sees(lambda loop: abs(loop["pv"] - 87.5) < 0.05)
    await asyncio.sleep(4)
    await picture(reader, "tutorial-step")

    tune = await reader.start("tune", stdin=PIPE, stdout=PIPE, stderr=STDOUT)
    await reader.sees(lambda loop: loop["autotune"]["state"] in ("ready", "failed"))
    await picture(reader, "tutorial-proposal")
    await finished(tune, b"y\n")
    model = (await reader.sees(lambda loop: loop["model"]))["model"]
    found = model["gain"], sum(model["time_constants"]), model["dead_time"]
    assert all(abs(own / true - 1) < 0.1 for own, true in zip(found, (1.5, 2, 4), strict=True))

    await reader.run("--setpoint")
    await reader.sees(lambda loop: abs(loop["pv"] - 95) < 0.1)
    await asyncio.sleep(4)
    await reader.run("step_load")
    await reader.sees(lambda loop: "pv_high" in loop["alarms"])
    await reader.sees(lambda loop: abs(loop["pv"] - 95) < 0.2 and abs(loop["mv"] - 45) < 0.5)
    await picture(reader, "faceplate")

    daemon.send_signal(signal.SIGINT)
    assert await daemon.wait() == 0
    await asyncio.sleep(10)
    assert await reader.run("--get TIC101.permit") == "0\n"
    await reader.start("run")
    status = await reader.sees(lambda loop: loop["mode"] == "track")
    assert (status["model"], round(status["mv"])) == (model, 45)
    await reader.run("hand_back")
    await reader.run("--mode auto")
    await reader.sees(lambda loop: (loop["mode"], loop["setpoint"]) == ("auto", 95))
    assert "pv_high" in await reader.run("events")
