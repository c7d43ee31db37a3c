"""How quickly a loop's plant answers: the time scale of every guard and hand-over."""

import math
from functools import lru_cache

from deadtime.control.model import Model

_WITHOUT_MODEL = 50
_QUICKEST = 10


@lru_cache(maxsize=256)
def pace(model: Model | None, scan: float) -> float:
    """Half the ultimate period, in scans: the dead time of a pure delay, twice it with a lag."""
    if model is None:
        return _WITHOUT_MODEL
    delay = model.dead_time + scan / 2
    low, high = 1e-9 / delay, 1.5 * math.pi / delay
    for _ in range(20):
        middle = math.sqrt(low * high)
        if middle * delay + _phase_lag(model, middle) < math.pi:
            low = middle
        else:
            high = middle
    return max(_QUICKEST, math.pi / low / scan)


def _phase_lag(model: Model, omega: float) -> float:
    if model.damping is None:
        lag = sum(math.atan(omega * time) for time in model.time_constants)
    else:
        ratio = omega * model.time_constants[0]
        lag = math.atan2(2 * model.damping * ratio, 1 - ratio * ratio)
    return lag + model.integrating * math.pi / 2 - math.atan(omega * model.lead)
