"""The journal's table in the SQLite file: its schema, its queries and its bound."""

import math
import sqlite3
from collections.abc import Iterable
from typing import NamedTuple

from deadtime.storage.records import Event

EVENTS_KEPT = 200_000
# Counting each loop's events takes tens of milliseconds, so it is done after this many new ones.
TRIM_EVERY = 2_000

SCHEMA = """
CREATE TABLE IF NOT EXISTS events (
    id INTEGER PRIMARY KEY, time REAL NOT NULL, loop TEXT, device TEXT, kind TEXT NOT NULL,
    code TEXT NOT NULL, priority TEXT, text TEXT NOT NULL, who TEXT, follows REAL);
CREATE INDEX IF NOT EXISTS events_by_loop ON events (loop);
CREATE INDEX IF NOT EXISTS events_that_follow ON events (follows, device, kind, code);
"""
_FOLLOWERS = """
SELECT count(*) FROM events f
WHERE f.follows = e.time AND f.device = e.device AND f.kind = e.kind AND f.code = e.code
"""


class Query(NamedTuple):
    """With no `loop`, an event that came to many loops of a device at once is given once."""

    loop: str | None = None
    limit: int = 100
    since: float = -math.inf
    until: float = math.inf

    def matches(self, event: Event) -> bool:
        is_wanted = event.follows is None if self.loop is None else event.loop == self.loop
        return is_wanted and self.since < event.time <= self.until


def select(connection: sqlite3.Connection, query: Query) -> list[tuple[Event, int]]:
    """Newest first, each with the number of other loops for which it stands."""
    # The plus keeps SQLite off that index, through which it would read and sort the whole table.
    others, where = (_FOLLOWERS, "+follows IS ?") if query.loop is None else ("0", "loop = ?")
    rows = connection.execute(
        f"SELECT {', '.join(Event._fields)}, ({others}) FROM events e "
        f"WHERE {where} AND time > ? AND time <= ? ORDER BY id DESC LIMIT ?",
        [query.loop, query.since, query.until, query.limit],
    )
    return [(Event._make(row[:-1]), row[-1]) for row in rows]


def trim(connection: sqlite3.Connection) -> None:
    """The loops with the most events lose their oldest, so a chattering one erases no other's."""
    counts = dict(connection.execute("SELECT loop, count(*) FROM events GROUP BY loop"))
    most = _fair_share(counts.values(), EVENTS_KEPT)
    connection.executemany(
        "DELETE FROM events "
        "WHERE id IN (SELECT id FROM events WHERE loop IS ? ORDER BY id LIMIT ?)",
        [(loop, count - most) for loop, count in counts.items() if count > most],
    )


def _fair_share(counts: Iterable[int], total: int) -> int:
    """The most that any one may keep, if all together keep no more than `total`."""
    waiting = sorted(counts, reverse=True)
    while waiting and waiting[-1] * len(waiting) <= total:
        total -= waiting.pop()
    return total // len(waiting) if waiting else EVENTS_KEPT
