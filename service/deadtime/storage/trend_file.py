"""`trend.db`: the loops' past values and the totals of their shift. Every call blocks.

Rows are stored in compressed chunks, each of a few loops and a short time, so that a write appends
a few pages and a read unpacks little that it does not need. As chunks grow old they are merged into
those of a coarser tier. Their age is counted in seconds of recording, so neither a wrong clock nor
a long stop deletes anything.

The table `blocks` names the loops that share chunks, `stretches` has the times between steps of the
clock, `chunks` has the rows, and `shift` has the totals as compressed JSON. Without compression, a
loop would take 0.8 MB at one row a second and 2.3 MB at ten.
"""

import contextlib
import errno
import hashlib
import json
import shutil
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from deadtime.storage.database import UnusableFile, is_damage
from deadtime.storage.sqlite_tools import insert, signature
from deadtime.storage.trend_rows import SERIES, STAMPS, Piece, Rows, joined, merged
from deadtime.storage.trend_stretches import corrections

FILE_NAME = "trend.db"
VERSION = 1


class Tier(NamedTuple):
    """The seconds that a row and a chunk cover. The first tier keeps them as they come."""

    row: float
    chunk: float
    kept: float
    """The age at which its chunks move to the next tier, or are dropped."""


TIERS = (Tier(0, 0, 3600), Tier(10, 600, 12 * 3600), Tier(60, 3600, 8 * 86400))
_LOOPS_IN_A_BLOCK = 16
# So that reads and writes do not wait long behind the merging of a thousand loops' chunks.
_BLOCKS_MERGED_AT_ONCE = 8
# The trend leaves this much of the disk free for the state that matters more: bytes, or a share.
_RESERVE, _RESERVE_SHARE = 200e6, 0.05

_SCHEMA = f"""
BEGIN;
CREATE TABLE blocks (id INTEGER PRIMARY KEY, names TEXT NOT NULL);
CREATE TABLE stretches (id INTEGER PRIMARY KEY, began REAL NOT NULL UNIQUE, ended REAL NOT NULL,
    recorded REAL NOT NULL);
CREATE TABLE chunks (
    id INTEGER PRIMARY KEY, tier INTEGER NOT NULL, recorded REAL NOT NULL, block INTEGER NOT NULL,
    stretch REAL NOT NULL, first REAL NOT NULL, last REAL NOT NULL, length INTEGER NOT NULL,
    data BLOB NOT NULL);
CREATE INDEX chunks_by_age ON chunks (tier, recorded, block, first, last);
CREATE TABLE shift (id INTEGER PRIMARY KEY, data BLOB NOT NULL);
PRAGMA user_version = {VERSION};
COMMIT;
"""


class Batch(NamedTuple):
    """The rows of all loops for a few seconds."""

    running: float
    """Seconds for which this daemon had run at its end."""
    stretch: float
    ended: float
    """Unix seconds."""
    pieces: Sequence[Piece]


class Found(NamedTuple):
    parts: list[tuple[float, Rows]]
    """Each with its stretch."""
    corrections: dict[float, float]


