"""Reading a PV with no model: is it at rest, has it answered a move, has it levelled off?"""

import math
from dataclasses import dataclass

import numpy as np

from deadtime.tuning.relay_trace import Trace

# Averaging the medians of five readings leaves this much more noise than averaging the readings.
_MEDIAN_LOSS = 1.2
_PARTS = 48


@dataclass(frozen=True)
class Baseline:
    """The line that the PV followed before the first move, and its scatter about that line."""

    time: float
    level: float
    slope: float
    span: float
    """How many scans it was measured over."""
    noise: float
    wander: float
    """The part of the scatter that is too slow to be averaged away."""

    def at(self, time: float) -> float:
        return self.level + self.slope * (time - self.time)

    def error(self, scans: float) -> float:
        """The standard error of the PV's average over this many scans."""
        return math.hypot(_MEDIAN_LOSS * self.noise / math.sqrt(max(scans, 1.0)), self.wander)

    def doubt(self, time: float) -> float:
        """The standard error of the line itself at this time."""
        reach = 4 * (time - self.time) / self.span if self.slope else 0.0
        return self.error(self.span) * math.hypot(1.0, reach)


def find_baseline(trace: Trace, room: float, patience: float) -> Baseline | None:
    """The baseline, or None while it pays to wait: for a plant to settle, or a slope to show."""
    scans, noise = trace.scans, trace.noise()
    first, middle, last = trace.profile(0, 3).tolist()
    early, late, moved = middle - first, last - middle, abs(last - first)
    white = _MEDIAN_LOSS * noise * math.sqrt(3 / scans) + 1e-9 * room
    wander = _wander(trace, noise)
    error = math.hypot(white, wander)
    overdue = scans >= patience

    if moved < 4.5 * error and abs(late) < 4.5 * error:
        if wander and scans < 200 and not overdue:
            return None
        return Baseline(scans / 2, (first + middle + last) / 3, 0.0, scans, noise, wander)
    slowing = abs(late) < abs(early) - 6 * white
    if slowing and abs(late) < max(0.08 * moved, 2 * error):
        return Baseline(scans * 5 / 6, last, 0.0, scans / 3, noise, 0.0)
    straight = abs(late - early) + 6 * error < 0.1 * abs(late) and not slowing
    if straight or overdue or moved > (0.35 if slowing else 0.08) * room:
        span = scans / 2 if slowing else scans
        before, after = trace.profile(scans - span, 2).tolist()
        slope = (after - before) * 2 / span
        return Baseline(
            scans - span / 2, (before + after) / 2, slope, span, noise, 0.0 if slowing else wander
        )
    return None


def _wander(trace: Trace, noise: float) -> float:
    """Scatter about a smooth curve beyond what white noise explains, or zero."""
    parts = 12
    start = max(5.0, trace.scans / 8)
    means = trace.profile(start, parts)
    time = np.linspace(-1, 1, parts)
    rest = means - np.polyval(np.polyfit(time, means, 2), time)
    scatter = math.sqrt(rest @ rest / (parts - 3))
    white = _MEDIAN_LOSS * noise * math.sqrt(parts / (trace.scans - start))
    # What a parabola leaves of a settling curve is no noise.
    return (
        1.5 * scatter
        if scatter > 1.7 * white + 0.02 * np.ptp(means) + 1e-9 * abs(means[0])
        else 0.0
    )


@dataclass(frozen=True)
class Answer:
    """The PV's departure from its baseline since the first move. Times count from that move."""

    size: float
    rate: float
    """Per scan and away from the baseline; zero unless it stands out from the noise."""
    onset: float
    """The apparent dead time."""
    levelled: bool


def find_answer(trace: Trace, baseline: Baseline, moved_at: int) -> Answer | None:
    """The answer so far, or None if noise could explain it."""
    held = trace.scans - moved_at
    part = held / _PARTS
    times = moved_at + part * (np.arange(_PARTS) + 0.5)
    path = trace.profile(moved_at, _PARTS) - baseline.level
    path -= baseline.slope * (times - baseline.time)
    doubt = baseline.doubt(trace.scans)
    # The shortest average that is clear of the noise is the most recent.
    for width, margin in ((2, 12.0), (5, 8.0), (12, 5.0)):
        size = float(path[-width:].mean())
        error = baseline.error(width * part)
        if abs(size) > margin * math.hypot(error, doubt) + 1e-9 * abs(baseline.level):
            break
    else:
        return None

    path /= size
    error /= abs(size)
    gained = 1 - float(path[-2 * width : -width].mean())
    rate = gained * abs(size) / (width * part) if gained > 3 * error else 0.0
    early, late = (part * float(np.sum(path < level)) for level in (0.2, 0.6))
    rise = late - early
    onset = max(early - rise / 2, 1.0)

    # The dip of an inverse response also levels off, before it turns. It does so within a few of
    # its own rise times, or a few more when noise hides the turn.
    rises = 8.0 if abs(size) < 15 * baseline.noise else 6.0 if onset < 3 * rise else 4.5
    wait = max(early + rises * rise, 1.25 * late + 4)
    smooth = np.convolve(path, np.full(width, 1 / width), "valid")
    if smooth.max() > 1.04 + 4 * error:
        wait = max(wait, onset + 3 * (part * (int(smooth.argmax()) + width / 2) - onset))
    # A faint answer is too ragged for its shape to be read.
    wait = max(wait, early + 3000 * (baseline.noise / size) ** 2)
    falling = gained < -0.02 * width - 3 * error
    if abs(size) < 2.5 * trace.resolution():
        wait = max(wait, 4 * late)
    return Answer(size, rate, onset, held >= wait and not falling)
