"""The real `deadtime run`, in its own process, measured from outside."""

import json
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass

import psutil

from benchmarks.scan.addresses import LEVEL
from benchmarks.scan.api import Api, BenchmarkError
from benchmarks.scan.background import LOOP_PAGES, Background
from benchmarks.scan.trend import fill

_PATIENCE_SECONDS = 180
_COMMAND_THREADS = 64


@dataclass(frozen=True)
class Window:
    """What the daemon did between two moments."""

    start: float
    end: float
    cpu: float
    """Seconds, of all its threads and for all its work, but without its worker processes."""
    scans: int
    missed: int
    beside: str

    @property
    def missed_share(self):
        return self.missed / (self.scans + self.missed)

    @property
    def load(self):
        return self.cpu / (self.end - self.start)


def _connected(status):
    return status["mode"] == "manual"


def _controlling(status):
    """A loop has no prediction, and holds its MV, while its model catches up with the past."""
    return status["mode"] == "auto" and status["prediction"] is not None


class Daemon(ExitStack):
    """Entered, it is running and its loops are in manual."""

    def __init__(self, site, setup, module="deadtime"):
        super().__init__()
        self._site, self._setup, self._module = site, setup, module
        self._config, self._port = site.write_config(setup)
        self._log = self._config.with_name("log")
        self._background = None
        if setup.background:
            # So that a faceplate which asks for a week gets one.
            (state := self._config.with_name("state")).mkdir()
            fill(state, setup.names[:LOOP_PAGES], time.time())

    def __enter__(self):
        with ExitStack() as undo:
            undo.callback(self.close)
            self.api = self.enter_context(Api(self._port))
            self._spawn()
            if self._setup.background:
                self._background = self.enter_context(Background(self._port, self._setup.names))
            self.start_seconds = self._wait_until_all(_connected)
            undo.pop_all()
        return self

    def to_auto(self):
        def command(names):
            with Api(self._port) as api:
                for name in names:
                    api.put(name, "setpoint", value=LEVEL)
                    api.put(name, "mode", mode="auto")

        names = self._setup.names
        shares = [names[k::_COMMAND_THREADS] for k in range(_COMMAND_THREADS)]
        with ThreadPoolExecutor(_COMMAND_THREADS) as pool:
            list(pool.map(command, shares))

    def settle(self):
        """Wait out the start: for the first fit, or for the last command to be stored."""
        time.sleep(2)
        # On a full core the worker starves. The window then reports that it saw no fit.
        give_up = time.monotonic() + 40
        while self._background and not self._background.done["fits"] and time.monotonic() < give_up:
            time.sleep(0.1)

    def measure(self, seconds):
        before, failures = self._counters(), self._failures()
        time.sleep(seconds)
        after = self._counters()
        cpu, scans, missed, scrapes, fits = (
            b - a for a, b in zip(before[1:], after[1:], strict=True)
        )
        if self._failures() != failures:
            raise BenchmarkError(f"a faceplate or a scrape failed: {self._failures()[-1]}")
        in_auto = self.api.get("overview?show=auto&search=plc&limit=0")["matching"]
        if in_auto < self._setup.loops:
            raise BenchmarkError(f"only {in_auto} loops stayed in auto: {self._end_of_log()}")
        if not scans:
            raise BenchmarkError(f"no scan ended in {seconds} s; measure for longer")
        beside = f"{scrapes} scrapes, {fits} fits" if self._background else "no background"
        return Window(before[0], after[0], cpu, scans, missed, beside)

    def controlling(self):
        return sum(map(_controlling, self._statuses()))

    def resident(self):
        """Bytes of the daemon, and of its workers."""
        workers = 0
        for worker in self._usage.children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                workers += worker.memory_info().rss
        return self._usage.memory_info().rss, workers

    def stop(self):
        """Seconds from SIGTERM to the exit."""
        began = time.monotonic()
        self._process.terminate()
        if self._process.wait(_PATIENCE_SECONDS):
            raise BenchmarkError(f"exit status {self._process.returncode}: {self._end_of_log()}")
        return time.monotonic() - began

    def latenesses(self, window):
        """Only of a daemon that runs under the probe."""
        self._process.send_signal(signal.SIGUSR1)
        samples = json.loads(self._process.stdout.readline())
        return [lateness for at, lateness in samples if window.start < at < window.end]

    def restart(self, *, crash):
        """Seconds from the new process's start to control, and whether it used a worker."""
        if crash:
            self._process.kill()
            self._process.wait()
        else:
            self.stop()
        self._spawn()
        seconds = self._wait_until_all(_controlling)
        ended_workers = self._usage.cpu_times().children_user
        return seconds, bool(self._usage.children() or ended_workers)

    def _spawn(self):
        self._spawned = time.monotonic()
        with self._log.open("a") as log:
            self._process = self._site.spawn(
                self._module, "run", self._config, stdout=subprocess.PIPE, stderr=log
            )
        self.callback(self._end, self._process)
        self._usage = psutil.Process(self._process.pid)

    @staticmethod
    def _end(process):
        process.terminate()
        process.wait(_PATIENCE_SECONDS)

    def _statuses(self):
        return [loop for loop in self.api.get("loops").values() if loop["device"] == "plc"]

    def _wait_until_all(self, are):
        def all_are():
            # Asking for all of them again and again would slow the daemon down.
            last = self.api.get(f"loops/{self._setup.names[-1]}")
            return are(last) and all(map(are, self._statuses()))

        self._wait(all_are, f"all loops to be {are.__name__.strip('_')}")
        return time.monotonic() - self._spawned

    def _wait(self, condition, what):
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while time.monotonic() < deadline and self._process.poll() is None:
            with suppress(BenchmarkError):
                if condition():
                    return
            time.sleep(0.05)
        raise BenchmarkError(f"waited in vain for {what}: {self._end_of_log()}")

    def _counters(self):
        device = self.api.get("service")["devices"]["plc"]
        cpu = self._usage.cpu_times()
        done = self._background.done if self._background else {"scrapes": 0, "fits": 0}
        counts = device["scans"], device["missed"], done["scrapes"], done["fits"]
        return time.monotonic(), cpu.user + cpu.system, *counts

    def _failures(self):
        return list(self._background.failures) if self._background else []

    def _end_of_log(self):
        return " ".join(self._log.read_text().splitlines()[-3:])
