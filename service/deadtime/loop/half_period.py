"""Half the ultimate period, which is the time scale of every monitor and hand-over."""

import math
from functools import lru_cache

from deadtime.control.model import Model
from deadtime.tuning.shape import Shape

# Both in scans. A scan is usually chosen as a tenth of the dead time or less, so no process is
# taken to be quicker than that, and one without a model is taken to be well slower.
_WITHOUT_MODEL = 50
_QUICKEST = 10


@lru_cache(maxsize=256)
def half_period_of(model: Model | None, scan: float) -> float:
    """Half the ultimate period, in scans. `scan` is in seconds.

    It equals the dead time for a pure delay, and approaches twice the dead time with a long lag.
    """
    if model is None:
        return _WITHOUT_MODEL
    return math.pi / Shape.of(model, scan).ultimate_frequency(highest=math.pi / _QUICKEST)
