"""A PLC, a config, daemons to run it, and a log of what happens to them (the story)."""

import asyncio
import contextlib
import contextvars
import gc
import os
import random
import sys
import tempfile
from collections import Counter
from pathlib import Path

import structlog

from deadtime.errors import UserError
from tests.simulated.clock import PROCESS, VirtualLoop
from tests.simulated.host import Host
from tests.simulated.inspector import Inspector
from tests.simulated.plc import MODEL, OUTER_MODEL, Habits, Plc
from tests.system.rig import toml

RESUME_WITHIN = 20.0
AMPLITUDE = 8.0
_STORY_LINES = int(os.environ.get("STORY_LINES", 80))
_RANGES = {"disturbance": [-20, 20], "flow": [0, 3]}


class RuleBroken(AssertionError):
    def __init__(self, rule, text):
        super().__init__(text)
        self.rule = rule


def loop_table(name, tags=(), **settings):
    wired = {role: f"ns=2;s={name}.{role}" for role in ("pv", "mv", *tags)}
    for role in wired.keys() & _RANGES:
        wired[role] = {"address": wired[role], "range": _RANGES[role]}
    return {
        "device": "plc",
        "scan": 1.0,
        "pv_range": [-50, 150],
        "resume_within": RESUME_WITHIN,
        "model": MODEL,
        "autotune": {"amplitude": AMPLITUDE, "max_deviation": 40},
        **wired,
        **settings,
    }


def outer_table(name, inner, tags=(), **settings):
    table = loop_table(name, tags, **{"model": OUTER_MODEL, "output_to": inner} | settings)
    del table["mv"]
    return table


async def until(condition):
    for _ in range(3600):
        if condition():
            return
        await asyncio.sleep(1)
    raise AssertionError("it has not happened within an hour")


class World:
    def __init__(self, seed, folder):
        self.seed, self.folder = seed, folder
        self.random = random.Random(seed)
        # The daemon draws its first heartbeat.
        random.seed(seed)
        self._loop = asyncio.get_running_loop()
        self.now = self._loop.time
        self.epoch = 1.8e9
        """The Unix time at which the clock reads zero."""
        self.loops = {}
        self.device = {
            "url": "opc.tcp://127.0.0.1:4840",
            "heartbeat": "ns=2;s=plc.heartbeat",
            "plc_alive": "ns=2;s=plc.alive",
        }
        self.plc = None
        self.hosts, self.story = [], []
        self.real_fits = False
        self.resets = 0
        """Counts the moments at which all connections were lost."""
        self.conditions = Counter()
        self.inspector = Inspector(self)
        self.broken = self._loop.create_future()

    def build(self, loops, habits=None):
        self.loops = loops
        own = {
            name: Habits(hand_over="permit" in table, fed_by=table.get("output_to"))
            for name, table in loops.items()
        }
        self.plc = Plc(own | (habits or {}), self.now, self.random)

    def has(self, *condition):
        return condition in self.conditions

    @contextlib.contextmanager
    def under(self, *condition):
        self.tell(f"begins: {' '.join(map(str, condition))}")
        self.conditions[condition] += 1
        try:
            yield
        finally:
            self.conditions -= Counter([condition])
            self.tell(f"ends: {' '.join(map(str, condition))}")

    async def suffer(self, seconds, *condition):
        with self.under(*condition):
            await asyncio.sleep(seconds)

    def later(self, seconds, callback):
        """Whatever becomes of the process that asks for it."""
        self._loop.call_later(seconds, callback, context=contextvars.Context())

    def write_config(self, state):
        tables = {"service": {"state_dir": state}, "devices": {"plc": self.device}}
        path = self.folder / f"{state}.toml"
        path.write_text(toml(tables | {"loops": self.loops}))
        return path

    def start(self, state="state"):
        host = Host(self, f"daemon {len(self.hosts) + 1}", self.write_config(state))
        self.hosts.append(host)
        self.tell(f"{host} starts on {state}")
        return host

    @property
    def alive(self):
        return [host for host in self.hosts if not host.ended]

    async def reload(self, host):
        self.write_config(host.config.stem)
        self.tell(f"{host} is told to reload")
        outcome = await host.outcome_of(host.daemon.reload())
        self.tell(f"{host} has reloaded: {outcome}")
        return outcome

    async def command(self, host, name, request):
        """Gives "done", the refusal, or None if the daemon has died."""

        self.tell(f"{name}: {request} is sent to {host}")
        outcome = await host.outcome_of(host.daemon.submit(name, request, "operator"))
        if isinstance(outcome, UserError):
            self.tell(f"{name}: {request} is refused: {outcome}")
            self.inspector.refused(request, outcome)
        return outcome

    def tell(self, text):
        self.story.append((self.now(), text))

    def fail(self, rule, text, name=None):
        if not self.broken.done():
            others = tuple(f"{other}:" for other in self.loops if name not in (None, other))
            lines = [f"{t:9.3f} {line}" for t, line in self.story if not line.startswith(others)]
            head = f"seed {self.seed} breaks rule {rule} at {self.now():.3f} s: {text}"
            story = "\n".join([head, *lines[-_STORY_LINES:], head])
            self.broken.set_result(RuleBroken(rule, story))

    def _log(self, _logger, level, event):
        if event.pop("exc_info", False):
            self.fail(12, f"{event} {sys.exc_info()[1]!r}")
        name, kind = event.pop("loop", None), event.pop("event")
        if kind in ("alarm", "alarm cleared", "mode", "test ended", "command"):
            self.tell(
                f"{name}: {PROCESS.get()} logs {kind} {' '.join(map(str, event.values())):.90}"
            )
        elif name is None and level == "warning":
            self.tell(f"{PROCESS.get()} logs {kind} {' '.join(map(str, event.values())):.90}")
        if kind == "alarm":
            self.inspector.duty(PROCESS.get(), name).alarm_raised(event["alarm"])
        elif kind == "command" and not str(event["new"]).startswith("refused"):
            self.inspector.duty(PROCESS.get(), name).commanded(
                event["action"], event["who"], event["new"]
            )
        raise structlog.DropEvent

    async def _run(self, scenario):
        structlog.configure(processors=[self._log])
        self._loop.set_exception_handler(lambda _, context: self.fail(12, repr(context)))
        running = asyncio.create_task(scenario(self))
        try:
            await asyncio.wait([running, self.broken], return_when=asyncio.FIRST_COMPLETED)
            if self.broken.done():
                raise self.broken.result()
            return running.result()
        finally:
            await self._clear_away()
            structlog.reset_defaults()

    async def _clear_away(self):
        self.broken.cancel()
        self.conditions = Counter([("link down",)])
        for host in self.hosts:
            host.resume()
        while tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks, timeout=1.0)
        for host in self.hosts:
            if host.directory:
                host.directory.close()


def simulate(scenario, seed=0):
    """Run `await scenario(world)`. Raises RuleBroken with the seed and the story."""

    async def main():
        return await World(seed, Path(folder))._run(scenario)

    # SQLite calls fsync at each commit, which is slow on a disk. So use a RAM disk if there is one.
    in_memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    with (
        tempfile.TemporaryDirectory(dir=in_memory) as folder,
        asyncio.Runner(loop_factory=VirtualLoop) as runner,
    ):
        try:
            return runner.run(main())
        finally:
            gc.collect(1)
