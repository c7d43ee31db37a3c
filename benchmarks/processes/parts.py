"""The pieces that the processes are assembled from."""

import math
from collections import deque


def relax(value: float, target: float, seconds: float, time_constant: float) -> float:
    """A first-order lag, `seconds` later."""
    return target + (value - target) * math.exp(-seconds / time_constant)


def clamp(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


class DeadTime:
    def __init__(self, scans: float, initial: float) -> None:
        self._queue = deque([initial] * round(scans))

    def push(self, value: float) -> float:
        self._queue.append(value)
        return self._queue.popleft()


class PlugFlow:
    """A transport delay: the outlet has the value that entered one pipe volume ago."""

    def __init__(self, initial: float) -> None:
        self._total = 0.0
        self._marks = deque([(-1e9, initial), (0.0, initial)])

    def push(self, value: float, throughput: float, volume: float) -> float:
        self._total += throughput
        marks, outlet = self._marks, self._total - volume
        marks.append((self._total, value))
        while marks[1][0] <= outlet:
            marks.popleft()
        (start, older), (end, newer) = marks[0], marks[1]
        return older + (newer - older) * max(outlet - start, 0.0) / (end - start)


class StickyStem:
    """The two-parameter stiction model of Kano et al. (DYCOPS 2004), in percent of travel.

    `band` is the dead band plus the stick band, and `jump` the slip jump.
    """

    def __init__(self, band: float, jump: float, position: float) -> None:
        self._band, self._jump, self._lost = band, jump, (band - jump) / 2
        self._position = self._demand = position
        self._stuck_at: float | None = position + self._lost
        self._direction, self._last_move = 1, 0.0

    def follow(self, demand: float) -> float:
        move = demand - self._demand
        if self._stuck_at is None and move * self._last_move <= 0:
            self._stuck_at = self._demand
        if self._stuck_at is not None:
            force = self._direction * (demand - self._stuck_at)
            if force < -self._band:
                self._direction = -self._direction
            if not -self._band <= force <= self._jump:
                self._stuck_at = None
        if self._stuck_at is None:
            self._position = demand - self._direction * self._lost
        self._demand, self._last_move = demand, move
        return self._position
