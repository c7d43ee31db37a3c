"""The moves that are still inside the dead time, and what they will do to the model's states."""

from array import array
from collections import deque

import numpy as np

from deadtime.control.robust.bands import STANDSTILL, FlowBands
from deadtime.control.robust.gains import Chain, Gains, Row3

InTransit = tuple[float, float, float, float]
"""The input that leaves the dead time in this scan, and the states that the rest will add."""

# With this many laps, the second sum adds a thirtieth to the cost, and rounding errors stay unseen.
_LAPS_PER_RENEWAL = 32


class FixedDelay:
    """A fixed dead time, at a cost per scan that does not depend on its length.

    The effect of the moves in transit is a running sum: each scan adds the newest and removes the
    oldest. Rounding errors would build up in it. So from time to time a second sum starts from
    zero, and replaces the first after one lap of the ring buffer, when it covers the whole dead
    time.
    """

    __slots__ = ("_at", "_chain", "_fresh", "_in_transit", "_laps", "_length", "_ring")

    def __init__(self, chain: Chain, scans: int, oldest: Row3) -> None:
        """`oldest` is the states left by a unit move of one scan, `scans` scans after it ended."""
        self._chain = (chain.link1, chain.link2, chain.interval, *chain.denominator, *oldest)
        self._length = scans
        self._ring = array("d", [0.0]) * scans
        self._at = self._laps = 0
        self._in_transit = (0.0, 0.0, 0.0, 0.0)
        self._fresh: tuple[float, float, float] | None = None

    def push(self, move: float) -> InTransit:
        if not self._length:
            return move, 0.0, 0.0, 0.0
        link1, link2, interval, a1, a2, a3, old1, old2, old3 = self._chain
        at = self._at
        delayed = self._ring[at]
        self._ring[at] = move
        move *= interval
        _, x1, x2, x3 = self._in_transit
        self._in_transit = (
            delayed,
            x1 + link1 * x2 - old1 * delayed,
            x2 + link2 * x3 - old2 * delayed,
            x3 + (move - a1 * x1 - a2 * x2 - a3 * x3) - old3 * delayed,
        )
        if self._fresh:
            x1, x2, x3 = self._fresh
            last = x3 + (move - a1 * x1 - a2 * x2 - a3 * x3)
            self._fresh = (x1 + link1 * x2, x2 + link2 * x3, last)
        self._at = at = at + 1
        if at == self._length:
            if self._fresh:
                self._in_transit = (delayed, *self._fresh)
            self._at = 0
            self._laps = (self._laps + 1) % _LAPS_PER_RENEWAL
            self._fresh = None if self._laps else (0.0, 0.0, 0.0)
        return self._in_transit


class TransportDelay:
    """A dead time that follows the flow, as in a pipe or on a belt (plug flow).

    The moves are kept in cells of equal volume, and advance by volume and not by time.
    """

    __slots__ = (
        *("_bands", "_cell", "_cells", "_delayed", "_filled", "_flow", "_head", "_sums", "band"),
    )

    def __init__(self, scans: float, bands: FlowBands) -> None:
        """`scans` is the dead time at nominal flow."""
        self._bands = bands
        self.band = bands.at(1.0)
        count = self.band.weights.shape[1]
        self._cell = scans / count
        self._cells = deque([0.0] * count, maxlen=count)
        self._filled = self._head = self._delayed = 0.0
        self._flow = 1.0
        self._sum_cells()

    def run_at(self, flow: float) -> Gains:
        """Set the flow, as a fraction of the nominal one, and give the gains for it."""
        self._flow = flow
        if flow >= STANDSTILL and not self.band.low <= flow <= self.band.high:
            self.band = self._bands.at(flow)
            self._sum_cells()
        return self.band.gains

    def push(self, move: float) -> InTransit:
        cells = self._cells
        travel = left = self._flow / self._cell
        if left >= len(cells) + 1:
            # The whole volume passes within this scan.
            self._delayed = move + (sum(cells) / len(cells) - move) * len(cells) / travel
            cells.extend([move] * len(cells))
            self._filled = self._head = 0.0
            self._sum_cells()
        elif left > 0:
            delivered = 0.0
            while left >= (room := 1 - self._filled):
                delivered += room * cells[-1]
                cells.appendleft(self._head + room * move)
                self._filled = self._head = 0.0
                left -= room
            self._filled += left
            self._head += left * move
            self._delayed = (delivered + left * cells[-1]) / travel
            if left != travel:
                self._sum_cells()
        now, then, newest = self._sums
        filled, head = self._filled, self._head
        return (
            self._delayed,
            now[0] + filled * (then[0] - now[0]) + head * newest[0],
            now[1] + filled * (then[1] - now[1]) + head * newest[1],
            now[2] + filled * (then[2] - now[2]) + head * newest[2],
        )

    def _sum_cells(self) -> None:
        """The effect of the full cells where they are, and one cell further on."""
        weights, cells = self.band.weights, np.array(self._cells)
        self._sums: tuple[Row3, Row3, Row3] = (
            (weights @ cells).tolist(),
            (weights[:, 1:] @ cells[:-1]).tolist(),
            weights[:, 0].tolist(),
        )
