"""The noise band: how far the PV may move by noise or by the sensor's resolution alone."""

import math

# As shares of pv_range. A move below the first does not matter. The second is a cap, because a
# fast oscillation looks like noise and would otherwise widen the band until it is hidden.
_NARROWEST, _WIDEST = 0.002, 0.05
# A PV that has only ever moved by more than this share is stepping, and not quantised.
_COARSEST_SENSOR = 0.045
_AVERAGED_SAMPLES = 200
# In steps of the sensor: a PV that moved this fast does not come to rest within one scan.
_FAST_MOVE = 20
# The band is this many mean changes from scan to scan (3.4 standard deviations of white noise),
# and a little more than one step of the sensor.
_MEAN_CHANGES, _SENSOR_STEPS = 3, 1.2


class NoiseBand:
    __slots__ = ("_count", "_last_step", "_mean_step", "_pv", "_span", "sensor_step")

    def __init__(self, span: float) -> None:
        self._span = span
        self._mean_step = self._last_step = 0.0
        self._count = 0
        self.sensor_step = self._pv = math.inf

    @property
    def was_moving_fast(self) -> bool:
        """Whether the PV's last move was far larger than the sensor's step."""
        return self._last_step > _FAST_MOVE * self.sensor_step

    def add(self, step: float, pv: float) -> float:
        """Take a sample, and the size of its change in one scan. Gives the band, in PV units."""
        if math.isfinite(step):
            self._count += 1
            self._mean_step += (step - self._mean_step) / min(self._count, _AVERAGED_SAMPLES)
            if step:
                self._last_step = step
        # A coarse sensor's rare steps mostly fall between two samples.
        change, self._pv = step or abs(pv - self._pv), pv
        if 0 < change < self.sensor_step:
            self.sensor_step = change
        span = self._span
        coarseness = (
            _SENSOR_STEPS * self.sensor_step if self.sensor_step < _COARSEST_SENSOR * span else 0.0
        )
        return min(
            max(_MEAN_CHANGES * self._mean_step, coarseness, _NARROWEST * span), _WIDEST * span
        )