class TrendFile:
    """Each call opens the file anew, so it may be deleted or restored under a running daemon."""

    def __init__(self, directory: Path) -> None:
        self.path = directory / FILE_NAME
        self._checked: int | None = None
        self._refusal: tuple[object, UnusableFile] | None = None
        # The seconds of recording that the file held when this daemon started.
        self._recorded_at_start: float | None = None

    def write(self, batches: Sequence[Batch], shift: Any = None) -> None:
        """All or nothing. `shift` is any JSON, or None to leave what is there."""
        with self._opened() as connection:
            self._check_room(connection)
            if shift is not None:
                packed = zlib.compress(json.dumps(shift).encode(), 1)
                connection.execute("REPLACE INTO shift VALUES (1, ?)", [packed])
            for batch in batches:
                self._append(connection, batch)

    def shift(self) -> Any:
        with self._opened() as connection:
            row = connection.execute("SELECT data FROM shift").fetchone()
            return row and json.loads(zlib.decompress(row[0]))

    def read(self, name: str, since: float, until: float, newer: dict[float, float]) -> Found:
        """One loop's rows of at least these times. `newer` are the stretches still in memory."""
        with self._opened() as connection:
            stored = dict(connection.execute("SELECT began, ended FROM stretches ORDER BY id"))
            moves = corrections(stored | newer)
            columns = dict(
                connection.execute(
                    "SELECT b.id, n.key FROM blocks b, json_each(b.names) n "
                    "WHERE n.value = json_extract(?, '$')",
                    [json.dumps(name)],
                )
            )
            chunks = connection.execute(
                "SELECT stretch, block, length, data FROM chunks INDEXED BY chunks_by_age "
                f"WHERE block IN ({', '.join(map(str, columns))}) AND last >= ? AND first <= ?",
                [since - max([0, *moves.values()]), until - min([0, *moves.values()])],
            )
            parts = [
                (stretch, _unpacked(length, data, columns[block]))
                for stretch, block, length, data in chunks
            ]
        return Found(parts, moves)

    def age(self, running: float) -> bool:
        """Merge or drop some of the chunks that have grown old. True if there may be more."""
        with self._opened() as connection:
            now = self._recorded(connection, running)
            for number, tier in enumerate(TIERS):
                query = "SELECT min(recorded) FROM chunks WHERE tier = ?"
                (oldest,) = connection.execute(query, [number]).fetchone()
                if oldest is None:
                    continue
                if tier is TIERS[-1]:
                    if oldest < now - tier.kept:
                        _drop_until(connection, now - tier.kept)
                    continue
                length = TIERS[number + 1].chunk
                if (end := (oldest // length + 1) * length) <= now - tier.kept:
                    _merge_into_next_tier(connection, number, end)
                    return True
        return False

    def _append(self, connection: sqlite3.Connection, batch: Batch) -> None:
        recorded = self._recorded(connection, batch.running)
        connection.execute(
            "INSERT INTO stretches VALUES (NULL, ?1, ?2, ?3) "
            "ON CONFLICT (began) DO UPDATE SET ended = ?2, recorded = ?3",
            [batch.stretch, batch.ended, recorded],
        )
        blocks, chunks = [], []
        for names, (stamps, values) in batch.pieces:
            for start in range(0, len(names), _LOOPS_IN_A_BLOCK):
                some = slice(start, start + _LOOPS_IN_A_BLOCK)
                text = json.dumps(names[some])
                block = block_id(text)
                blocks.append((block, text))
                rows = Rows(stamps, values[..., some])
                chunks.append(chunk_of(0, recorded, block, batch.stretch, rows))
        insert(connection, "INSERT OR IGNORE INTO blocks", blocks)
        insert(connection, "INSERT OR IGNORE INTO chunks", chunks)

    def _recorded(self, connection: sqlite3.Connection, running: float) -> float:
        if self._recorded_at_start is None:
            (latest,) = connection.execute("SELECT max(recorded) FROM stretches").fetchone()
            self._recorded_at_start = (latest or 0.0) - running
        return self._recorded_at_start + running

    def _check_room(self, connection: sqlite3.Connection) -> None:
        disk = shutil.disk_usage(self.path.parent)
        reserve = min(_RESERVE, _RESERVE_SHARE * disk.total)
        if disk.free < reserve and not connection.execute("PRAGMA freelist_count").fetchone()[0]:
            raise OSError(errno.ENOSPC, f"less than {reserve / 1e6:.3g} MB of the disk are free")

    @contextlib.contextmanager
    def _opened(self) -> Iterator[sqlite3.Connection]:
        """One transaction. The journal is a plain file: a write-ahead log needs a mapped one."""
        if self._refusal and self._refusal[0] == signature(self.path):
            raise self._refusal[1].with_traceback(None)
        try:
            with contextlib.closing(sqlite3.connect(self.path, timeout=2.0)) as connection:
                self._check(connection)
                # Otherwise each page that is freed would be written twice more.
                connection.execute("PRAGMA secure_delete = OFF")
                with connection:
                    yield connection
        except (sqlite3.Error, zlib.error, ValueError, UnusableFile) as error:
            if isinstance(error, sqlite3.Error) and not is_damage(error):
                raise
            damaged = UnusableFile(self.path, f"is damaged ({error})", "delete it or move it away")
            self._refusal = (
                signature(self.path),
                error if isinstance(error, UnusableFile) else damaged,
            )
            self._checked = None
            raise self._refusal[1] from None

    def _check(self, connection: sqlite3.Connection) -> None:
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        if version > VERSION:
            cause = f"is of version {version}, newer than this release's {VERSION}"
            raise UnusableFile(self.path, cause, "run the newer release, or move the file away")
        if version < 1:
            if connection.execute("SELECT 1 FROM sqlite_master").fetchone():
                raise UnusableFile(self.path, "is not a deadtime trend", "move it away")
            connection.executescript(_SCHEMA)
        if (inode := self.path.stat().st_ino) != self._checked:
            (verdict,) = connection.execute("PRAGMA quick_check(1)").fetchone()
            if verdict != "ok":
                raise ValueError(verdict.splitlines()[-1])
            self._checked, self._recorded_at_start = inode, None


def _merge_into_next_tier(connection: sqlite3.Connection, tier: int, end: float) -> None:
    """Merge the chunks of some blocks that were recorded before `end`, into the next tier."""
    old = "FROM chunks WHERE tier = ? AND recorded < ?"
    blocks = connection.execute(
        f"SELECT DISTINCT block {old} LIMIT {_BLOCKS_MERGED_AT_ONCE}", [tier, end]
    ).fetchall()
    chunks = []
    for (block,) in blocks:
        by_stretch: dict[float, list[Rows]] = {}
        for stretch, length, data in connection.execute(
            f"SELECT stretch, length, data {old} AND block = ? ORDER BY first", [tier, end, block]
        ):
            by_stretch.setdefault(stretch, []).append(_unpacked(length, data, slice(None)))
        connection.execute(f"DELETE {old} AND block = ?", [tier, end, block])
        for stretch, parts in by_stretch.items():
            rows = joined(parts)
            rows = merged(rows, rows.time // TIERS[tier + 1].row)
            chunks.append(chunk_of(tier + 1, end - 1, block, stretch, rows))
    insert(connection, "INSERT OR IGNORE INTO chunks", chunks)


def _drop_until(connection: sqlite3.Connection, recorded: float) -> None:
    last = len(TIERS) - 1
    connection.execute("DELETE FROM chunks WHERE tier = ? AND recorded < ?", [last, recorded])
    connection.execute("DELETE FROM blocks WHERE id NOT IN (SELECT block FROM chunks)")
    connection.execute("DELETE FROM stretches WHERE recorded < ?", [recorded - TIERS[last].chunk])


def block_id(names: str) -> int:
    """The ID of a JSON list of loops. The same loops get the same ID in every run."""
    return int(hashlib.blake2b(names.encode(), digest_size=7).hexdigest(), 16)


def chunk_of(tier: int, recorded: float, block: int, stretch: float, rows: Rows) -> tuple[Any, ...]:
    """A row of the table `chunks`.

    The bytes are ordered by loop, series, place in the number, and row (a byte shuffle). Similar
    bytes then stand together, and compress well.
    """
    length = len(rows.time)
    by_loop = np.ascontiguousarray(rows.values.T, "<f4").view(np.uint8).reshape(-1, length, 4)
    data = zlib.compress(rows.stamps.astype("<f8").tobytes() + by_loop.swapaxes(1, 2).tobytes(), 1)
    return None, tier, recorded, block, stretch, rows.first[0], rows.time[-1], length, data


def _unpacked(length: int, data: bytes, loops: int | slice) -> Rows:
    plain = zlib.decompress(data)
    stamps = np.frombuffer(plain, "<f8", length * len(STAMPS)).reshape(length, -1)
    stored = np.frombuffer(plain, np.uint8, offset=stamps.nbytes)
    wanted = stored.reshape(-1, len(SERIES), 4, length)[loops]
    return Rows(stamps.copy(), wanted.swapaxes(-1, -2).copy().view("<f4")[..., 0].T)
