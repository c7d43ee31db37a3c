"""What is shown of a loop's schedule and of its learning."""

import math
from itertools import pairwise
from typing import Any

from deadtime.errors import TuningError
from deadtime.loop.core import LoopCore
from deadtime.loop.learning.lesson import Lesson
from deadtime.loop.proposal import margins_table
from deadtime.tuning.findings import may_be_unstable
from deadtime.tuning.result import Schedule
from deadtime.tuning.robust import cautious
from deadtime.tuning.schedule import model_of, nearest, tuning_in


def describe_points(schedule: Schedule) -> list[dict[str, Any]]:
    return [
        {"at": point.at, "source": point.source, "model": model_of(point).as_table()}
        for point in schedule.points
    ]


def describe_schedule(loop: LoopCore) -> dict[str, Any] | None:
    if loop.scheduler is None:
        return None
    schedule, regulator = loop.tuning and loop.tuning.schedule, loop.regulator
    at = None if math.isnan(regulator.position) else regulator.position
    shown = {"by": loop.scheduler.by, "at": at, "in_use": None, "caution": 0.0}
    if not (schedule and regulator.ladder):
        return {**shown, "points": [], "between": []}
    points = [
        {
            **described,
            "margins": margins_table(point.tuning.margins),
            "fallen_back": cautious(point.tuning) is point.tuning,
        }
        for described, point in zip(describe_points(schedule), schedule.points, strict=True)
    ]
    return {
        **shown,
        "in_use": None if at is None else nearest(schedule.points, at).at,
        "caution": regulator.ladder.caution(regulator.position),
        "points": points,
        "between": [
            {"from": low, "to": high, "margins": margins_table(schedule.worst_between(low, high))}
            for low, high in pairwise(schedule.places)
        ],
    }


def describe_adaptation(loop: LoopCore) -> dict[str, Any] | None:
    learner = loop.learner
    if learner is None:
        return None
    if not (loop.tuning and loop.tuning.model):
        state = "no_model"
    elif may_be_unstable(loop.tuning):
        state = "unstable_process"
    elif learner.job or learner.result:
        state = "fitting"
    else:
        state = "recording" if learner.is_recording else "watching"
    last = None
    if learner.last:
        outcome, result = learner.last
        if isinstance(result, TuningError):
            last = {"outcome": outcome, "code": result.code, "reason": str(result)}
        else:
            last = {"outcome": outcome, **_describe_lesson(result)}
    in_use = loop.regulator.tuning
    return {
        "mode": loop.settings.adapt,
        "state": state,
        "proposal": _describe_lesson(learner.proposal) if learner.proposal else None,
        "last": last,
        "outcomes": dict(learner.outcomes),
        "accepted_model": in_use.learnt.accepted.as_table() if in_use and in_use.learnt else None,
    }


def _describe_lesson(lesson: Lesson) -> dict[str, Any]:
    shown = {"model": lesson.model.as_table(), "at": lesson.at, "evidence": dict(lesson.evidence)}
    if lesson.tuning is None:
        return shown
    tuning = tuning_in(lesson.tuning, lesson.at or 0.0)
    return {**shown, "controller": dict(tuning.resolved), "margins": margins_table(tuning.margins)}
