"""Simulates a tuning on its model, from rest and without limits on the MV."""

import math
from typing import NamedTuple

import numpy as np

from deadtime.control.model import Floats, Model
from deadtime.control.sampling import sample
from deadtime.tuning.design import build
from deadtime.tuning.result import Tuning

# In scans; a bound on the time that a proposal takes.
_LONGEST = 60_000
# In apparent dead times: a well-tuned loop has settled after `_SETTLING`. One that recovers only
# as fast as the process's lag gets up to `_SLOW_TAIL` more.
_SETTLING, _SLOW_TAIL = 14, 20
# A response this many times its expected size has diverged.
_DIVERGED = 100


class Response(NamedTuple):
    """One value for each scan. Values are NaN from where an unstable loop has diverged."""

    pv: Floats
    mv: Floats


def scans_to_settle(model: Model, scan: float, patience: int = 1) -> int:
    lags = model.time_constants or (0.0,)
    # The apparent dead time in seconds, which sets how fast any controller can be.
    delay = model.dead_time + abs(model.lead) + 2 * scan
    delay += min(lags) if len(lags) + model.integrating > 1 else 0.0
    length = _SETTLING * delay + min(3 * max(lags), _SLOW_TAIL * delay)
    return min(int(patience * length / scan), _LONGEST)


def respond(
    model: Model,
    tuning: Tuning,
    *,
    setpoint: float = 0.0,
    load: float = 0.0,
    misread: int = 0,
    patience: int = 1,
) -> Response:
    """The response to a set-point step (PV units) and a load step (MV units).

    The first `misread` readings are 1 too high. The run is `patience` times as long as a well-tuned
    loop needs to settle.
    """
    scans = scans_to_settle(model, tuning.scan, patience)
    plant, controller = sample(model.transfer(), tuning.scan), build(tuning)
    state, pv, mvs = np.zeros(plant.b.size), np.zeros(scans + plant.delay + 1), np.zeros(scans - 1)
    load_effect = load * abs(model.gain) * (scans * tuning.scan) ** model.integrating
    bound = _DIVERGED * (setpoint + load_effect + bool(misread))
    controller.start(0.0, 0.0)
    controller.update(0.0, 0.0)
    controller.engage(0.0)
    for k in range(scans - 1):
        mvs[k] = mv = controller.output(setpoint, -math.inf, math.inf)
        pv[k + 1 + plant.delay] = plant.c @ state + plant.d * (mv + load)
        state += plant.a @ state + plant.b * (mv + load)
        if not abs(pv[k + 1]) < bound:
            pv[k + 1 :] = mvs[k + 1 :] = math.nan
            break
        controller.update(float(pv[k + 1]) + (k < misread), mv)
    return Response(pv[:scans], mvs)
