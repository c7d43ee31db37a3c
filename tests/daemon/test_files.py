"""The two files of the state directory, and the bounds on their growth."""

import contextlib
import sqlite3

import numpy as np
import pytest

from deadtime.identification.record import Record
from deadtime.loop.alarm_table import Alarm
from deadtime.loop.saved import OperatingPoint, SavedLoop
from deadtime.storage import database, journal, recent
from deadtime.storage.database import Database, UnusableFile
from deadtime.storage.journal import Query
from deadtime.storage.recent import SLOT_BYTES, RecentFile, Slot
from deadtime.storage.records import AuditEntry, Changes, HistoryEntry, StoredLoop, Trace, Wiring

WIRING = Wiring("00" * 16, "ff" * 16)


def stored(name):
    history = (HistoryEntry(1, 0.0, "config", "config", "{}"),)
    return StoredLoop(name, WIRING, "null", "robust{}", 1, "{}", 1, history)


def test_old_audit_entries_traces_and_removed_loops_are_dropped(tmp_path, monkeypatch):
    monkeypatch.setattr(database, "AUDIT_KEPT", 5)
    monkeypatch.setattr(database, "TRACES_KEPT", 2)
    path, odd = tmp_path / "a?b#c.db", "'; DROP TABLE loops; -- °🌡"
    many = [f"°{k}🌡" for k in range(250)]
    long_test = Trace(0.0, odd, Record(1.0, np.zeros(25_000), np.zeros(25_000)))
    with contextlib.closing(Database(path)) as file:
        audit = [AuditEntry(k, "me", odd, "mv", None, k) for k in range(9)]
        loops = [stored(odd), *map(stored, many)]
        file.write(Changes(loops, audit, [long_test] * 3, [odd]), retuned=loops)
        assert [entry.new for entry in database.read_audit(path, Query(odd, 99))] == [8, 7, 6, 5, 4]
        assert database.read(path) == {loop.name: loop for loop in loops}
        monkeypatch.setattr(database, "_REMOVED_LOOPS_KEPT", -1)
        file.write(Changes([], [], [], [odd]), retuned=[])
    with contextlib.closing(sqlite3.connect(path)) as connection:
        assert connection.execute("SELECT loop FROM tunings").fetchall() == [(odd,)]
        traces = connection.execute("SELECT csv FROM traces").fetchall()
    assert [csv.count("\n") <= database.TRACE_ROWS + 1 for (csv,) in traces] == [True, True]


def test_a_slot_keeps_its_place_and_a_freed_one_is_used_again(tmp_path):
    path = tmp_path / "recent.bin"
    with contextlib.closing(RecentFile(path)) as file:
        first = file.slots(["A", "B"])
        for slot in first.values():
            slot.note(3, WIRING, "{}")
        second = file.slots(["C", "D", "A"])
    assert second["A"] is first["A"]
    assert path.stat().st_size // SLOT_BYTES == 3
    noted = {name: slot.noted() for name, slot in recent.read(path, "ABCD").items()}
    assert noted == {"A": (3, WIRING, "{}"), "C": None, "D": None}


def test_a_note_that_does_not_fit_or_is_torn_is_not_believed():
    block = bytearray(SLOT_BYTES)
    slot = Slot(memoryview(block))
    slot.note(1, WIRING, "x" * 1000)
    assert (slot.noted(), any(slot.memory)) == (None, False)
    slot.note(1, WIRING, '{"mode":"auto"}')
    block[block.index(b"auto")] ^= 1
    assert slot.noted() is None


def test_a_foreign_file_is_not_mapped(tmp_path):
    path = tmp_path / "recent.bin"
    path.write_bytes(b"deadtime recent 2\n")
    with pytest.raises(UnusableFile, match="newer format"):
        RecentFile(path)
    assert path.read_bytes() == b"deadtime recent 2\n"


def test_the_longest_state_of_a_loop_fits_its_note():
    long = -1.2345678901234567e-12
    saved = SavedLoop(
        mode="auto",
        setpoint=long,
        initial_point=OperatingPoint(pv=long, mv=long, disturbance=long, flow=long),
        restore_mv=long,
        relay_levels=(long, long),
        steady_mv=long,
        distrusts_pv=True,
        auto_request=True,
        alarms={alarm: alarm.text for alarm in Alarm if alarm.latched},
    )
    slot = Slot()
    slot.note(1, WIRING, saved.shortened().as_json())
    assert SavedLoop.model_validate_json(slot.noted()[2]).alarms.keys() == saved.alarms.keys()


@pytest.mark.parametrize("loop", [None, "A"])
def test_the_newest_events_are_found_without_reading_the_whole_journal(loop):
    events = [(k, "A", "plc", "alarm", "pv_high", "medium", "") for k in range(5000)]
    steps = []
    with contextlib.closing(sqlite3.connect(":memory:")) as connection:
        connection.executescript(journal.SCHEMA)
        connection.executemany("INSERT INTO events VALUES (NULL,?,?,?,?,?,?,?,NULL,NULL)", events)
        connection.set_progress_handler(lambda: steps.append(1), 1)
        found = journal.select(connection, Query(loop, limit=2))
    assert [event.time for event, _ in found] == [4999, 4998]
    assert len(steps) < len(events) / 10
