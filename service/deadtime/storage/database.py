"""The SQLite file. Every call blocks, so all of them are made from the storage thread."""

import json
import math
import sqlite3
import time
from collections import defaultdict
from collections.abc import Collection, Iterable
from pathlib import Path

from deadtime.identification.record import Record
from deadtime.storage import journal
from deadtime.storage.records import (
    AuditEntry,
    Changes,
    Event,
    HistoryEntry,
    StoredAlarms,
    StoredLoop,
    Wiring,
)
from deadtime.storage.sqlite_tools import insert, read_only

FILE_NAME = "deadtime.db"
FORMAT = 2
AUDIT_KEPT = 100_000
TRACES_KEPT = 200
# A longer relay test is thinned to so many rows.
TRACE_ROWS = 10_000
# Seconds for which the state of a loop that has left the config is kept.
_REMOVED_LOOPS_KEPT = 90 * 86400
_LISTED = "(SELECT value FROM json_each(?))"
_MAGIC = b"SQLite format 3\0"

_SCHEMA = f"""
BEGIN;
CREATE TABLE loops (
    name TEXT PRIMARY KEY, output TEXT NOT NULL, input TEXT NOT NULL,
    config_model TEXT NOT NULL, config_controller TEXT NOT NULL,
    revision INTEGER NOT NULL, saved TEXT NOT NULL, in_use INTEGER, removed REAL);
CREATE TABLE tunings (
    loop TEXT NOT NULL, id INTEGER NOT NULL, time REAL NOT NULL, who TEXT NOT NULL,
    source TEXT NOT NULL, tuning TEXT NOT NULL, PRIMARY KEY (loop, id));
CREATE TABLE audit (
    id INTEGER PRIMARY KEY, time REAL NOT NULL, who TEXT NOT NULL, loop TEXT,
    action TEXT NOT NULL, old TEXT NOT NULL, new TEXT NOT NULL);
CREATE INDEX audit_by_loop ON audit (loop);
CREATE TABLE traces (
    id INTEGER PRIMARY KEY, time REAL NOT NULL, loop TEXT NOT NULL, csv TEXT NOT NULL);
PRAGMA user_version = {FORMAT};
COMMIT;
"""
_ALARMS_SCHEMA = "CREATE TABLE IF NOT EXISTS alarms (source TEXT PRIMARY KEY, listed TEXT NOT NULL)"


class UnusableFile(Exception):
    """A file that is damaged or of another format, and must be left as it is."""

    def __init__(self, path: Path, cause: str, remedy: str = "restore it or move it away") -> None:
        super().__init__(f"{path} {cause}, and is left untouched; {remedy}")


def read(path: Path) -> dict[str, StoredLoop]:
    """Check the whole file and give its loops, without changing a byte of it."""
    try:
        with path.open("rb") as file:
            header = file.read(100)
    except FileNotFoundError:
        return {}
    if not header:
        return {}
    if len(header) < 100 or not header.startswith(_MAGIC):
        raise UnusableFile(path, "is damaged (it is no SQLite file)")
    try:
        with read_only(path) as connection:
            return _checked_loops(connection, path)
    except sqlite3.Error as error:
        if is_damage(error):
            raise UnusableFile(path, f"is damaged ({error})") from None
        raise


def read_alarms(path: Path) -> list[StoredAlarms]:
    """Of a file that `read` has passed. Format 1 has none."""
    if not path.exists():
        return []
    with read_only(path) as connection:
        if not connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'alarms'").fetchone():
            return []
        return [StoredAlarms(*row) for row in connection.execute("SELECT * FROM alarms")]


def read_audit(path: Path, query: journal.Query) -> list[AuditEntry]:
    """Newest first."""
    where, values = ("", []) if query.loop is None else ("AND loop = ?", [query.loop])
    with read_only(path) as connection:
        rows = connection.execute(
            "SELECT time, who, loop, action, old, new FROM audit "
            f"WHERE time > ? AND time <= ? {where} ORDER BY id DESC LIMIT ?",
            [query.since, query.until, *values, query.limit],
        )
        return [AuditEntry._make([*row[:4], *map(json.loads, row[4:])]) for row in rows]


def read_events(path: Path, query: journal.Query) -> list[tuple[Event, int]]:
    with read_only(path) as connection:
        return journal.select(connection, query)


def is_damage(error: BaseException) -> bool:
    """Whether the file's content is at fault, rather than the disk or a lock."""
    # A missing table or column is a plain SQLITE_ERROR, and undecodable text has no code.
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF
    damage = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
    return isinstance(error, sqlite3.Error) and code in damage


