"""What a loop knows of its tags: which it has, and the valid range of each.

The valid range keeps a sensor's fault code, such as 32767, away from the valve.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from deadtime.loop.settings import RANGE_MARGIN, LoopSettings

Range = tuple[float, float]

# Beyond this a number is a device's fill pattern, and its square would overflow a float32.
_ANY: Range = (-1e30, 1e30)
_PER_CENT: Range = (0.0, 100.0)
# An mv_range that ends at or below this, as 0 to 1, 0 to 10 and 4 to 20 do, is in other units.
_LOWEST_PER_CENT_LIMIT = 25.0
# Relative to the larger limit: a limit that a PLC holds as a float32 may come back beyond itself.
FLOAT32_ROUNDING = 2e-7


class Signal(NamedTuple):
    """What the config says of one tag."""

    range: Range | None = None
    """The tag's own `range`."""
    cleared: float | None = None
    """For a scaled tag, the value that a raw zero stands for."""


@dataclass(frozen=True)
class Signals:
    settings: LoopSettings
    tags: Mapping[str, Signal] = field(default_factory=dict)
    """By role, which is the tag's key in the config, such as `pv` or `permit`."""
    timeout: float = 0.0
    """Seconds that the device may take over a request."""
    output_to: str | None = None
    """The loop whose set point is this one's MV."""
    driven_by: str | None = None
    """The loop whose MV is this one's set point."""

    def valid(self, role: str, *, in_control: bool = True) -> Range:
        """A reading outside this range is bad.

        While the loop is not `in_control`, somebody else may hold the valve anywhere.
        """
        tag = self.tags.get(role, Signal())
        own = _widened(tag.range, RANGE_MARGIN) if tag.range else _ANY
        if role == "pv":
            return _overlap(own, _widened(self.settings.pv_range, RANGE_MARGIN))
        if role == "setpoint":
            low, high = self.settings.setpoint_limits
            slack = FLOAT32_ROUNDING * max(abs(low), abs(high))
            return _overlap(own, (low - slack, high + slack))
        if role not in ("mv", "applied_mv"):
            return own
        ends = list(own if tag.range else self._travel(in_control))
        if role == "mv":
            # Whatever we may write must read back as good, and so must a register that a reboot
            # has cleared, or nobody could move the valve again.
            ends += [*self.settings.mv_range, *([] if tag.cleared is None else [tag.cleared])]
        slack = FLOAT32_ROUNDING * max(map(abs, ends))
        return min(ends) - slack, max(ends) + slack

    @property
    def schedule_span(self) -> float | None:
        """The width of the range of the signal that the schedule follows, if it has one."""
        ends = self.settings.schedule_range or self.tags.get("operating_point", Signal()).range
        return abs(ends[1] - ends[0]) if ends else None

    def _travel(self, in_control: bool) -> Range:
        """The valve's full travel, with a margin. `mv_range` limits only the loop's own MVs."""
        low, high = mv_range = self.settings.mv_range
        fits_per_cent = _PER_CENT[0] <= low and high <= _PER_CENT[1]
        if is_per_cent(mv_range) or (fits_per_cent and not in_control):
            return _widened(_PER_CENT, RANGE_MARGIN)
        # In other units the full travel is unknown.
        return _widened((min(low, 0.0), max(high, 0.0)), RANGE_MARGIN if in_control else 1.0)


def is_per_cent(mv_range: Range) -> bool:
    """Whether the MV seems to be in per cent of the valve's travel."""
    return mv_range[0] >= _PER_CENT[0] and _LOWEST_PER_CENT_LIMIT < mv_range[1] <= _PER_CENT[1]


@lru_cache(maxsize=1024)
def shared(*limits: float) -> tuple[float, ...]:
    """Intern equal limits, so that a scan of a thousand loops has fewer cache misses."""
    return limits


def _widened(span: Range, share: float) -> Range:
    low, high = span
    return low - share * (high - low), high + share * (high - low)


def _overlap(a: Range, b: Range) -> Range:
    return max(a[0], b[0]), min(a[1], b[1])
