"""The result of a design. A tuning is stored, so every released field must stay readable."""

import math
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    PlainSerializer,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

from deadtime.control.model import Model, Transfer
from deadtime.schema import Positive, Table
from deadtime.tuning.margins import Margins
from deadtime.tuning.parameters import RobustParameters
from deadtime.tuning.resolved import RESOLVED, Resolved, ResolvedRobust
from deadtime.tuning.settings import ControllerSettings, needs_model

__all__ = ["Axis", "Findings", "Learnt", "Margins", "PointSource", "Rung", "Schedule", "Tuning"]

Axis = Literal["pv", "setpoint", "mv", "operating_point"]
PointSource = Literal["config", "autotune", "learnt", "fallback", "between"]

# A tuning without parameters is stored with an empty table in their place.
_Parameters = Annotated[
    RobustParameters | None,
    BeforeValidator(lambda stored: None if stored == {} else stored),
    PlainSerializer(lambda parameters: parameters.as_stored() if parameters else {}),
]


class Learnt(Table):
    """The history of a model that the loop learnt by itself, and that no person has accepted."""

    accepted: Model
    """The last model that a person accepted."""
    at: float | None = None
    """Its position on the schedule, in the units of the scheduling signal."""
    may_return: bool
    """Whether the previous tuning would be safe on this model."""


class Findings(Table):
    """What a relay test found in addition to the model."""

    pv_noise: float
    """The standard deviation of a reading, in PV units."""
    sensor_step: float
    """The sensor's resolution, in PV units."""
    r_squared: float
    gain_error: float
    """As a fraction of the gain. It is about two standard errors."""
    dead_time_error: float
    """In seconds. It is about two standard errors."""
    unstable: Transfer | None = None
    """The process, if it seemed unstable. The model has an integrator in the place of that pole."""


class Rung(Table):
    """One design of a schedule: either a point, or a design that was added between two points."""

    at: float
    """Its position, in the units of the scheduling signal."""
    source: PointSource
    tuning: "Tuning"
    margins: Margins | None = None
    """Halfway to the next rung. None for the last, and after a fall-back."""


class Schedule(Table):
    """Gain scheduling: designs in rising order of the scheduling signal `by`."""

    by: Axis
    rungs: Annotated[tuple[Rung, ...], Field(min_length=1)]

    @property
    def points(self) -> list[Rung]:
        return [rung for rung in self.rungs if rung.source != "between"]

    @property
    def places(self) -> list[float]:
        return [point.at for point in self.points]

    def worst_between(self, low: float, high: float) -> Margins | None:
        """The margins with the highest Ms between two positions, or None if any are unknown."""
        gaps = [rung.margins for rung in self.rungs if low <= rung.at < high]
        known = [gap for gap in gaps if gap]
        return max(known, key=lambda gap: gap.ms or math.inf) if known == gaps else None

    @model_validator(mode="after")
    def _can_be_run(self) -> Self:
        if any(below.at >= above.at for below, above in pairwise(self.rungs)) or not self.points:
            raise ValueError("a schedule needs points, in rising order")
        if not all(rung.tuning.parameters and not rung.tuning.schedule for rung in self.rungs):
            raise ValueError("each rung of a schedule needs one `robust` design")
        return self


class Tuning(Table):
    """A finished design, from which a controller is built with no further search.

    If its structure needs a model and it has none, it only carries the settings for an autotune.
    """

    model: Model | None
    scan: float
    """In seconds."""
    settings: ControllerSettings
    """As the user gave them."""
    resolved: dict[str, Any]
    """`controller` as a JSON-ready table, for `status`. It is empty if there is no design."""
    parameters: _Parameters = None
    """What a `robust` design found. The other structures need only `controller`."""
    uncertainty: float = 0.0
    """The relative error of the model's frequency response that the design allowed for."""
    nominal_flow: float | None = None
    """The flow at which a relay test found the model's dead time."""
    sample_period: Positive | None = None
    """Seconds between the samples of a held PV, if the model's dead time includes half of that."""
    margins: Margins | None = None
    warnings: tuple[str, ...] = ()
    findings: Findings | None = None
    learnt: Learnt | None = None
    schedule: Schedule | None = None
    """If there is one, its designs control, and the other fields are those of its newest point."""

    @property
    def controller(self) -> Resolved | None:
        """The settings with the tuning rule applied, or None if there is no design."""
        return RESOLVED.validate_python(self.resolved) if self.resolved else None

    def as_robust(self) -> tuple[Model, ResolvedRobust, RobustParameters]:
        """The parts that a finished `robust` design is sure to have."""
        controller = self.controller
        assert self.model is not None
        assert isinstance(controller, ResolvedRobust)
        assert self.parameters is not None
        return self.model, controller, self.parameters

    @model_serializer(mode="wrap")
    def _without_unused(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Leave out the newer fields, so that a tuning of version 0.1.0 is stored as it was."""
        stored: dict[str, Any] = dump(self)
        for key in ("sample_period", "findings", "learnt", "schedule"):
            if getattr(self, key) is None:
                stored.pop(key, None)
        return stored

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        """Refuse an incomplete tuning when it is read, and not later when a scan builds it."""
        controller, structure = self.controller, self.settings.structure
        if self.model is None and needs_model(self.settings):
            if controller or self.parameters:
                raise ValueError(f"a design for structure {structure!r} needs its model")
        elif controller is None or controller.structure != structure:
            raise ValueError(f"`resolved` should be a table for structure {structure!r}")
        elif isinstance(controller, ResolvedRobust) != (self.parameters is not None):
            raise ValueError("structure 'robust' needs `parameters`, and no other has any")
        return self


Rung.model_rebuild()
Schedule.model_rebuild()