def _checked_loops(connection: sqlite3.Connection, path: Path) -> dict[str, StoredLoop]:
    connection.execute("BEGIN")
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if version > FORMAT:
        cause = f"is in format {version}, newer than this release's {FORMAT}"
        raise UnusableFile(path, cause, "run the newer release, or move the file away")
    if version < 1:
        if connection.execute("SELECT 1 FROM sqlite_master").fetchone():
            raise UnusableFile(path, "is not a deadtime state file")
        return {}
    (verdict,) = connection.execute("PRAGMA quick_check(1)").fetchone()
    if verdict != "ok":
        raise UnusableFile(path, f"is damaged ({verdict.splitlines()[-1]})")
    connection.execute("SELECT 1 FROM audit, traces LIMIT 0")
    histories: defaultdict[str, list[HistoryEntry]] = defaultdict(list)
    texts: dict[str, str] = {}
    for loop, *head, tuning in connection.execute(
        "SELECT loop, id, time, who, source, tuning FROM tunings ORDER BY loop, id"
    ):
        histories[loop].append(HistoryEntry._make([*head, texts.setdefault(tuning, tuning)]))
    return {
        name: StoredLoop._make([name, Wiring(output, input_), *rest, tuple(histories[name])])
        for name, output, input_, *rest in connection.execute(
            "SELECT name, output, input, config_model, config_controller, revision, saved, in_use "
            "FROM loops"
        )
    }


class Database:
    """A connection for writing, to a file that `read` has passed."""

    def __init__(self, path: Path) -> None:
        self._until_trim = 1
        self._connection = connection = sqlite3.connect(path, timeout=0.5)
        try:
            # The tables come before the log, so that the file itself always shows its format.
            (version,) = connection.execute("PRAGMA user_version").fetchone()
            if version == 0:
                connection.executescript(_SCHEMA)
            elif version < FORMAT:
                # Format 2 adds the journal, and optional fields that format 1's reader refuses.
                connection.execute(f"PRAGMA user_version = {FORMAT}")
            connection.executescript(journal.SCHEMA + _ALARMS_SCHEMA)
            connection.execute("PRAGMA journal_mode = WAL")
            connection.execute("PRAGMA synchronous = FULL")
            connection.execute("PRAGMA journal_size_limit = 8000000")
        except BaseException:
            connection.close()
            raise

    def write(self, changes: Changes, retuned: Collection[StoredLoop]) -> None:
        """All or nothing, and on the disk when it returns. Only `retuned` have a new history."""
        with self._connection as connection:
            self._put("loops", ((s.name, *s.wiring, *s[2:-1], None) for s in changes.loops))
            names = json.dumps([loop.name for loop in retuned])
            connection.execute(f"DELETE FROM tunings WHERE loop IN {_LISTED}", [names])
            self._put("tunings", ((s.name, *entry) for s in retuned for entry in s.history))
            self._put("audit", ((None, *e[:4], *map(json.dumps, e[4:])) for e in changes.audit))
            self._put("traces", ((None, t.time, t.loop, _csv(t.record)) for t in changes.traces))
            self._put("events", ((None, *event) for event in changes.events))
            self._put("alarms", changes.alarms)
            self._until_trim -= len(changes.events)
            if self._until_trim <= 0:
                journal.trim(connection)
                self._until_trim = journal.TRIM_EVERY
            for table, kept in (("audit", AUDIT_KEPT), ("traces", TRACES_KEPT)):
                newest = f"(SELECT max(id) FROM {table})"
                connection.execute(f"DELETE FROM {table} WHERE id <= {newest} - ?", [kept])
            if changes.configured is not None:
                self._age_removed_loops(changes.configured)

    def close(self) -> None:
        self._connection.close()

    def _put(self, table: str, rows: Iterable[tuple[object, ...]]) -> None:
        insert(self._connection, f"REPLACE INTO {table}", rows)

    def _age_removed_loops(self, configured: Iterable[str]) -> None:
        """A loop that is commented out for a while finds its tuning again."""
        execute, now = self._connection.execute, time.time()
        execute(
            f"UPDATE loops SET removed = ? WHERE removed IS NULL AND name NOT IN {_LISTED}",
            [now, json.dumps(list(configured))],
        )
        execute("DELETE FROM loops WHERE removed < ?", [now - _REMOVED_LOOPS_KEPT])
        execute("DELETE FROM tunings WHERE loop NOT IN (SELECT name FROM loops)")


def _csv(record: Record) -> str:
    stride = max(1, math.ceil(len(record.pv) / TRACE_ROWS))
    samples = zip(record.pv[::stride].tolist(), record.mv[::stride].tolist(), strict=False)
    step = record.scan * stride
    rows = (f"{k * step:.9g},{pv:.9g},{mv:.9g}\n" for k, (pv, mv) in enumerate(samples))
    return "time,pv,mv\n" + "".join(rows)
