"""The flow that sets the dead time, as a ratio to the nominal flow of the model."""

from deadtime.control.robust.bands import MAX_FLOW_RATIO

# A flow of more than this many times the assumed nominal flow shows that the assumption is wrong.
_TURNDOWN = 4.0
# A flow has settled when its means over two spans of time agree within this share.
_SETTLED = 0.1


class Flow:
    """Where neither a test nor the config gives the nominal flow, the first one read is assumed.

    The meter of a stopped belt seldom reads exactly zero. So a flow far above the assumed one
    shows that the belt had stood still, and takes its place as soon as it has settled.
    """

    __slots__ = ("_count", "_last_mean", "_sum", "assumed", "ratio", "value")

    def __init__(self) -> None:
        self.value: float | None = None
        """The last good reading; None for a loop without one."""
        self.assumed: float | None = None
        """The nominal flow that is assumed, in the tag's units."""
        self.ratio = 1.0
        self._sum = self._last_mean = 0.0
        self._count = 0

    def take(self, reading: float, nominal: float | None, span: float) -> bool:
        """Take a good reading; True if `assumed` has changed. Means are taken over `span` scans."""
        is_first, before = self.value is None, self.assumed
        self.value = flow = max(reading, 0.0)
        if nominal is None:
            if is_first:
                self.assumed = self.assumed or flow or None
            if flow > _TURNDOWN * (self.assumed or 0.0):
                self._wait_until_settled(flow, span)
                nominal = flow
            else:
                self._sum = self._last_mean = self._count = 0
                nominal = self.assumed
        self.ratio = min(flow / nominal, MAX_FLOW_RATIO) if nominal else 0.0
        return self.assumed != before

    def _wait_until_settled(self, flow: float, span: float) -> None:
        self._sum += flow
        self._count += 1
        if self._count >= span:
            mean = self._sum / self._count
            if abs(mean - self._last_mean) <= _SETTLED * mean:
                self.assumed = mean
            self._sum, self._count, self._last_mean = 0.0, 0, mean
