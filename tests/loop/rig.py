"""A LoopCore wired to a simulated process through an MV tag, in simulated time."""

import contextlib
from functools import cache

from deadtime.loop import restart
from deadtime.loop.commands import SelectMode, SetSetpoint, StartTest
from deadtime.loop.core import LoopCore
from deadtime.loop.history import MEMORY_BYTES
from deadtime.loop.output import Write
from deadtime.loop.saved import SavedLoop
from deadtime.loop.settings import LoopSettings
from deadtime.loop.signals import Signals
from deadtime.loop.status import status_of
from deadtime.schema import parse
from deadtime.tuning.design import design
from plant_emulator.process import Plant

LAG = {"gain": 2.0, "time_constants": [10.0], "dead_time": 20.0}
TANK = {"gain": 0.02, "dead_time": 10.0, "integrating": True}
TABLE = {
    "scan": 1.0,
    "pv_range": [0, 100],
    "model": LAG,
    "autotune": {"amplitude": 5, "max_deviation": 30},
}

designed = cache(design)


def plant_like(model, scan=1.0, **options):
    den = [*model.get("time_constants", []), 1.0] + [0.0] * model.get("integrating", False)
    return Plant([model["gain"]], den, model["dead_time"], scan, pv=50.0, mv=40.0, **options)


class Rig:
    """`keeps` is what the device makes of an MV that it is given, and `tags` are Signal by role."""

    def __init__(self, plant=None, keeps=float, tags=None, mv=40.0, **changes):
        self.settings = parse(LoopSettings, TABLE | changes)
        self.signals = Signals(self.settings, tags or {})
        self.plant = plant or plant_like(changes.get("model") or LAG, self.settings.scan)
        self.memory = memoryview(bytearray(MEMORY_BYTES))
        self.keeps = keeps
        self.tag = mv
        self.writes = []
        self.pvs = []
        self._answer, self._lands = Write.CONFIRMED, True
        self.core = self._core()
        self.run(1)

    def _core(self):
        settings = self.settings
        tuning = designed(settings.model, settings.controller, settings.scan)
        return LoopCore(self.signals, tuning, self.memory)

    def run(self, scans, pv=None, **inputs):
        for _ in range(scans):
            self.core.read(self.plant.pv if pv is None else pv, self.tag, **inputs)
            if (mv := self.core.compute()) is not None:
                self.writes.append(mv)
                if self._lands:
                    self.tag = self.keeps(mv)
                self.core.wrote(self._answer, "the test says so")
            self.drift(1)
        return self

    def run_until(self, condition, **inputs):
        for _ in range(10_000):
            if self.run(1, **inputs) and condition():
                return self
        raise AssertionError("it never happened")

    @contextlib.contextmanager
    def answering(self, result, lands=False):
        self._answer, self._lands = result, lands
        yield self
        self._answer, self._lands = Write.CONFIRMED, True

    def drift(self, scans):
        for _ in range(scans):
            self.plant.step(self.tag)
            self.pvs.append(self.plant.true_pv)

    def lose_link(self, scans):
        for _ in range(scans):
            self.core.offline()
        self.drift(scans)

    def crash(self, scans):
        saved = SavedLoop.model_validate_json(self.saved.as_json())
        self.drift(scans)
        self.core = self._core()
        restart.restore(self.core, saved, scans * self.settings.scan)

    def do(self, command):
        command.apply(self.core)
        return self

    def auto(self, setpoint=None):
        self.do(SelectMode("auto"))
        return self if setpoint is None else self.do(SetSetpoint(setpoint))

    def into_test(self):
        """Run a relay test until it has moved the MV."""
        start = self.tag
        self.do(StartTest())
        return self.run_until(lambda: abs(self.tag - start) > 1)

    @property
    def mode(self):
        return self.core.state.mode

    @property
    def alarms(self):
        return set(self.core.alarms.active)

    @property
    def status(self):
        return status_of(self.core)

    @property
    def saved(self):
        return restart.save(self.core)
