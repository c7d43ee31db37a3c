"""The trend's parts, from a group's scans to the file and back."""

import json
import math
import os
import shutil
import sqlite3
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from deadtime.daemon.trend import _assembled
from deadtime.daemon.trend_recorder import Recorder
from deadtime.loop.readback import Verdict
from deadtime.storage.database import UnusableFile
from deadtime.storage.trend_file import Batch, TrendFile
from deadtime.storage.trend_rows import SERIES, Piece, Rows, joined, thinned
from deadtime.storage.trend_stretches import corrections
from deadtime.web import trend_table
from tests.support import ROOT

EPOCH, DAY = 1.8e9, 86400


def loop(name):
    return SimpleNamespace(
        name=name,
        core=SimpleNamespace(
            inputs=SimpleNamespace(pv=SimpleNamespace(value=54.9), mv=SimpleNamespace(value=40.0)),
            output=SimpleNamespace(mv=40.0, verdict=Verdict.MATCHES),
            setpoint=SimpleNamespace(value=55.0),
            regulator=SimpleNamespace(estimates=lambda: (1e300, 0.0)),
        ),
    )


def recorder_of(loops, period, interval):
    return Recorder(
        loops,
        period,
        SimpleNamespace(interval=interval, cores_replaced=0, unix_time_at=EPOCH.__add__),
    )


def steady(times, scan, loops=()):
    stamps = np.column_stack([times, times, np.full(len(times), scan)]).astype(float)
    return Rows(stamps, np.full((len(times), len(SERIES), *loops), 50, np.float32))


def shown(rows, points=None, until=math.inf):
    return json.loads(b"".join(trend_table.as_json(trend_table.to_show(rows, points, until))))


def read(file, name, since=-math.inf, until=math.inf):
    return _assembled(file.read(name, since, until, {}), since, until)


def test_one_scan_of_one_loop_in_a_thousand_shows_in_its_row():
    loops = [loop(str(k)) for k in range(1000)]
    recorder, core = recorder_of(loops, 0.1, 1.0), loops[700].core
    for scan in range(30):
        core.inputs.pv.value = {3: 99.0, 4: math.nan, 29: math.nan}.get(scan, 54.9)
        core.output.mv = 0.0 if scan == 12 else 40.0
        core.output.verdict = Verdict.FOREIGN if scan == 25 else Verdict.MATCHES
        core.inputs.mv.value = 77.0
        recorder.add(scan / 10)
    trend = shown(recorder.rows_of("700"))
    assert trend["time"] == [EPOCH + 0.9, EPOCH + 1.9, EPOCH + 2.9]
    assert (trend["pv"], trend["pv_max"]) == ([54.9, 54.9, None], [99, 54.9, 54.9])
    assert (trend["mv_min"], trend["mv_max"]) == ([40, 0, 40], [40, 40, 77])
    assert (trend["prediction"], trend["disturbance"]) == ([None] * 3, [0] * 3)
    assert recorder.rows_of("700").series("mv_mean").tolist() == [40, 36, 40]
    assert shown(recorder.rows_of("699"))["pv_max"] == [54.9] * 3


def test_a_daemon_that_was_frozen_leaves_a_gap():
    recorder = recorder_of([loop("A")], 0.1, 1.0)
    for scan in (*range(15), *range(100, 110)):
        recorder.add(scan / 10)
    assert shown(recorder.rows_of("A"))["mv"] == [40, 40, None, 40]


@pytest.mark.parametrize("points", [None, 1, 2, 3, 10, 999, 2000, 2001, 10**9])
def test_any_number_of_points_keeps_the_extremes_and_the_order(points):
    rows = joined([steady(EPOCH + start + np.arange(1000), 1) for start in (0, 5000)])
    rows.series("pv_max")[17], rows.series("mv_min")[1999] = 80, 3
    trend = shown(rows, points)
    assert len(trend["time"]) <= (points or 901)
    assert (np.diff(trend["time"]) > 0).all()
    assert (max(filter(None, trend["pv_max"])), min(filter(None, trend["mv_min"]))) == (80, 3)
    assert trend["pv"].count(None) == (points is None or points > 2)


@pytest.fixture
def in_memory():
    """A folder in which a commit does not wait for a disk."""
    with tempfile.TemporaryDirectory(
        dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    ) as path:
        yield Path(path)


