"""A trend's rows as JSON and as CSV, in pieces that each take about a millisecond to make."""

import re
import time
from collections.abc import Iterator

import numpy as np

from deadtime.control.model import Floats
from deadtime.storage.trend_rows import Rows, Singles, joined, thinned
from deadtime.web.replies import to_json

MOST_POINTS = 20_000
_SHOWN = (
    *("pv", "setpoint", "mv", "prediction", "disturbance"),
    *("pv_min", "pv_max", "mv_min", "mv_max"),
)
_EXPORTED = ("pv", "setpoint", "mv", "pv_min", "pv_max", "mv_min", "mv_max")
# Without `points`, so many of the newest rows are given as they are, and so many for all the rest.
_NEWEST, _OLDER = 300, 600
_LINES_AT_A_TIME = 300
# The significant digits of single precision.
_DIGITS = 7


def to_show(rows: Rows, points: int | None, until: float) -> Rows:
    """A row that goes on beyond `until` ends there, since an excursion in it may be earlier."""
    if points is not None:
        rows = thinned(rows, min(points, MOST_POINTS))
    elif len(rows.time) <= _NEWEST:
        rows = thinned(rows, _NEWEST + _OLDER)
    else:
        # The row that both parts have lets the second one see a gap between them.
        older = thinned(rows.take(slice(-_NEWEST)), _OLDER)
        newest = thinned(rows.take(slice(-_NEWEST - 1, None)), 2 * _NEWEST + 1)
        rows = joined([older, newest.take(slice(1, None))])
    rows.stamps[-1:, 0] = np.minimum(rows.time[-1:], until)
    return rows


def as_json(rows: Rows) -> Iterator[bytes]:
    yield b'{"time":' + to_json(rows.time.tolist())
    for name in _SHOWN:
        yield b',"%s":%s' % (name.encode(), to_json(_rounded(rows.series(name)).tolist()))
    yield b"}"


def as_csv(rows: Rows) -> Iterator[bytes]:
    """Only numbers and times, so no spreadsheet finds a formula in it.

    `deadtime identify` holds each MV until the next row, so it is the mean over that time.
    """
    yield ",".join(("time", *_EXPORTED)).encode() + b"\r\n"
    columns = {name: rows.series(name) for name in _EXPORTED}
    following = np.append(rows.series("mv_mean")[1:], np.float32("nan"))
    adjoins = np.append(np.diff(rows.time) < 1.5 * rows.seconds[1:], False)
    columns["mv"] = np.where(adjoins & np.isfinite(following), following, columns["mv"])
    table = np.column_stack(list(columns.values()))
    for start in range(0, len(table), _LINES_AT_A_TIME):
        some = slice(start, start + _LINES_AT_A_TIME)
        milliseconds = np.rint(1000 * rows.time[some]).astype("datetime64[ms]")
        stamps = np.datetime_as_string(milliseconds, timezone="UTC").tolist()
        lines = to_json(_rounded(table[some]).tolist()).replace(b"null", b"")[2:-2].split(b"],[")
        yield b"".join(b"%s,%s\r\n" % (t.encode(), x) for t, x in zip(stamps, lines, strict=True))


def file_name(loop: str, rows: Rows) -> str:
    """A name of only letters, digits and dashes, whatever the loop is called."""
    stem = "-".join(re.findall(r"[A-Za-z0-9]+", loop))[:60] or "loop"
    began = time.strftime("-%Y%m%dT%H%M%SZ", time.gmtime(rows.time[0])) if rows.time.size else ""
    return f"trend-{stem}{began}.csv"


def _rounded(singles: Singles) -> Floats:
    """So that 54.9 is not shown as 54.900001525878906."""
    values = singles.astype(np.float64)
    with np.errstate(all="ignore"):
        decimals = _DIGITS - 1 - np.floor(np.log10(np.abs(values)))
        up, down = 10 ** np.maximum(decimals, 0), 10 ** np.maximum(-decimals, 0)
        return np.where(values == 0, 0.0, np.rint(values * up / down) * down / up)
