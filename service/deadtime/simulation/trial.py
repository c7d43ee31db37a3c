"""One controller run through the scenario, in the same `Loop` that the daemon runs."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from deadtime.control.model import Floats
from deadtime.errors import ConfigError, TuningError
from deadtime.loop.public import Loop
from deadtime.loop.settings import LoopSettings
from deadtime.loop.signals import Signals
from deadtime.loop.specification import Specification
from deadtime.simulation.scenario import Scenario
from deadtime.tuning.design import design, feedback
from deadtime.tuning.margins import LoopGain
from deadtime.tuning.result import Tuning
from deadtime.tuning.schedule import tuning_in
from deadtime.tuning.settings import ControllerSettings
from plant_emulator.process import Plant


@dataclass(frozen=True)
class Trial:
    label: str
    tuning: Tuning
    loop_gain: LoopGain
    """On the scenario's plant."""
    pv: Floats
    """In PV units and without the sensor's noise, at times 0, scan, ... up to the duration."""
    mv: Floats
    status: dict[str, Any]
    """The loop's status at the end."""


def candidates(
    settings: LoopSettings, wanted: Iterable[tuple[str, ControllerSettings]]
) -> list[tuple[str, Tuning]]:
    """A unique label and a tuning on the loop's model, for each controller table.

    Each table comes with the place where the user gave it, which a ConfigError then names.
    """
    found = []
    seen: Counter[str] = Counter()
    for where, controller in wanted:
        name = controller.structure
        seen[name] += 1
        try:
            if settings.schedule and settings.schedule.points and controller is settings.controller:
                tuning = Specification.configured(settings).design()
            else:
                tuning = design(settings.model, controller, settings.scan)
        except TuningError as error:
            raise ConfigError(f"{where}: {error}") from None
        found.append((name if seen[name] == 1 else f"{name} ({seen[name]})", tuning))
    return found


def run(
    label: str,
    tuning: Tuning,
    settings: LoopSettings,
    scenario: Scenario,
    position: float | None = None,
) -> Trial:
    """Run the scenario, even if it is unstable. A schedule's margins are those at `position`."""
    design_there = tuning if position is None else tuning_in(tuning, position)
    if tuning.schedule is None:
        settings = settings.model_copy(update={"schedule": None})
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            loop_gain = LoopGain(feedback(design_there), scenario.plant)
            plant = _plant(scenario, settings.scan)
    except (ArithmeticError, ValueError):
        raise ConfigError(
            "the process's times and the scan period are too far apart in size to compute with;"
            " check their units"
        ) from None
    # Not Loop.from_dict, which would search for the same design again.
    loop = Loop(Signals(settings), tuning, scenario.mv)
    loop.scan(scenario.pv, operating_point=position)
    loop.set_mode("auto")
    loop.set_setpoint(scenario.pv + scenario.step)
    pv, mv = np.empty((2, round(scenario.duration / settings.scan) + 1))
    for index in range(len(pv)):
        pv[index] = plant.true_pv
        mv[index] = output = loop.scan(plant.pv, operating_point=position)
        plant.step(output)
    return Trial(label, design_there, loop_gain, pv, mv, loop.status())


def _plant(scenario: Scenario, scan: float) -> Plant:
    transfer = scenario.plant
    plant = Plant(
        transfer.num,
        transfer.den,
        transfer.delay,
        scan,
        pv=scenario.pv,
        mv=scenario.mv,
        seed=scenario.seed,
        noise=scenario.noise,
    )
    if load := scenario.load:
        plant.add_load(load.kind, load.size, load.where, period=load.period, start=load.time)
    return plant
