"""The moves that are still inside the dead time, and what they will do to the model's states."""

from array import array
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from deadtime.control.model import Floats
from deadtime.control.robust.gains import Chain, Gains, Row

Passage = tuple[float, float, float, float]
"""The input that leaves the dead time in this scan, and the states that the rest will add."""

STANDSTILL = 1 / 64
"""Below this fraction of the nominal flow, the belt counts as standing."""

_LAPS_PER_RENEWAL = 32


class Pipeline:
    """A fixed dead time, at a cost per scan that does not depend on its length.

    The effect of the moves in transit is kept by adding the newest and taking out the oldest.
    Rounding would build up in that, so now and then a second sum starts from nothing with a lap of
    the ring, and replaces the first when it covers the whole dead time.
    """

    __slots__ = ("_at", "_chain", "_fresh", "_laps", "_length", "_passage", "_ring")

    def __init__(self, chain: Chain, scans: int, oldest: Row) -> None:
        """`oldest` is the states left by a unit move of one scan, `scans` scans after it ended."""
        self._chain = (chain.link1, chain.link2, chain.pace, *chain.pull, *oldest)
        self._length = scans
        self._ring = array("d", [0.0]) * scans
        self._at = self._laps = 0
        self._passage = (0.0, 0.0, 0.0, 0.0)
        self._fresh: tuple[float, float, float] | None = None

    def push(self, move: float) -> Passage:
        if not self._length:
            return move, 0.0, 0.0, 0.0
        link1, link2, pace, a1, a2, a3, old1, old2, old3 = self._chain
        at = self._at
        late = self._ring[at]
        self._ring[at] = move
        move *= pace
        _, x1, x2, x3 = self._passage
        self._passage = (
            late,
            x1 + link1 * x2 - old1 * late,
            x2 + link2 * x3 - old2 * late,
            x3 + (move - a1 * x1 - a2 * x2 - a3 * x3) - old3 * late,
        )
        if self._fresh:
            x1, x2, x3 = self._fresh
            last = x3 + (move - a1 * x1 - a2 * x2 - a3 * x3)
            self._fresh = (x1 + link1 * x2, x2 + link2 * x3, last)
        self._at = at = at + 1
        if at == self._length:
            if self._fresh:
                self._passage = (late, *self._fresh)
            self._at = 0
            self._laps = (self._laps + 1) % _LAPS_PER_RENEWAL
            self._fresh = None if self._laps else (0.0, 0.0, 0.0)
        return self._passage


class BeltSpeed(NamedTuple):
    """The design for one band of flow."""

    low: float
    high: float
    gains: Gains
    weights: Floats
    """Three rows: the states added by a unit move on each stretch of the belt, newest first."""


class Belt:
    """A dead time that follows the flow: the moves ride in cells of equal volume."""

    __slots__ = (
        *("_cell", "_cells", "_filled", "_flow", "_head", "_late", "_schedule", "_sums"),
        "speed",
    )

    def __init__(self, scans: float, schedule: Callable[[float], BeltSpeed]) -> None:
        """`scans` is the dead time at nominal flow; `schedule` gives the design for a flow."""
        self._schedule = schedule
        self.speed = schedule(1.0)
        count = self.speed.weights.shape[1]
        self._cell = scans / count
        self._cells = deque([0.0] * count, maxlen=count)
        self._filled = self._head = self._late = 0.0
        self._flow = 1.0
        self._weigh()

    def run_at(self, flow: float) -> Gains:
        self._flow = flow
        if flow >= STANDSTILL and not self.speed.low <= flow <= self.speed.high:
            self.speed = self._schedule(flow)
            self._weigh()
        return self.speed.gains

    def push(self, move: float) -> Passage:
        cells = self._cells
        travel = left = self._flow / self._cell
        if left >= len(cells) + 1:
            # The whole belt goes by within the scan.
            self._late = move + (sum(cells) / len(cells) - move) * len(cells) / travel
            cells.extend([move] * len(cells))
            self._filled = self._head = 0.0
            self._weigh()
        elif left > 0:
            delivered = 0.0
            while left >= (room := 1 - self._filled):
                delivered += room * cells[-1]
                cells.appendleft(self._head + room * move)
                self._filled = self._head = 0.0
                left -= room
            self._filled += left
            self._head += left * move
            self._late = (delivered + left * cells[-1]) / travel
            if left != travel:
                self._weigh()
        now, then, newest = self._sums
        filled, head = self._filled, self._head
        return (
            self._late,
            now[0] + filled * (then[0] - now[0]) + head * newest[0],
            now[1] + filled * (then[1] - now[1]) + head * newest[1],
            now[2] + filled * (then[2] - now[2]) + head * newest[2],
        )

    def _weigh(self) -> None:
        """The effect of the full cells where they are, and one stretch further on."""
        weights, cells = self.speed.weights, np.array(self._cells)
        self._sums: tuple[Row, Row, Row] = (
            (weights @ cells).tolist(),
            (weights[:, 1:] @ cells[:-1]).tolist(),
            weights[:, 0].tolist(),
        )
