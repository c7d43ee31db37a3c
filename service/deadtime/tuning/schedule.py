"""How a schedule is made and changed: its points, and the designs that fill the gaps between.

A position, `at`, is in the units of the scheduling signal, and `span` is that signal's range.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise

from deadtime.control.model import Model
from deadtime.tuning.design import design, margins_on
from deadtime.tuning.findings import design_with_findings, may_be_unstable
from deadtime.tuning.interpolate import are_alike, between, model_at
from deadtime.tuning.result import Axis, Margins, PointSource, Rung, Schedule, Tuning
from deadtime.tuning.robust import cautious

MAX_POINTS = 12
MAX_RUNGS = 20
"""The limit on designs. Each is a controller that runs in every scan."""
# As a share of the scale: a position this close to a point counts as that point.
_NEAR = 0.04
# A gap gets a design of its own while Ms in its middle is over this many times that at its ends.
_MS_ALLOWANCE = 1.35


def scale_of(span: float | None, positions: Iterable[float]) -> float:
    """The length that distances are a share of. A signal with no range is taken to begin at 0."""
    ends = [0.0, *positions]
    return span or max(ends) - min(ends) or 1.0


def near_distance(span: float | None, positions: Iterable[float]) -> float:
    return _NEAR * scale_of(span, positions)


def model_of(rung: Rung) -> Model:
    assert rung.tuning.model is not None
    return rung.tuning.model


def model_in(tuning: Tuning, at: float) -> Model | None:
    """The model that a tuning has for that position, with or without a schedule."""
    if tuning.schedule is None or math.isnan(at):
        return tuning.model
    return model_at([(point.at, model_of(point)) for point in tuning.schedule.points], at)


def nearest(rungs: Sequence[Rung], at: float) -> Rung:
    return min(rungs, key=lambda rung: abs(rung.at - at))


def tuning_in(tuning: Tuning, at: float) -> Tuning:
    """The design that is nearest to that position."""
    return nearest(tuning.schedule.rungs, at).tuning if tuning.schedule else tuning


def point_near(schedule: Schedule | None, at: float, span: float | None) -> Rung | None:
    if schedule is None:
        return None
    point = nearest(schedule.points, at)
    return point if abs(point.at - at) <= near_distance(span, (at, *schedule.places)) else None


def with_schedule(
    by: Axis, points: Iterable[Rung], head: Tuning, known: Iterable[Rung] = ()
) -> Tuning:
    """`head` with a schedule of these points, and with designs added where a gap is too fragile.

    This is slow, except where a design can be taken from `known`.
    """
    made = {(rung.at, rung.tuning.model, rung.tuning.settings): rung.tuning for rung in known}
    rungs = sorted(points, key=lambda point: point.at)
    gaps = [_margins_between(*pair) for pair in pairwise(rungs)]
    while gaps and len(rungs) < MAX_RUNGS:
        excess = [_excess(gap, *pair) for gap, pair in zip(gaps, pairwise(rungs), strict=True)]
        if max(excess) <= _MS_ALLOWANCE:
            break
        # Of several gaps that are unstable, the widest comes first.
        index = max(range(len(gaps)), key=lambda i: (excess[i], rungs[i + 1].at - rungs[i].at))
        below, above = rungs[index : index + 2]
        at, model = (below.at + above.at) / 2, between(model_of(below), model_of(above), 0.5)
        if not below.at < at < above.at:
            break
        tuning = made.get((at, model, head.settings))
        if tuning is None or cautious(tuning) is tuning:
            uncertainty = (below.tuning.uncertainty + above.tuning.uncertainty) / 2
            tuning = design(model, head.settings, head.scan, uncertainty, head.sample_period)
        middle = Rung(at=at, source="between", tuning=tuning)
        rungs.insert(index + 1, middle)
        gaps[index : index + 1] = _margins_between(below, middle), _margins_between(middle, above)
    rungs = [
        rung.model_copy(update={"margins": gap})
        for rung, gap in zip(rungs, [*gaps, None], strict=True)
    ]
    return head.model_copy(update={"schedule": Schedule(by=by, rungs=tuple(rungs))})


def with_point(
    present: Tuning | None, by: Axis, span: float | None, point: tuple[float, PointSource, Tuning]
) -> Tuning:
    """Slow. The new point replaces those that are near it, or of another class or sign."""
    at, source, tuning = point
    new = Rung(at=at, source=source, tuning=tuning)
    schedule = present.schedule if present else None
    if schedule is None:
        return with_schedule(by, [new], tuning)
    near = near_distance(span, (at, *schedule.places))
    # A fall-back's point only marks a region that lacked a model.
    kept = [
        old
        for old in schedule.points
        if abs(old.at - at) > near * (2 if old.source == "fallback" else 1)
        and are_alike(model_of(old), model_of(new))
    ]
    if len(kept) == MAX_POINTS:
        kept.remove(nearest(kept, at))
    return with_schedule(
        by, [*(_with_settings_of(old, tuning) for old in kept), new], tuning, schedule.rungs
    )


def fallen_back(tuning: Tuning, at: float, span: float | None) -> Tuning:
    """The tuning with cautious designs around that position, or everywhere if it has them there.

    It needs no search.
    """
    schedule = tuning.schedule
    if may_be_unstable(tuning):
        return tuning
    if schedule is None:
        return cautious(tuning)
    rungs, points = list(schedule.rungs), schedule.points
    point = point_near(schedule, at, span)
    has_room = len(points) < MAX_POINTS and len(rungs) < MAX_RUNGS
    if point is None and has_room and math.isfinite(at):
        point = Rung(at=at, source="fallback", tuning=tuning_in(tuning, at))
        rungs = sorted([*(rung for rung in rungs if rung.at != at), point], key=lambda r: r.at)
    centre = (point or nearest(points, at)).at
    low = max((each.at for each in points if each.at < centre), default=-math.inf)
    high = min((each.at for each in points if each.at > centre), default=math.inf)
    for start, end in ((low, high), (-math.inf, math.inf)):
        safer = [cautious(r.tuning) if start < r.at < end else r.tuning for r in rungs]
        if any(new is not rung.tuning for new, rung in zip(safer, rungs, strict=True)):
            changed = tuple(
                rung.model_copy(update={"tuning": new, "margins": None})
                if start <= rung.at < end
                else rung
                for new, rung in zip(safer, rungs, strict=True)
            )
            return tuning.model_copy(update={"schedule": Schedule(by=schedule.by, rungs=changed)})
    return tuning


def _with_settings_of(point: Rung, pattern: Tuning) -> Rung:
    """The point, designed again if necessary, since all points share one controller table."""
    old = point.tuning
    if old.settings == pattern.settings:
        return point
    new = design_with_findings(
        old.findings, old.model, pattern.settings, pattern.scan, old.uncertainty, old.sample_period
    )
    return point.model_copy(update={"tuning": new.model_copy(update={"learnt": old.learnt})})


def _margins_between(below: Rung, above: Rung) -> Margins:
    """The margins of the worse of two designs, on the model halfway between them."""
    plant = between(model_of(below), model_of(above), 0.5).transfer()
    both = (margins_on(rung.tuning, plant) for rung in (below, above))
    return max(both, key=lambda margins: margins.ms or math.inf)


def _excess(gap: Margins, *ends: Rung) -> float:
    own = max((rung.tuning.margins and rung.tuning.margins.ms) or 1.0 for rung in ends)
    return (gap.ms or math.inf) / own
