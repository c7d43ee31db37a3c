"""A `robust` controller wired to an emulated plant, both resting at zero, one second a scan."""

import math
from collections.abc import Iterable
from functools import cache
from itertools import repeat
from typing import Any

import numpy as np

from deadtime.control.model import Floats, Model
from deadtime.tuning.result import Tuning
from deadtime.tuning.robust import build_robust, design_robust
from deadtime.tuning.settings import RobustSettings
from plant_emulator.process import Plant

MODELS = {
    "long delay": Model(gain=5.6, time_constants=(10.0,), dead_time=23.5),
    "pure delay": Model(gain=-2.0, dead_time=20.0),
    "long lag": Model(gain=30.0, time_constants=(400.0,), dead_time=12.0),
    "double lag": Model(gain=50.0, time_constants=(150.0, 100.0), dead_time=0.4),
    "integrator": Model(gain=0.1, dead_time=10.5, integrating=True),
    "lagged integrator": Model(
        gain=-0.05, time_constants=(8.0, 3.0), dead_time=5.0, integrating=True
    ),
    "underdamped": Model(gain=1.0, time_constants=(10.0, 10.0), damping=0.15, dead_time=5.0),
    "inverse response": Model(gain=2.0, time_constants=(20.0, 10.0), lead=-15.0, dead_time=5.0),
    "nearly cancelled": Model(gain=2.0, time_constants=(20.0, 10.0), lead=19.9, dead_time=15.0),
    "no dead time": Model(gain=1.0, time_constants=(10.0,), dead_time=0.0),
}


@cache
def tuned(model: Model, **settings: Any) -> Tuning:
    """`fast` unless a speed is given, since that asks the most of the law."""
    return design_robust(model, RobustSettings(**{"speed": "fast", **settings}), 1.0)


class Bench:
    def __init__(
        self,
        tuning: Tuning,
        *,
        gain: float = 1.0,
        delay: float = 1.0,
        limits: tuple[float, float] = (-math.inf, math.inf),
        rate: float | None = None,
        disturbance_model: Model | None = None,
        feed_forward: bool = True,
        follow_flow: bool = False,
    ) -> None:
        """`gain` and `delay` are the plant's over the model's."""
        assert tuning.model
        true = tuning.model.transfer()
        path = disturbance_model.transfer() if disturbance_model else None
        self.plant = Plant(
            [gain * weight for weight in true.num],
            true.den,
            delay * true.delay,
            1.0,
            disturbance_path=(path.num, path.den, path.delay) if path else None,
        )
        known = disturbance_model if feed_forward else None
        self.controller = build_robust(tuning, known, follow_flow, limits, rate)
        self.controller.start(0.0, 0.0)
        self._limits, self._rate = limits, rate or math.inf

    def run(
        self, scans: int, setpoint: float = 0.0, flows: Iterable[float] | None = None
    ) -> tuple[Floats, Floats]:
        """The true PV and the MV."""
        plant, controller, (low, high) = self.plant, self.controller, self._limits
        trace = []
        for _, flow in zip(range(scans), flows or repeat(plant.flow), strict=False):
            controller.update(plant.pv, plant.mv, plant.disturbance, plant.flow)
            window = max(low, plant.mv - self._rate), min(high, plant.mv + self._rate)
            mv = controller.output(setpoint, *window)
            trace.append((plant.true_pv, mv))
            plant.flow = flow
            plant.step(mv)
        pv, mv = np.array(trace).T
        return pv, mv

    def sensitivity_peak(self) -> float:
        """From the PV's answer to one wrong reading."""
        self.plant.pv = 1.0
        return float(np.abs(1 + np.fft.rfft(self.run(3000)[0], 2**15)).max())
