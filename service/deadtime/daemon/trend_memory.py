"""The newest rows of all trends, for live pages and for a disk that has yet to take them.

A stretch is the time between two steps of the wall clock (see `storage.trend_stretches`).
"""

from collections import deque
from collections.abc import Callable, Sequence

from deadtime.daemon.environment import now
from deadtime.daemon.trend_recorder import Recorded, Recorder
from deadtime.storage.trend_file import Batch
from deadtime.storage.trend_rows import Piece, Rows

# The least and the most seconds from one row to the next. Between these two, all loops together
# get so many rows a second, which bounds the disk use.
_FINEST, _COARSEST, _ROWS_A_SECOND = 0.1, 1.0, 1000
# Seconds. A smaller step of the wall clock is ignored, which keeps the rows evenly spaced.
_CLOCK_STEP = 0.25
LIVE_SECONDS = 60.0
"""Rows stay in memory for this long after they are stored."""
# What waits for a disk in trouble is bounded in seconds, and in bytes with each piece's overhead.
_MOST_SECONDS, _MOST_BYTES, _BYTES_A_PIECE = 3600.0, 32e6, 600


class TrendMemory:
    def __init__(self, unix_time: Callable[[], float]) -> None:
        self.interval, self.cores_replaced = _FINEST, 0
        self.waiting: deque[Batch] = deque()
        """Oldest first."""
        self._stored: deque[Batch] = deque()
        self._unix_time = unix_time
        self._recorders: list[Recorder] = []
        self._pieces: list[Piece] = []
        # The event loop may not run yet, so the first stretch begins with `restart`.
        self._started = self._offset = self._stretch = 0.0

    @property
    def running(self) -> float:
        """Seconds since the start."""
        return now() - self._started

    def restart(self) -> None:
        """Forget all rows."""
        for recorder in self._recorders:
            recorder.take()
        self.waiting, self._stored, self._pieces = deque(), deque(), []
        self._started = self._started or now()
        self._begin_stretch()

    def recorder(self, loops: Sequence[Recorded], period: float) -> Recorder:
        self._recorders.append(recorder := Recorder(loops, period, self))
        return recorder

    def release(self, recorder: Recorder) -> None:
        recorder.end_row()
        self._pieces += recorder.take()
        self._recorders.remove(recorder)

    def expect(self, loops: int) -> None:
        """Suit the rows' interval to the number of all loops."""
        self.interval = min(max(loops / _ROWS_A_SECOND, _FINEST), _COARSEST)

    def unix_time_at(self, time: float) -> float:
        if abs(self._unix_time() - now() - self._offset) > _CLOCK_STEP:
            self.end_batch()
            self._begin_stretch()
        return time + self._offset

    def end_batch(self) -> None:
        pieces = self._pieces + [piece for each in self._recorders for piece in each.take()]
        self._pieces = []
        if not pieces:
            return
        self.waiting.append(Batch(self.running, self._stretch, now() + self._offset, pieces))
        room = _MOST_BYTES
        for kept, batch in enumerate(reversed(self.waiting)):
            if room < 0 or batch.running < self.running - _MOST_SECONDS:
                self.waiting = deque(list(self.waiting)[-kept:])
                break
            room -= sum(_BYTES_A_PIECE + piece.rows.values.nbytes for piece in batch.pieces)

    def mark_stored(self, batches: Sequence[Batch]) -> None:
        for batch in batches:
            if self.waiting and self.waiting[0] is batch:
                self._stored.append(self.waiting.popleft())
        while self._stored and self._stored[0].running < self.running - LIVE_SECONDS:
            self._stored.popleft()

    def is_live(self, since: float) -> bool:
        """Whether all rows after this Unix time are here, and are few."""
        return since >= max(self.unix_time_at(now()) - LIVE_SECONDS, self._stretch)

    def stretches(self) -> dict[float, float]:
        """The end of each by its beginning, in the order of recording."""
        ends = {batch.stretch: batch.ended for batch in (*self._stored, *self.waiting)}
        return ends | {self._stretch: now() + self._offset}

    def parts(self, name: str, *, live: bool) -> list[tuple[float, Rows]]:
        """One loop's rows, each part with its stretch. With `live`, only the last minute's."""
        batches = [
            (batch.stretch, batch.pieces)
            for batch in (*self._stored, *self.waiting)
            if not live
            or (batch.stretch == self._stretch and batch.running >= self.running - LIVE_SECONDS)
        ]
        parts = [
            (stretch, Rows(rows.stamps, rows.values[..., names.index(name)]))
            for stretch, pieces in (*batches, (self._stretch, self._pieces))
            for names, rows in pieces
            if name in names
        ]
        own = (each for each in self._recorders if name in each.names)
        return parts + [(self._stretch, each.rows_of(name)) for each in own]

    def _begin_stretch(self) -> None:
        self._stretch = self._unix_time()
        self._offset = self._stretch - now()
