"""What every process has: its loops, its sensors, a background disturbance and a campaign.

A process's docstring names the source of its equations. "Checked" figures were compared with a
public copy of the source. "Recalled" ones were not, but give the published steady state. Noise,
spans and campaigns were chosen for this benchmark. Times are in seconds.
"""

import math
import random
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Literal, NamedTuple


class Wiring(NamedTuple):
    """One loop of a process."""

    pv_range: tuple[float, float]
    pv: float
    mv: float
    """The operating point at which it is tuned."""
    amplitude: float
    max_deviation: float
    """What an operator would allow the relay test."""
    settling: float
    """The length of a step test, in seconds."""
    mv_range: tuple[float, float] = (0.0, 100.0)
    pi: tuple[float, float] | None = None
    """Published or chosen PI settings to compare with. With None, a step test finds them."""


class Stage(NamedTuple):
    """One part of a campaign. Its changes stay in force in the later stages."""

    seconds: float
    setpoints: tuple[float, ...]
    """One for each loop that is scored."""
    conditions: dict[str, float]
    """New values for attributes of the process."""
    gradual: bool


def step(seconds: float, *setpoints: float, **conditions: float) -> Stage:
    return Stage(seconds, setpoints, conditions, gradual=False)


def ramp(seconds: float, *setpoints: float, **conditions: float) -> Stage:
    return Stage(seconds, setpoints, conditions, gradual=True)


class Process(ABC):
    scan: float
    loops: tuple[Wiring, ...]
    stages: tuple[Stage, ...]
    noise: float
    """The standard deviation of each reading."""
    resolution: float
    hold = 1
    """A reading is new once in this many scans."""
    drift_time = 600.0
    """The correlation time of `drift`."""
    starts_cold = False
    """It is tuned at ambient, with the MV at 0, and its campaign begins there."""
    cascade = False
    """The second loop's MV is the first one's set point."""
    integrating = False
    unstable = False
    flow = 1.0
    has_flow_tag = False
    changes_with: Literal["pv", "mv", "flow", "time"] | None = None
    """What its dynamics follow, if they vary too much for one tuning."""

    def __init__(self, seed: int | None) -> None:
        """Without a seed it has perfect sensors and no background disturbance."""
        self.ideal = seed is None
        self.random = random.Random(seed)
        self.drift = 0.0
        """The background disturbance, of unit variance."""
        self.true: Sequence[float] = [loop.pv for loop in self.loops]
        self._memory = math.exp(-self.scan / self.drift_time)
        self._scans = 0
        self._readings: Sequence[float] = ()
        self.rest()

    @abstractmethod
    def rest(self) -> None:
        """Set the states to the operating point."""

    @abstractmethod
    def advance(self, *mvs: float) -> Sequence[float]:
        """The true PVs one scan later."""

    def sample(self) -> Sequence[float]:
        """What the sensors see when they take a reading."""
        return self.true

    def run(self, mvs: Sequence[float]) -> Sequence[float]:
        """One scan; gives the readings."""
        if not self.ideal:
            fresh = math.sqrt(1 - self._memory * self._memory) * self.random.gauss(0, 1)
            self.drift = self._memory * self.drift + fresh
        self.true = self.advance(*mvs)
        self._scans += 1
        if not self._readings or self._scans % self.hold == 0:
            self._readings = [self._read(value) for value in self.sample()]
        return self._readings

    def _read(self, value: float) -> float:
        if self.ideal:
            return value
        return round((value + self.random.gauss(0, self.noise)) / self.resolution) * self.resolution
