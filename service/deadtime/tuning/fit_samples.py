"""A record made ready for fitting: spikes out, few enough samples, and free of units."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from deadtime.control.model import Floats
from deadtime.errors import TuningError
from deadtime.tuning.record import Record, resolution, white_noise

MAX_SAMPLES = 2_400
_MIN_READINGS = 20


@dataclass(frozen=True, eq=False)
class Samples:
    """Time is counted in samples; `u` is the MV's change since before the first of them."""

    u: Floats
    y: Floats
    """The PV at the samples in `seen` only."""
    seen: NDArray[np.intp]
    noise: float
    """The white part of the noise on `y`."""
    period: float
    """Seconds from one sample to the next."""
    pv_unit: float
    pv_zero: float
    mv_unit: float
    mv_zero: float


def clean(record: Record) -> Record:
    """The record with NaN for spikes, and an MV everywhere. Refuses one with nothing to fit."""
    pv, mv = record.pv.astype(float), record.mv.astype(float)
    known = np.isfinite(mv)
    pv[~(np.isfinite(pv) & known)] = np.nan
    seen = np.flatnonzero(np.isfinite(pv))
    if seen.size < _MIN_READINGS:
        raise TuningError(
            "no_data",
            f"there are only {seen.size} usable readings, and a fit needs {_MIN_READINGS}",
            "record for longer or more often",
        )
    mv = mv[np.maximum.accumulate(np.where(known, np.arange(mv.size), known.argmax()))]
    readings = pv[seen]
    smooth = median_filter(readings, 5, mode="mirror")
    noise = max(white_noise(readings), resolution(readings) / 3)
    pv[seen[np.abs(readings - smooth) > 4.5 * noise + 0.03 * np.ptp(smooth)]] = np.nan
    if not np.ptp(mv[: seen[-1]]):
        raise TuningError(
            "no_excitation", "the MV never moves", "record a step test or a relay test"
        )
    if not np.ptp(smooth):
        raise TuningError(
            "no_response",
            "the PV never moves",
            "check that the MV reaches the plant and the sensor is live",
        )
    return Record(record.scan, pv, mv)


def condense(record: Record, limit: int = MAX_SAMPLES) -> Samples:
    """Average a clean record over blocks, so that at most `limit` samples are left."""
    block = -(-record.pv.size // limit)
    # An odd block has a middle reading, so its average PV belongs to the instant of a sample.
    block += 1 - block % 2
    count = record.pv.size // block
    mv = record.mv[: count * block].reshape(count, block).mean(axis=1)
    pv = np.concatenate([np.full(block // 2, np.nan), record.pv])[: count * block]
    blocks = pv.reshape(count, block)
    readings = np.isfinite(blocks).sum(axis=1)
    seen = np.flatnonzero(readings >= max(np.median(readings[readings > 0]) / 2, 1))
    y = np.nansum(blocks[seen], axis=1) / readings[seen]
    pv_zero, pv_unit = float(y.mean()), float(y.std()) or 1.0
    mv_zero, mv_unit = float(record.mv[0]), float(mv.std()) or 1.0
    y = (y - pv_zero) / pv_unit
    return Samples(
        u=(mv - mv_zero) / mv_unit,
        y=y,
        seen=seen,
        noise=white_noise(y),
        period=record.scan * block,
        pv_unit=pv_unit,
        pv_zero=pv_zero,
        mv_unit=mv_unit,
        mv_zero=mv_zero,
    )
