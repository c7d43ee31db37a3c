"""A LoopCore wired to a simulated plant through an MV tag, in simulated time."""

import math
from functools import cache

from deadtime.loop.core import LoopCore
from deadtime.loop.history import MEMORY_BYTES
from deadtime.loop.settings import LoopSettings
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
    def __init__(self, plant=None, **changes):
        self.settings = parse(LoopSettings, TABLE | changes)
        self.plant = plant or plant_like(changes.get("model") or LAG, self.settings.scan)
        self.memory = memoryview(bytearray(MEMORY_BYTES))
        self.tag = 40.0
        self.writes = []
        self.pvs = []
        self.events = []
        self.core = self._core()
        self.run(1)

    def _core(self):
        settings = self.settings
        tuning = settings.model and designed(settings.model, settings.controller, settings.scan)
        return LoopCore(settings, tuning, memory=self.memory, on_event=self.events.append)

    def run(self, scans, pv=None, **inputs):
        for _ in range(scans):
            mv = self.core.step(self.plant.pv if pv is None else pv, self.tag, **inputs)
            if not math.isnan(mv):
                self.tag = mv
                self.writes.append(mv)
            self.drift(1)
        return self

    def drift(self, scans):
        for _ in range(scans):
            self.plant.step(self.tag)
            self.pvs.append(self.plant.true_pv)

    def lose_link(self, scans):
        for _ in range(scans):
            self.core.offline()
        self.drift(scans)

    def crash(self, scans):
        saved = self.core.saved()
        self.drift(scans)
        self.core = self._core()
        self.core.restore(saved, scans * self.settings.scan)

    def auto(self, setpoint=None):
        self.core.set_mode("auto")
        if setpoint is not None:
            self.core.set_setpoint(setpoint)
        return self

    def into_test(self):
        """Run a relay test until it has moved the MV."""
        start = self.tag
        self.core.start_autotune()
        for _ in range(2000):
            if abs(self.run(1).tag - start) > 1:
                return self
        raise AssertionError("the relay never moved")

    @property
    def alarms(self):
        return set(self.core.alarms.active)
