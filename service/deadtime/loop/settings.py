"""One loop's settings: its table in the config, without the device and the tags.

Times are in seconds, and rates in PV or MV units per second. A test's `amplitude` is in MV units,
and its `max_deviation` in PV units.
"""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from deadtime.control.model import Model
from deadtime.schema import NonNegative, Number, Positive, Span, Table
from deadtime.tuning.interpolate import are_alike
from deadtime.tuning.result import Axis
from deadtime.tuning.schedule import MAX_POINTS
from deadtime.tuning.settings import ControllerSettings, RobustSettings

MAX_DELAY_SCANS = 1_000_000
_DEFAULT_TIMEOUT_SCANS = 5000
# A transmitter reads a little beyond its span. An analogue input's overflow code, 32767 where
# 27648 is full scale, lies 18.5 % beyond it.
RANGE_MARGIN = 0.1

# The keys of a loop's table that say where its signals are. A Loop has no use for them.
WIRING_KEYS = (
    *("device", "output_to", "pv", "mv", "applied_mv", "permit", "setpoint", "disturbance", "flow"),
    *("auto_request", "tune_trigger", "tune_accept", "health", "mode_status", "tune_status"),
    "operating_point",
)
_LIMITS = ("pv_low_low", "pv_low", "pv_high", "pv_high_high", "deviation")


class AutotuneSettings(Table):
    amplitude: Positive | None = None
    max_deviation: Positive | None = None
    timeout: Positive | None = None

    def timeout_at(self, scan: float) -> float:
        """The timeout in seconds, or its default for this scan period."""
        return self.timeout or _DEFAULT_TIMEOUT_SCANS * scan


class AlarmSettings(Table):
    """In PV units, but for `delay` in seconds. An alarm's code is the key of its limit."""

    pv_low_low: Number | None = None
    pv_low: Number | None = None
    pv_high: Number | None = None
    pv_high_high: Number | None = None
    deviation: Positive | None = None
    deadband: NonNegative = 0.0
    delay: NonNegative = 0.0

    @model_validator(mode="after")
    def _can_clear(self) -> Self:
        for (lower, below), (upper, above) in pairwise(self.pv_limits().items()):
            if below >= above:
                raise ValueError(f"{lower} is {below:g}, not below {upper}; make it lower")
            if "low" in lower and "high" in upper and self.deadband >= above - below:
                raise ValueError(
                    f"deadband reaches from {lower} to {upper}, so one of the two would always "
                    "stand; make it smaller"
                )
        if self.deviation is not None and self.deadband >= self.deviation:
            raise ValueError(
                "deadband is not below deviation, so that alarm would never clear; make it smaller"
            )
        return self

    def limits(self) -> dict[str, float]:
        return {key: limit for key in _LIMITS if (limit := getattr(self, key)) is not None}

    def pv_limits(self) -> dict[str, float]:
        """Lowest first."""
        return {key: limit for key, limit in self.limits().items() if key != "deviation"}


class PointSettings(Table):
    at: Annotated[Number, Field(ge=-1e30, le=1e30)]
    model: Model


class ScheduleSettings(Table):
    by: Axis
    points: tuple[PointSettings, ...] = ()

    @model_validator(mode="after")
    def _can_be_joined(self) -> Self:
        if len(self.points) > MAX_POINTS:
            raise ValueError(f"there are {len(self.points)} points; give at most {MAX_POINTS}")
        for below, above in pairwise(sorted(self.points, key=lambda point: point.at)):
            if below.at == above.at:
                raise ValueError(f"two points are at {below.at:g}; remove one")
            if not are_alike(below.model, above.model):
                raise ValueError(
                    f"the models at {below.at:g} and {above.at:g} differ in their sign, or in "
                    "whether they integrate, so none lies between them; make them alike"
                )
        return self


