"""The `controller` table of each structure. A value left out comes from the tuning rule."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from deadtime.schema import Flag, NonNegative, Number, Positive, Table


class RobustSettings(Table):
    structure: Literal["robust"] = "robust"
    max_sensitivity: Annotated[Number, Field(ge=1.1, le=3)] = 1.6
    dead_time_tolerance: Annotated[Number, Field(ge=0, lt=1)] = 0.2
    response_time: Positive | None = None
    reject_ramp: Flag = False
    reject_period: Positive | None = None
    fall_back: Flag = False


class FilterSettings(Table):
    lead: NonNegative | None = None
    lag: NonNegative
    delay_inverse: Number | None = None


class SmithSettings(Table):
    structure: Literal["smith"] = "smith"
    alpha: Positive | None = None
    kp: Number | None = None
    ti: Positive | None = None
    td: NonNegative | None = None
    filter: FilterSettings | None = None


class SmithPdSettings(Table):
    structure: Literal["smith-pd"] = "smith-pd"
    kp: Number | None = None
    ti: Positive | None = None
    setpoint_weight: NonNegative | None = None
    gamma: NonNegative | None = None
    td: NonNegative | None = None


class EstimatorSettings(Table):
    kind: Literal["p", "pd", "lead", "pi", "sine"] = "lead"
    gain: Number | None = None
    lead: NonNegative | None = None
    lag: Positive | None = None
    ti: Positive | None = None
    pade_split: Annotated[Number, Field(gt=0, lt=1)] | None = None
    frequency: Positive | None = None


class SmithEstimatorSettings(Table):
    structure: Literal["smith-estimator"] = "smith-estimator"
    response_time: Positive | None = None
    estimator: EstimatorSettings = EstimatorSettings()


class PidSettings(Table):
    structure: Literal["pid"] = "pid"
    kp: Number | None = None
    ti: Positive | None = None
    td: NonNegative | None = None
    setpoint_weight: NonNegative | None = None


def _robust_by_default(table: Any) -> Any:
    return {"structure": "robust", **table} if isinstance(table, dict) else table


ControllerSettings = Annotated[
    RobustSettings | SmithSettings | SmithPdSettings | SmithEstimatorSettings | PidSettings,
    Field(discriminator="structure"),
    BeforeValidator(_robust_by_default),
]
