"""What the scans of one device have cost and missed since the daemon started."""

from bisect import bisect_left
from dataclasses import dataclass, field

_SECONDS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0)


class Histogram:
    """`counts[i]` counts the seconds from `bounds[i - 1]` to `bounds[i]`. The last has no end."""

    __slots__ = ("counts", "total")
    bounds = (*_SECONDS, 2.5, 5.0)

    def __init__(self) -> None:
        self.counts = [0] * (len(self.bounds) + 1)
        self.total = 0.0

    def add(self, seconds: float) -> None:
        self.counts[bisect_left(self.bounds, seconds)] += 1
        self.total += seconds


@dataclass(slots=True)
class DeviceStats:
    up: bool = False
    scans: int = 0
    missed: int = 0
    link_errors: int = 0
    last_error: str | None = None
    duration: Histogram = field(default_factory=Histogram)
    lateness: Histogram = field(default_factory=Histogram)
