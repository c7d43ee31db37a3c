"""What the two SQLite files, and the readers of them, have in common."""

import contextlib
import sqlite3
from collections.abc import Iterable, Sequence
from itertools import chain, islice
from pathlib import Path

_ROWS_A_STATEMENT = 100


def read_only(path: Path) -> contextlib.closing[sqlite3.Connection]:
    """A connection that changes no file, and so is safe beside a running daemon."""
    # Even a read-only connection makes a log and its index, unless the file is called immutable.
    has_log = path.with_name(path.name + "-wal").exists()
    uri = f"{path.absolute().as_uri()}?{'mode=ro' if has_log else 'immutable=1'}"
    return contextlib.closing(sqlite3.connect(uri, uri=True, timeout=1.0))


def insert(connection: sqlite3.Connection, into: str, rows: Iterable[Sequence[object]]) -> None:
    """`into` is a statement up to its VALUES, such as "REPLACE INTO loops".

    A statement takes many rows, since after each this thread queues behind the scans for the GIL.
    """
    waiting = iter(rows)
    while some := list(islice(waiting, _ROWS_A_STATEMENT)):
        marks = ", ".join([f"({', '.join('?' * len(some[0]))})"] * len(some))
        connection.execute(f"{into} VALUES {marks}", [*chain(*some)])


def signature(path: Path) -> object:
    """Enough to notice that a refused file has been repaired, without reading it again."""
    with contextlib.suppress(FileNotFoundError):
        status = path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns
    return None
