"""The plain PID controller. A model, if there is one, only serves what it reports."""

import math

from deadtime.control.model import Transfer
from deadtime.control.model_error import ModelError, load_filter
from deadtime.control.pid import Gains, Pid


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
    """With no model, a load shows only as the MV that it takes to hold a settled set point.

    The estimate stands still in manual, and from a set-point change until the error has died.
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
            # Noise may keep the error above the limit, so the wait ends after 20 ti anyway.
            self._setpoint, self._error, self._limit, self._wait = setpoint, error, error / 200, 20
        elif self._wait > 0 and self._error > self._limit:
            self._error += self._smoothing * (error - self._error)
            self._wait -= self._smoothing
        else:
            self._load -= move
        return self._load, self._pv


class PlainPid:
    """See `Controller`. Signals are kept as deviations from the starting point."""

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
