"""The single-writer rule: who may write to a device, judged from its heartbeat tag.

A new daemon watches the heartbeat for one window. If it stands still, the daemon writes only the
heartbeat and reads it back, so that of two daemons started together only the last to write goes
on. After a lost link or a freeze, a daemon goes on at once if the heartbeat is still its own, and
otherwise watches again. One jump of the heartbeat is not yet a rival.

A daemon whose window is shorter than its rival's fastest scan takes the heartbeat for still. One
that is frozen between its last check and a write still sends that one write.
"""

import math
import random
from collections import deque
from enum import Enum, auto

# Every PLC's 16-bit integer holds these, and 0 is left to mean "never written".
_HIGHEST_BEAT = 32767
# A claim must last this long, so that another daemon's claim has time to overwrite it.
_CLAIM_SECONDS = 0.25
# As a share of the window. After this long without our heartbeat, another daemon may have begun.
_LAPSE = 0.8
# In windows. Another writer's heartbeat may take one to arrive, and our read of it another.
_DOUBT = 2


class WriterState(Enum):
    WATCHING = auto()
    RIVAL = auto()
    """Another daemon writes the heartbeat, so this one writes nothing."""
    CLAIMING = auto()
    """This daemon writes the heartbeat, and nothing else yet."""
    WRITER = auto()


class SingleWriter:
    """Times are monotonic seconds. `window` is three scans or a second, whichever is longer."""

    def __init__(self, window: float) -> None:
        self.window = window
        self.state = WriterState.WATCHING
        self._since: float | None = None
        self._beat = random.randint(1, _HIGHEST_BEAT)
        # More than one, since a write can land late and a server can answer from a cache.
        self._tried: deque[float] = deque(maxlen=16)
        self._foreign = math.nan
        self._moves: deque[float] = deque([-math.inf] * 2, maxlen=2)
        self._last_beat = self._last_confirmed = -math.inf
        self._last_read = -math.inf
        self._had_rival = False
        # Until then, another daemon may have begun unseen, while our heartbeat stood still.
        self._doubt_ends = -math.inf

    @property
    def beating(self) -> bool:
        return self.state in (WriterState.CLAIMING, WriterState.WRITER)

    def holds(self, now: float) -> bool:
        """Whether we are the writer, and nobody can have taken over since our last heartbeat."""
        return self.state is WriterState.WRITER and not self._lapsed(now)

    def contested(self, now: float) -> bool:
        """Whether another program has lately written the heartbeat more than once."""
        return now - self._moves[0] < 3 * self.window

    def observe(self, value: float, now: float) -> None:
        """Take the heartbeat from a read that began at `now`; NaN if it was bad."""
        if now < self._last_read:
            return
        unobserved = now - self._last_read - self.window / 2
        self._last_read = now
        if unobserved > 0 and self._since is not None and not self.beating:
            # What stalled our reads may well have stalled the other daemon's writes too.
            self._since += unobserved
        ours = value in self._tried
        moved = False
        if not ours and not math.isnan(value) and value != self._foreign:
            moved = self.beating or not math.isnan(self._foreign)
            self._foreign = value
        if moved:
            self._moves.append(now)
        if self.beating and self._lapsed(now):
            self._after_silence(ours, now)
        elif self.state is WriterState.WRITER:
            # Our heartbeat has stood still, so whoever has claimed the device was right to.
            if moved and (self._unconfirmed(now) or now < self._doubt_ends):
                self._enter(WriterState.WATCHING, now)
        elif self.state is WriterState.CLAIMING:
            self._claim(moved, ours, now)
        else:
            self._watch(moved, math.isnan(value), now)

    def next_beat(self, highest: int = _HIGHEST_BEAT) -> float:
        highest = min(highest, _HIGHEST_BEAT)
        self._beat = self._beat % highest + 1
        if self._beat == self._foreign:
            self._beat = self._beat % highest + 1
        self._tried.append(self._beat)
        return float(self._beat)

    def beat_sent(self, started: float, *, confirmed: bool = True) -> None:
        """The heartbeat of the scan that began at `started` was answered."""
        if self.state is WriterState.WRITER and self._unconfirmed(started):
            self._doubt_ends = started + _DOUBT * self.window
        if confirmed:
            self._last_confirmed = max(self._last_confirmed, started)
        self._last_beat = max(self._last_beat, started)
        if self._since is None:
            self._since = started

    def link_lost(self) -> None:
        self._last_beat = -math.inf
        self._since = None
        if self.state is WriterState.CLAIMING:
            self.state = WriterState.WATCHING

    def _lapsed(self, now: float) -> bool:
        return now - self._last_beat > _LAPSE * self.window

    def _unconfirmed(self, now: float) -> bool:
        return now - self._last_confirmed > _LAPSE * self.window

    def _after_silence(self, ours: bool, now: float) -> None:
        # Whoever takes over writes the heartbeat first, so our own value proves that nobody has.
        if ours:
            self._last_beat = now
        else:
            self._enter(WriterState.WATCHING, now)

    def _claim(self, moved: bool, ours: bool, now: float) -> None:
        has_stood = self._since is not None and now - self._since >= _CLAIM_SECONDS
        if moved:
            self._enter(WriterState.WATCHING, now)
        # A tag that has never worked must not stop control. A rival proves that it does work.
        elif has_stood and (ours or not self._had_rival):
            self.state, self._had_rival = WriterState.WRITER, False

    def _watch(self, moved: bool, unreadable: bool, now: float) -> None:
        if moved:
            twice = now - self._moves[0] <= 2 * self.window
            self._enter(WriterState.RIVAL if twice else self.state, now)
        elif self._since is None or (unreadable and self.state is WriterState.RIVAL):
            self._since = now
        elif now - self._since >= self.window:
            self.state, self._since, self._last_beat = WriterState.CLAIMING, None, now
            self._moves.extend([-math.inf] * 2)

    def _enter(self, state: WriterState, now: float) -> None:
        self.state = state
        self._since = now
        if state is WriterState.RIVAL:
            self._tried.clear()
            self._had_rival = True
