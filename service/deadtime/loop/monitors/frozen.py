"""Tells a reading that has frozen from one that has come to rest.

A PV may stand still for good reasons: the MV is at a limit under a heavy load, and the sensor is
coarse or has no noise. So an unchanging reading counts as frozen only with further evidence.
"""

import math

from deadtime.control.model import Model

# A reading that is sampled and held, or coarse, often stands still. A frozen one does so for
# `_LONG` times longer than ever before. For a noisy sensor, `_VERY_LONG` is evidence by itself.
_LONG, _VERY_LONG = 3, 20
# Changes that must have been seen before the sensor's habits count as known.
_KNOWN = 30
# A sensor is noisy if, in this share of samples, it jumps by more than `_JUMP` of its steps while
# the PV has no trend. That takes noise of about a step, which also shows when the PV is at rest.
_NOISY_SHARE, _JUMP = 0.15, 1.5
_AVERAGED_SAMPLES = 200
# Steps below this share of the span are the rounding of a simulation, and not a sensor's.
_FINEST_STEP = 1e-6
# A PV that settles by itself moves less than two noise bands in the last eighth of its lag, also
# if the process is four times as fast as its model.
_LAST_PART, _ABRUPT_BANDS = 1 / 8, 2
# In noise bands: a move of the PV that the model expects, and that could not have been missed.
_EXPECTED_BANDS = 5
# As a share of mv_range. Stiction can hide a smaller move.
_LARGE_MOVE = 0.1
# A reading has failed if it reaches an end of its range by a jump of `_LEAP` of the span, and the
# move before that was less than `_RUN_UP` of the jump.
_LEAP, _RUN_UP = 0.25, 0.05


class FrozenReading:
    """Times are counted in samples. A standstill is a time in which the reading does not change."""

    __slots__ = (
        "_changes", "_gain", "_highest_mv", "_is_real_sensor", "_jumps", "_lag", "_lagged_mv",
        "_lagged_pv", "_large_move", "_last_move", "_leapt", "_longest", "_longest_off",
        "_lowest_mv", "_mv_at_last_change", "_pv", "_pv_range", "_settles", "_span", "_standstill",
        "_stopped_abruptly", "_wait_samples", "_waited", "suspicion",
    )  # fmt: skip

    def __init__(self, pv_range: tuple[float, float], mv_span: float) -> None:
        self._pv_range = pv_range
        self._span, self._large_move = pv_range[1] - pv_range[0], _LARGE_MOVE * mv_span
        self._changes, self._jumps, self._is_real_sensor = 0, 0.0, False
        # The longest standstills so far: of all, and of those with the PV off its set point.
        self._longest = self._longest_off = 1.0
        self.suspicion: tuple[float, float] | None = None
        """The PV and the MV when the reading last changed, if the MV has since moved far."""
        self.reset()
        self.use(None, 1.0, math.inf)

    def use(self, model: Model | None, sample_time: float, wait_samples: float) -> None:
        """Take a new model. The evidence is kept, since a new tuning does not mend a sensor."""
        self._settles = settles = model is not None and not model.integrating
        self._lag = sum(model.time_constants) / sample_time if model and settles else 0.0
        self._gain = abs(model.gain) if model else 0.0
        self._wait_samples = wait_samples

    def reset(self) -> None:
        self._standstill = self._waited = 0.0
        self._pv = self._lowest_mv = self._highest_mv = math.nan
        self._last_move, self._leapt = 0.0, False
        self._lagged_pv = self._lagged_mv = self._mv_at_last_change = math.nan
        self._stopped_abruptly, self.suspicion = False, None

    def suspect(self, pv: float, mv: float) -> None:
        """Go on from the `suspicion` of before a restart."""
        self._lagged_pv, self._lagged_mv = self.suspicion = pv, mv
        self._pv, self._lowest_mv, self._highest_mv = pv, mv, mv

    def add(
        self, pv: float, step: float, error: float, mv: float, band: float, sensor_step: float
    ) -> None:
        """Take a sample. `step` is the PV's change in the last scan, and `sensor_step` its
        resolution.
        """
        if math.isnan(self._pv):
            self._pv = self._lagged_pv = pv
            self._lowest_mv = self._highest_mv = self._lagged_mv = mv
        if self._lag * _LAST_PART >= 1:
            self._lagged_mv += (mv - self._lagged_mv) / self._lag
            self._lagged_pv += (pv - self._lagged_pv) / (self._lag * _LAST_PART + 1)
        else:
            self._lagged_pv, self._lagged_mv = pv, mv
        if pv == self._pv and not abs(step) > 0:
            self._standstill += 1
            self._waited += abs(error) > band or (bool(error) and self.suspicion is not None)
            self._lowest_mv, self._highest_mv = min(self._lowest_mv, mv), max(self._highest_mv, mv)
            if self._highest_mv - self._lowest_mv > self._large_move and not self.suspicion:
                self.suspicion = pv, self._highest_mv if mv == self._lowest_mv else self._lowest_mv
            return
        jumped = abs(step) > max(_JUMP * sensor_step, _FINEST_STEP * self._span, abs(pv - self._pv))
        self._changes += 1
        self._jumps += (jumped - self._jumps) / min(self._changes, _AVERAGED_SAMPLES)
        self._is_real_sensor = sensor_step > _FINEST_STEP * self._span or self._jumps > _NOISY_SHARE
        self._longest = max(self._longest, self._standstill)
        self._longest_off = max(self._longest_off, min(self._waited, self._wait_samples))
        self._standstill = self._waited = 0.0
        move = abs(pv - self._pv)
        self._leapt = move > _LEAP * self._span and self._last_move < _RUN_UP * move
        self._last_move, self._pv, self.suspicion = move, pv, None
        self._lowest_mv = self._highest_mv = mv
        self._stopped_abruptly = abs(pv - self._lagged_pv) > _ABRUPT_BANDS * band
        self._mv_at_last_change = self._lagged_mv

    @property
    def has_stood_very_long(self) -> bool:
        """Whether the reading has stood still for far longer than it ever did before."""
        known = self._is_real_sensor and self._changes >= _KNOWN
        return known and self._standstill > _VERY_LONG * self._longest

    def is_at_range_end(self, band: float) -> bool:
        """Whether the PV has run to an end of its range. The MV is then rightly at its limit."""
        low, high = self._pv_range
        return not low + band < self._pv < high - band and not self._leapt

    def is_frozen(self, mv: float, band: float, flow: float) -> bool:
        """Whether the reading has frozen. Ask only with the MV at a limit and the PV off its set
        point.

        After a long standstill, one of three signs is enough: the sensor used to be noisy, the MV
        has moved far meanwhile, or the reading stopped abruptly while the model says that it should
        still be moving.
        """
        if self._waited * min(flow, 1.0) <= max(self._wait_samples, _LONG * self._longest_off):
            return False
        if self._jumps > _NOISY_SHARE and self.has_stood_very_long:
            return True
        # Without a model, or for an integrator, any large move should have shown.
        moved = self._gain * (self._highest_mv - self._lowest_mv) if self._settles else math.inf
        if self.suspicion and moved > _EXPECTED_BANDS * band:
            return True
        expected = self._gain * abs(mv - self._mv_at_last_change)
        return self._stopped_abruptly and expected > _EXPECTED_BANDS * band
