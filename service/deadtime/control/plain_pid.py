"""The `pid` structure. A model, if there is one, only gives the reported load and prediction."""

import math

from deadtime.control.model import Transfer
from deadtime.control.model_error import ModelError, load_filter
from deadtime.control.pid import Gains, Pid

# A set-point change counts as finished when the error has fallen by this factor. Noise may prevent
# that, so it also counts as finished after this many integral times.
_SETTLED_FACTOR, _LONGEST_WAIT = 200, 20


class _LoadFromModel:
    """The load and the prediction that a model gives."""

    __slots__ = ("_drift", "_error", "_filter")

    def __init__(self, model: Transfer, scan: float) -> None:
        self._error = ModelError(model, scan)
        self._filter = load_filter(model, scan)
        self._drift = model.num[-1] * model.delay if model.integrating else 0.0

    def update(self, pv: float, applied: float, setpoint: float | None) -> tuple[float, float]:
        error = self._error
        load = self._filter.step(error.slope(pv, applied))
        return load, error.pv + error.model.pending + self._drift * load


class _LoadFromMv:
    """With no model, the load is estimated as the change of MV that holds a settled set point.

    The estimate is frozen in manual and during a set-point change, so it misses a load that comes
    at such a time.
    """

    __slots__ = ("_error", "_limit", "_load", "_mv", "_pv", "_setpoint", "_smoothing", "_wait")

    def __init__(self, ti: float | None, scan: float) -> None:
        self._smoothing = -math.expm1(-scan / max(ti or 0.0, 10 * scan))
        self._load = self._mv = self._pv = self._setpoint = 0.0
        self._error = self._limit = self._wait = 0.0

    def update(self, pv: float, applied: float, setpoint: float | None) -> tuple[float, float]:
        if pv == pv:
            self._pv = pv
        move = self._smoothing * (applied - self._mv)
        self._mv += move
        error = 0.0 if setpoint is None else abs(setpoint - self._pv)
        if setpoint is None:
            self._setpoint = self._pv
        elif setpoint != self._setpoint:
            self._setpoint, self._error = setpoint, error
            self._limit, self._wait = error / _SETTLED_FACTOR, _LONGEST_WAIT
        elif self._wait > 0 and self._error > self._limit:
            self._error += self._smoothing * (error - self._error)
            self._wait -= self._smoothing
        else:
            self._load -= move
        return self._load, self._pv


class PlainPid:
    """A `Controller`. Signals are kept as deviations from the operating point."""

    __slots__ = ("_load", "_mv0", "_pid", "_pv", "_pv0", "_setpoint", "disturbance", "prediction")

    def __init__(self, gains: Gains, model: Transfer | None, scan: float) -> None:
        self._pid = Pid(gains, scan, model.delay if model else 0.0)
        self._load = _LoadFromModel(model, scan) if model else _LoadFromMv(gains.ti, scan)
        self._pv0 = self._mv0 = self._pv = 0.0
        self._setpoint: float | None = None
        self.disturbance = self.prediction = 0.0

    def start(self, pv: float, mv: float) -> None:
        self._pv0 = self.prediction = pv
        self._mv0 = mv

    def update(self, pv: float, applied: float, measured: float = 0.0, flow: float = 1.0) -> None:
        pv -= self._pv0
        applied -= self._mv0
        if pv == pv:
            self._pv = pv
        self._pid.update(self._pv, applied)
        self.disturbance, predicted = self._load.update(pv, applied, self._setpoint)
        self.prediction = self._pv0 + predicted
        self._setpoint = None

    def engage(self, mv: float) -> None:
        self._pid.engage(mv - self._mv0, self._pv, self.prediction - self._pv0)

    def output(self, setpoint: float, low: float, high: float) -> float:
        self._setpoint = setpoint = setpoint - self._pv0
        return self._mv0 + self._pid.output(setpoint, low - self._mv0, high - self._mv0)
