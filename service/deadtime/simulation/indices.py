"""Performance indices of a response, with times in seconds from the step or the load.

`error` is the set point minus the PV without its noise, and `moves` are the changes of the MV. Both
have one value for each scan. An index that the response does not reach is None.
"""

import numpy as np

from deadtime.control.model import Floats

Indices = dict[str, float | None]

# The usual settling band, as a share of the step or of the largest error.
_SETTLED = 0.02
# A response must settle within this share of the run. An oscillation may end in the band by chance.
_LATEST_SETTLING = 0.95


def after_step(error: Floats, moves: Floats, scan: float, step: float) -> Indices:
    """Rise time is from 10 to 90 % of the step; settling is to within 2 % of it."""
    shape: Indices = dict.fromkeys(("rise_time", "overshoot_pct", "settling_time"))
    if step:
        done = 1 - error / step
        begun, reached = _first_at(done, 0.1), _first_at(done, 0.9)
        if begun is not None and reached is not None:
            shape["rise_time"] = (reached - begun) * scan
        shape["overshoot_pct"] = max(100 * (float(done.max()) - 1), 0.0)
        shape["settling_time"] = _settling_time(error, _SETTLED * abs(step), scan)
    return _integrals(error, moves, scan) | shape


def after_load(error: Floats, moves: Floats, scan: float) -> Indices:
    """Settling is to within 2 % of the largest error."""
    peak = float(np.abs(error).max())
    return _integrals(error, moves, scan) | {
        "peak_error": peak,
        "settling_time": _settling_time(error, _SETTLED * peak, scan),
        "final_error": float(error[-1]),
    }


def _integrals(error: Floats, moves: Floats, scan: float) -> Indices:
    time = np.arange(len(error)) * scan
    size, square = np.abs(error), error**2
    weighted = {"iae": size, "ise": square, "itae": time * size, "itse": time * square}
    found: Indices = {key: float(np.trapezoid(y, dx=scan)) for key, y in weighted.items()}
    return found | {"total_variation": float(np.abs(moves).sum())}


def _first_at(values: Floats, level: float) -> float | None:
    """When the values first reach the level, in scans and interpolated between samples."""
    index = int(np.argmax(values >= level))
    if values[index] < level:
        return None
    if not index:
        return 0.0
    return index - float((values[index] - level) / (values[index] - values[index - 1]))


def _settling_time(error: Floats, band: float, scan: float) -> float | None:
    """The time until the error stays within the band, or None if that is too late to be sure."""
    outside = np.flatnonzero(np.abs(error) > band)
    scans = int(outside[-1]) + 1 if outside.size else 0
    return scans * scan if scans <= _LATEST_SETTLING * len(error) else None