class LoopSettings(Table):
    scan: Annotated[Positive, Field(ge=1e-9, le=1e6)]
    description: str = ""
    unit: str = ""
    mv_unit: str | None = None
    pv_range: Span
    mv_range: Span = (0.0, 100.0)
    mv_rate: Positive | None = None
    safe_mv: Number | None = None
    setpoint_range: Span | None = None
    setpoint_rate: Positive | None = None
    resume_within: Annotated[float, Field(strict=True, ge=0)] | None = None
    model: Model | None = None
    disturbance_model: Model | None = None
    nominal_flow: Positive | None = None
    controller: ControllerSettings = RobustSettings()
    autotune: AutotuneSettings = AutotuneSettings()
    alarms: AlarmSettings = AlarmSettings()
    schedule: ScheduleSettings | None = None
    adapt: Literal["off", "propose", "apply"] = "off"

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        low, high = self.setpoint_limits
        if low < self.pv_range[0] or high > self.pv_range[1]:
            raise ValueError("setpoint_range reaches outside pv_range; narrow it")
        if self.safe_mv is not None and not self.mv_range[0] <= self.safe_mv <= self.mv_range[1]:
            raise ValueError("safe_mv is outside mv_range; move it inside")
        margin = RANGE_MARGIN * self.pv_span
        for key, limit in self.alarms.pv_limits().items():
            low, high = self.pv_range[0] - margin, self.pv_range[1] + margin
            if not low < limit < high:
                raise ValueError(
                    f"alarms.{key} is so far outside pv_range that a PV there counts as bad; "
                    f"move it between {low:g} and {high:g}"
                )
        models = {"model": self.model, "disturbance_model": self.disturbance_model}
        for index, point in enumerate(self.schedule.points if self.schedule else ()):
            models[f"schedule.points[{index}].model"] = point.model
            low, high = self.schedule_range or (point.at, point.at)
            if not low <= point.at <= high:
                raise ValueError(
                    f"schedule.points[{index}].at is outside {low:g} to {high:g}, which the "
                    "schedule's signal keeps to; move it inside"
                )
        for key, model in models.items():
            if model and model.dead_time > MAX_DELAY_SCANS * self.scan:
                raise ValueError(
                    f"{key}.dead_time is more than {MAX_DELAY_SCANS:,} scans; use a longer scan"
                )
        return self

    def unsupported_by(self, controller: ControllerSettings, has_flow: bool) -> str | None:
        """Why this loop cannot run under that structure, if it cannot."""
        if self.schedule and controller.structure != "robust":
            return f"schedule: needs structure 'robust', not {controller.structure!r}; remove one"
        if self.schedule and has_flow:
            return (
                "schedule: cannot be combined with flow, since both set the dead time; wire the "
                "flow as operating_point and schedule by that"
            )
        if controller.structure == "robust" or not (has_flow or self.disturbance_model):
            return None
        return (
            f"controller: {controller.structure!r} has no use for "
            f"{'flow' if has_flow else 'disturbance_model'}; remove it, or use 'robust'"
        )

    @property
    def schedule_range(self) -> tuple[float, float] | None:
        """The range of the schedule's signal. None if that is the `operating_point` tag."""
        if self.schedule is None or self.schedule.by == "operating_point":
            return None
        return self.mv_range if self.schedule.by == "mv" else self.pv_range

    @property
    def pv_span(self) -> float:
        return self.pv_range[1] - self.pv_range[0]

    @property
    def mv_span(self) -> float:
        return self.mv_range[1] - self.mv_range[0]

    @property
    def mv_label(self) -> str:
        if self.mv_unit is not None:
            return self.mv_unit
        return "%" if self.mv_range == (0, 100) else ""

    @property
    def setpoint_limits(self) -> tuple[float, float]:
        return self.setpoint_range or self.pv_range

    @property
    def resume_limit(self) -> float:
        """`resume_within` in seconds, or its default."""
        return max(60.0, 10 * self.scan) if self.resume_within is None else self.resume_within
