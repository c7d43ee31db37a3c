"""A public Loop on an emulated plant, and short ways to a design."""

import numpy as np
from pydantic import TypeAdapter

from deadtime import Loop
from deadtime.control.model import Model
from deadtime.tuning.design import design
from deadtime.tuning.settings import ControllerSettings
from plant_emulator.process import Plant

WIDE = {"pv_range": [-1000, 1000], "mv_range": [-1000, 1000]}


def lags(gain, time_constants, dead_time, **more):
    return {"gain": gain, "time_constants": time_constants, "dead_time": dead_time, **more}


def integrator(gain, dead_time, time_constants=(), **more):
    return lags(gain, list(time_constants), dead_time, integrating=True, **more)


def estimator(kind, **values):
    return {"structure": "smith-estimator", "estimator": {"kind": kind, **values}}


def tuned(model, controller, scan=0.01, uncertainty=0.0):
    settings = TypeAdapter(ControllerSettings).validate_python(controller)
    return design(model and Model(**model), settings, scan, uncertainty)


def plant_of(model, scan, **options):
    shape = Model(**model).transfer()
    return Plant(shape.num, shape.den, shape.delay, scan, **options)


class Rig:
    """Starts at rest and in auto."""

    def __init__(self, table, plant):
        self.plant = plant
        self.loop = Loop.from_dict(table, mv=plant.mv)
        self.loop.scan(plant.pv)
        self.loop.set_mode("auto")

    @classmethod
    def on_model(cls, model, controller, scan=0.25, pv=0.0, mv=0.0, **keys):
        table = {**WIDE, "scan": scan, "model": model, "controller": controller, **keys}
        return cls(table, plant_of(model, scan, pv=pv, mv=mv))

    def run(self, seconds, tell_valve=False):
        """The PV read and the MV given at each scan."""
        plant, pvs, mvs = self.plant, [], []
        for _ in range(round(seconds / plant.scan)):
            pvs.append(plant.pv)
            mvs.append(self.loop.scan(plant.pv, plant.valve if tell_valve else None))
            plant.step(mvs[-1])
        return np.array(pvs), np.array(mvs)

    def __getitem__(self, key):
        return self.loop.status()[key]
