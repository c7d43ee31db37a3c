"""Notices a loop that cannot reach its set point, because the MV is at a limit."""

import math

from deadtime.loop.settings import LoopSettings
from deadtime.tuning.result import Tuning

# As a share of mv_range: a valve that stands this far from the MV is held by the PLC.
_HELD = 0.01
# Noise lifts the MV off its limit now and then, for up to this share of the time.
_FREE_SHARE = 0.25
# An integrator has no lag to wait for. It gets the time in which a tenth of the MV's range moves
# the PV by a hundredth of its span.
_INTEGRATOR_SHARE = 0.1


class Saturation:
    """Compares the mean error over one `span` at the limit with that over the span before.

    It is `active` if the error is not shrinking. A heavy load does that, and so do a wrong sign, a
    failed actuator and a sensor that has fallen out.
    """

    __slots__ = (
        "_applied", "_error_sum", "_free", "_held", "_last_mean", "_mv_range", "_scans", "_sign",
        "active", "span",
    )  # fmt: skip

    def __init__(self, settings: LoopSettings, tuning: Tuning | None, half_period: float) -> None:
        self._mv_range = low, high = settings.mv_range
        self._held = _HELD * (high - low)
        self.span = half_period + _lag(settings, tuning) / settings.scan
        """The scans that a PV needs to show that it is closing on its set point."""
        self._applied = math.nan
        self.reset()

    def reset(self) -> None:
        self.active = False
        self._last_mean = math.inf
        self._error_sum = self._sign = 0.0
        self._scans = self._free = 0

    @property
    def was_just_at_limit(self) -> bool:
        """Whether the MV has lately been at a limit, and has not left it since."""
        return bool(self._scans or self.at_limit) and not self._free

    @property
    def at_limit(self) -> bool:
        """Whether the MV has been at a limit for a whole span or more."""
        return self._last_mean < math.inf

    def add(
        self, error: float, band: float, scans: int, wanted: float, applied: float, stopped: bool
    ) -> None:
        """Take a sample that stands for this many scans.

        `wanted` is the MV that was written, and `stopped` whether it lies beyond a limit in the
        PLC.
        """
        low, high = self._mv_range
        held = applied == self._applied and abs(wanted - applied) > self._held
        self._applied = applied
        if low < wanted < high and not (held or stopped):
            if not (self._scans or self._last_mean < math.inf):
                return
            self._free += scans
            if self._free > _FREE_SHARE * self.span:
                self.reset()
                return
        if self.active and (abs(error) < self._last_mean - 2 * band or error * self._sign < 0):
            self.reset()
        self._scans += scans
        self._error_sum += scans * error
        if self._scans >= self.span:
            mean = abs(self._error_sum) / self._scans
            self.active = mean > band and mean > self._last_mean - band
            self._last_mean, self._sign, self._error_sum = mean, self._error_sum, 0.0
            self._scans = self._free = 0


def _lag(settings: LoopSettings, tuning: Tuning | None) -> float:
    """The process's lag in seconds. Without a model, a PID's integral time stands for it."""
    if tuning is None or tuning.model is None:
        return float(tuning.resolved.get("ti", 0.0)) if tuning else 0.0
    model = tuning.model
    lag = sum(model.time_constants)
    if model.integrating:
        (pv_low, pv_high), (mv_low, mv_high) = settings.pv_range, settings.mv_range
        lag += _INTEGRATOR_SHARE * (pv_high - pv_low) / abs(model.gain * (mv_high - mv_low))
    return lag
