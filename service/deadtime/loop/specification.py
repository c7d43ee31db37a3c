"""The inputs of a design. Equal specifications give equal tunings, so each is designed once."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple, Self, TypeVar

from deadtime.control.model import Model
from deadtime.errors import TuningError
from deadtime.loop.settings import LoopSettings
from deadtime.tuning.findings import design_with_findings
from deadtime.tuning.result import Axis, Findings, Learnt, PointSource, Rung, Tuning
from deadtime.tuning.schedule import with_schedule
from deadtime.tuning.settings import ControllerSettings, needs_model

Job = TypeVar("Job", bound=Hashable)


class Specification(NamedTuple):
    model: Model | None
    settings: ControllerSettings
    scan: float
    uncertainty: float = 0.0
    nominal_flow: float | None = None
    sample_period: float | None = None
    learnt: Learnt | None = None
    findings: Findings | None = None
    by: Axis | None = None
    points: tuple[tuple[float, PointSource, "Specification"], ...] = ()
    """The points of a schedule. If there are any, they take the place of the model."""

    @classmethod
    def configured(cls, loop: LoopSettings) -> Self:
        if not (loop.schedule and loop.schedule.points):
            return cls(loop.model, loop.controller, loop.scan)
        points: tuple[tuple[float, PointSource, Specification], ...] = tuple(
            (point.at, "config", cls(point.model, loop.controller, loop.scan))
            for point in loop.schedule.points
        )
        return cls(
            points[0][2].model, loop.controller, loop.scan, by=loop.schedule.by, points=points
        )

    @classmethod
    def keeping_model(cls, tuning: Tuning, settings: ControllerSettings, scan: float) -> Self:
        """New controller settings, with all that this tuning knows of the process."""
        known = (
            tuning.uncertainty,
            tuning.nominal_flow,
            tuning.sample_period,
            tuning.learnt,
            tuning.findings,
        )
        if tuning.schedule is None:
            return cls(tuning.model, settings, scan, *known)
        points = tuple(
            (point.at, point.source, cls.keeping_model(point.tuning, settings, scan))
            for point in tuning.schedule.points
            if point.source != "fallback"
        )
        return cls(tuning.model, settings, scan, *known, tuning.schedule.by, points)

    @property
    def waits_for_model(self) -> bool:
        return self.model is None and needs_model(self.settings)

    def design(self) -> Tuning:
        """Slow; raises TuningError. Without its model, the result only carries the settings."""
        if self.waits_for_model:
            return Tuning(model=None, scan=self.scan, settings=self.settings, resolved={})
        tuning = design_with_findings(
            self.findings,
            self.model,
            self.settings,
            self.scan,
            self.uncertainty,
            self.sample_period,
        )
        tuning = tuning.model_copy(
            update={"nominal_flow": self.nominal_flow, "learnt": self.learnt}
        )
        if not (self.by and self.points):
            return tuning
        points = [
            Rung(at=at, source=source, tuning=each.design()) for at, source, each in self.points
        ]
        return with_schedule(self.by, points, tuning)


def loops_by_job(wanted: Mapping[str, Job]) -> dict[Job, list[str]]:
    """Each different job, with the names of the loops that share its result."""
    loops: dict[Job, list[str]] = {}
    for name, job in wanted.items():
        loops.setdefault(job, []).append(name)
    return loops


def design_each(wanted: Mapping[str, Specification]) -> dict[str, Tuning | TuningError]:
    results: dict[str, Tuning | TuningError] = {}
    for specification, names in loops_by_job(wanted).items():
        try:
            results |= dict.fromkeys(names, specification.design())
        except TuningError as error:
            results |= dict.fromkeys(names, error)
    return {name: results[name] for name in wanted}


def can_control(tuning: Tuning | None) -> bool:
    return tuning is not None and (tuning.model is not None or not needs_model(tuning.settings))
