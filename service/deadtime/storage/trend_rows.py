"""Rows of a trend, each of which stands for one or more scans, and how they are merged."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from deadtime.control.model import Floats

Singles = NDArray[np.float32]

STAMPS = ("time", "first", "scan")
"""The Unix times of a row's last and first scan, and the seconds from one scan to the next."""
SERIES = (
    *("pv", "setpoint", "mv", "prediction", "disturbance"),
    *("pv_min", "mv_min", "pv_max", "mv_max", "mv_mean"),
)
"""The values at a row's last scan, the extremes of all its scans, and the mean of the MV since the
row before. The mean tells a model fit when, between two rows, the MV stepped."""
LASTS, MINIMA, MAXIMA, MV_MEAN = slice(0, 5), slice(5, 7), slice(7, 9), 9

SHORTEST_GAP = 1.0
"""Seconds. Scans that are missed for less than this do not break the line."""


class Rows(NamedTuple):
    """Oldest first. A value that is bad or unknown is NaN."""

    stamps: Floats
    """By row and `STAMPS`."""
    values: Singles
    """By row and `SERIES`, and then by loop if they are of several."""

    @property
    def time(self) -> Floats:
        return self.stamps[:, 0]

    @property
    def first(self) -> Floats:
        return self.stamps[:, 1]

    @property
    def seconds(self) -> Floats:
        """The time that each row covers."""
        return self.time - self.first + self.stamps[:, 2]

    def series(self, name: str) -> Singles:
        return self.values[:, SERIES.index(name)]

    def take(self, which: slice | NDArray[np.intp] | NDArray[np.bool_]) -> "Rows":
        return Rows(self.stamps[which], self.values[which])

    def moved(self, seconds: float) -> "Rows":
        return Rows(self.stamps + np.array([seconds, seconds, 0]), self.values) if seconds else self


NO_ROWS = Rows(np.empty((0, len(STAMPS))), np.empty((0, len(SERIES)), np.float32))


class Piece(NamedTuple):
    """Some rows of the loops that are scanned together."""

    names: tuple[str, ...]
    rows: Rows


def joined(parts: Sequence[Rows]) -> Rows:
    if not parts:
        return NO_ROWS
    return Rows(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def merged(rows: Rows, buckets: Floats) -> Rows:
    """One row for each run of equal numbers in `buckets`. No minimum or maximum is lost."""
    starts = np.flatnonzero(np.diff(buckets, prepend=-np.inf))
    stamps, values = rows.take(np.append(starts[1:], len(buckets)) - 1)
    stamps[:, 1] = rows.first[starts]
    values[:, MINIMA] = np.fmin.reduceat(rows.values[:, MINIMA], starts)
    values[:, MAXIMA] = np.fmax.reduceat(rows.values[:, MAXIMA], starts)
    means = rows.values[:, MV_MEAN]
    weights = (np.isfinite(means).T * rows.seconds).T
    with np.errstate(invalid="ignore"):
        sums = np.add.reduceat(np.where(weights > 0, weights * means, 0), starts)
        values[:, MV_MEAN] = sums / np.add.reduceat(weights, starts)
    return Rows(stamps, values)


def thinned(rows: Rows, most: int) -> Rows:
    """At most so many rows of one loop, among which an empty one marks each gap."""
    gaps = _gaps(rows, SHORTEST_GAP)
    if len(rows.time) + len(gaps) > most:
        width = (rows.time[-1] - rows.time[0]) / most
        rows = merged(rows, np.minimum((rows.time - rows.time[0]) // width, most - 1))
        gaps = _gaps(rows, max(SHORTEST_GAP, width))[: most - len(rows.time)]
    if not gaps.size:
        return rows
    gaps = np.sort(gaps)
    stamps = rows.stamps[gaps]
    stamps[:, :2] = stamps[:, :1] + SHORTEST_GAP / 2
    return Rows(
        np.insert(rows.stamps, gaps + 1, stamps, axis=0),
        np.insert(rows.values, gaps + 1, np.nan, axis=0),
    )


def _gaps(rows: Rows, least: float) -> NDArray[np.intp]:
    """The rows after which nothing was recorded for a while, the longest gap first."""
    seconds = rows.seconds
    unrecorded = np.diff(rows.time) - seconds[1:]
    found = np.flatnonzero(unrecorded > np.maximum(least, rows.stamps[:-1, 2] / 2))
    return found[np.argsort(-unrecorded[found], kind="stable")]