def test_a_week_is_kept_with_every_excursion_and_the_file_stops_growing(in_memory):
    """One loop leaves the config after a day. The batches are long, to keep the test short."""
    file, pulses, sizes = TrendFile(in_memory), {}, {}
    for hour in range(10 * 24):
        names = ("A", "gone") if hour < 24 else ("A",)
        rows = steady(EPOCH + 3600 * hour + np.arange(0, 3600, 5), 5, [len(names)])
        rows.values[hour, SERIES.index("pv_max"), 0] = pulses[rows.time[hour]] = 100 + hour
        running = 3600.0 * (hour + 1)
        file.write([Batch(running, EPOCH, EPOCH + running, [Piece(names, rows)])])
        while file.age(running):
            pass
        sizes[hour // 24] = file.path.stat().st_size
    rows = read(file, "A")
    assert 8 * DAY < rows.time[-1] - rows.time[0] < 8.1 * DAY
    assert set(np.diff(rows.time)) == {5, 10, 60}
    for time, pulse in list(pulses.items())[-8 * 24 :]:
        near = np.searchsorted(rows.time, time)
        assert rows.series("pv_max")[near] == pulse
    assert np.count_nonzero(thinned(rows, 1000).series("pv_max") > 50) >= 8 * 24
    time, pulse = list(pulses.items())[-100]
    assert shown(read(file, "A", time - 1, time + 1), 5, time + 1)["pv_max"] == [pulse]
    assert read(file, "gone").time.size == 0
    assert sizes[9] - sizes[8] < (sizes[5] - sizes[4]) / 3


@pytest.mark.parametrize(
    ("stretches", "moves"),
    [
        ({0: 100, 500: 600}, {}),
        ({0: 100, 70: 90}, {0: -30}),
        # A clock that is a year fast for a while, and one that is a little slow.
        ({0: 100, 3e7: 3e7 + 20, 120: 130}, {3e7: 100 - 3e7}),
        ({0: 100, 50: 60, 110: 130}, {50: 50}),
        # A start with no clock.
        ({1000: 1100, 0: 20, 1200: 1300}, {}),
    ],
)
def test_only_what_would_overlap_or_lie_in_the_future_is_moved(stretches, moves):
    assert corrections(stretches) == moves


def written(folder, scans=3000):
    file, rows = TrendFile(folder), steady(EPOCH + np.arange(scans), 1, [1])
    rows.values[:] = np.random.default_rng(1).random(rows.values.shape)
    file.write([Batch(scans, EPOCH, EPOCH + scans, [Piece(("A",), rows)])])
    return file


def overwrite(path, offset):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(b"junk" * 20)


def newer(path):
    connection = sqlite3.connect(path)
    connection.execute("PRAGMA user_version = 99")
    connection.close()


@pytest.mark.parametrize(
    ("spoil", "report"),
    [
        (lambda path: overwrite(path, 0), "is damaged"),
        (lambda path: overwrite(path, 4096), "is damaged"),
        (lambda path: overwrite(path, 50_000), "is damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:30_000]), "is damaged"),
        (newer, "version 99, newer"),
    ],
)
def test_an_unusable_file_is_left_untouched_until_it_is_deleted(tmp_path, spoil, report):
    spoil(written(tmp_path).path)
    file = TrendFile(tmp_path)
    before = file.path.read_bytes()
    for use in (lambda: read(file, "A"), lambda: file.write([], {}), lambda: file.age(1e9)):
        with pytest.raises(UnusableFile, match=report):
            use()
    assert file.path.read_bytes() == before
    file.path.unlink()
    file.write([], {"since": 1})
    assert file.shift() == {"since": 1}


def test_the_last_of_the_disk_is_left_to_the_other_state(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=1e10, free=1e8))
    with pytest.raises(OSError, match="less than 200 MB"):
        written(tmp_path)


def test_the_sample_of_the_stored_format_is_read(tmp_path):
    shutil.copy(ROOT / "tests/data/stored/2/trend.db", tmp_path)
    trend = shown(read(TrendFile(tmp_path), "robust"))
    # The sample's link was cut before the daemon stopped, so its last row is a gap.
    *pvs, gap = trend["pv"]
    assert gap is None
    assert pvs == pytest.approx([50] * 173, abs=0.5)
    assert trend["mv_max"][-2] == pytest.approx(40, abs=0.5)


@pytest.mark.parametrize(
    "name", ['=cmd|"/c calc"!A1', "../../etc/x\r\nSet-Cookie: y", "температура"]
)
def test_a_file_name_is_plain(name):
    stem = trend_table.file_name(name, steady([EPOCH], 1)).removesuffix("-20270115T080000Z.csv")
    assert stem.isascii()
    assert stem.replace("-", "").isalnum()
