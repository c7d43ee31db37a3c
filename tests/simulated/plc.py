"""A PLC in memory, with the faults of real ones, and the processes behind it."""

import math
from collections import deque
from dataclasses import dataclass

from plant_emulator.handover import Handover
from plant_emulator.settings import HandoverSettings

CYCLE = 0.25
MODEL = {"gain": 1.0, "time_constants": [4.0], "dead_time": 4.0}
OUTER_MODEL = {"gain": 1.0, "time_constants": [4.0, 4.0], "dead_time": 9.0}
"""The model of such a process, when it is fed by another whose loop is closed."""
START_PV, START_MV = 50.0, 40.0
WATCHDOG = 14.0
PLC = "the PLC"


@dataclass(frozen=True)
class Habits:
    step: float = 0.0
    """It keeps the MV only to this, though the tag is a float."""
    lag: float = 0.0
    """Seconds by which a reading of the MV tag is old, as from a server's cache."""
    hand_over: bool = False
    """It runs the function block, and so takes control when the daemon fails."""
    fed_by: str | None = None
    """Its process has no valve, and is driven by the PV of this other one."""


class Station:
    """One loop's tags and its process."""

    def __init__(self, habits, random):
        self.habits, self._random = habits, random
        self.tags = dict.fromkeys(
            ("auto_request", "tune_trigger", "health", "mode_status", "tune_status"), 0.0
        )
        self.tags |= {"setpoint": START_PV, "disturbance": 0.0, "flow": 1.0}
        self.pv, self.valve, self.load = START_PV, START_MV, 0.0
        self.frozen_at, self.failed_at = None, -math.inf
        """The reading at which its sensor is stuck, and when it last was."""
        self.limit = math.inf
        """The program cuts the MV tag down to this."""
        self.local_mv, self.take_over, self.hand_back = START_MV, False, False
        self._mvs = deque([(-math.inf, START_MV, PLC)], maxlen=16)
        self._pipe = deque([START_MV] * round(MODEL["dead_time"] / CYCLE))
        self.block = None
        self.power_up()
        if self.block:
            self.block.permit = True

    def power_up(self):
        if self.habits.hand_over:
            settings = HandoverSettings(timeout=WATCHDOG, fallback="local", tolerance=1.5)
            self.block = Handover(settings, START_MV, (0.0, 100.0), CYCLE)

    @property
    def mv(self):
        return self._mvs[-1][1]

    @property
    def permit(self):
        return self.block is None or self.block.permit

    @property
    def is_at_rest(self):
        ends = (START_PV + drive - START_MV for drive in (min(self._pipe), max(self._pipe)))
        return all(abs(end - self.pv) < 0.2 for end in ends)

    def set_mv(self, time, value, author):
        if step := self.habits.step:
            value = math.floor(value / step + 1e-9) * step
        self._mvs.append((time, min(value, self.limit), PLC if value > self.limit else author))

    def read_mv(self, time):
        """The value that is served, and who set it."""
        old = (entry for entry in reversed(self._mvs) if entry[0] <= time - self.habits.lag)
        return next(old, self._mvs[0])[1:]

    def read(self, role, time):
        if role == "pv" and self.frozen_at is not None:
            self.failed_at = time
            return self.frozen_at
        if role == "pv":
            return self.pv + self._random.gauss(0, 0.03)
        if role == "mv":
            return self.read_mv(time)[0]
        if role == "applied_mv":
            return self.valve
        return float(self.permit) if role == "permit" else self.tags[role]

    def cycle(self, heartbeat, running, feed):
        if feed:
            self.valve = START_MV + feed.pv - START_PV
        elif running and self.block:
            self.block.cycle(
                heartbeat=heartbeat,
                health=bool(self.tags["health"]),
                remote_mv=self.mv,
                hand_back=self.hand_back,
                take_over=self.take_over,
                local_mv=self.local_mv,
            )
            self.valve, self.hand_back = self.block.applied_mv, False
        elif running:
            self.valve = self.mv
        self._pipe.append(self.valve + self.load + self.tags["disturbance"])
        rest = START_PV + MODEL["gain"] * (self._pipe.popleft() - START_MV)
        self.pv += (rest - self.pv) * -math.expm1(-CYCLE / MODEL["time_constants"][0])


class Plc:
    """It catches up with the clock whenever somebody looks at it."""

    def __init__(self, habits, clock, random):
        self._stations = {name: Station(own, random) for name, own in habits.items()}
        self._clock, self._time = clock, clock()
        self.heartbeat = self.alive = 0.0
        self.running = True

    def __getitem__(self, name):
        self.catch_up()
        return self._stations[name]

    def catch_up(self):
        now = self._clock()
        while self._time + CYCLE <= now:
            self._time += CYCLE
            self.alive += self.running
            for station in self._stations.values():
                feed = self._stations.get(station.habits.fed_by)
                station.cycle(self.heartbeat, self.running, feed)

    def reboot(self):
        self.catch_up()
        self.heartbeat = 0.0
        for station in self._stations.values():
            station.tags |= dict.fromkeys(("auto_request", "tune_trigger", "health"), 0.0)
            station.set_mv(self._clock(), 0.0, PLC)
            station.power_up()
