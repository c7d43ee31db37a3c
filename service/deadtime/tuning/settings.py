"""The `controller` table of each structure. A value that is left out comes from the tuning rule.

These are the tables as the user writes them. `resolved.py` gives each value's meaning and unit.
"""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

from deadtime.schema import Flag, NonNegative, Number, Positive, Table
from deadtime.tuning.speeds import DEFAULT_SPEED, SPEEDS, Speed, SpeedName

_SET_BY_SPEED = ("max_sensitivity", "dead_time_tolerance", "fall_back")


class RobustSettings(Table):
    structure: Literal["robust"] = "robust"
    speed: SpeedName | None = None
    max_sensitivity: Annotated[Number, Field(ge=1.1, le=3)] | None = None
    dead_time_tolerance: Annotated[Number, Field(ge=0, lt=1)] | None = None
    response_time: Positive | None = None
    reject_ramp: Flag = False
    reject_period: Positive | None = None
    fall_back: Flag | None = None

    @property
    def preset(self) -> Speed:
        """What `speed` stands for, overridden by the keys that are given."""
        given = {key: value for key in _SET_BY_SPEED if (value := getattr(self, key)) is not None}
        return SPEEDS[self.speed or DEFAULT_SPEED]._replace(**given)

    def spelt_out(self) -> Self:
        """The same table, with every value that `speed` stands for written out."""
        values = {key: getattr(self.preset, key) for key in _SET_BY_SPEED}
        return self.model_copy(update={"speed": self.speed or DEFAULT_SPEED, **values})

    def as_released(self) -> Self:
        """The table without the keys that only repeat the defaults of version 0.1.0.

        That version stored them with every tuning, and they are the values of `fast`.
        """
        same = [key for key in _SET_BY_SPEED if getattr(self, key) == getattr(SPEEDS["fast"], key)]
        return self.model_copy(update=dict.fromkeys(same))

    # With a return type, pydantic would put that in the API's schema in place of this table.
    @model_serializer(mode="wrap")
    def _without_unused(self, dump: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
        """Leave out an unset `speed`, so that a table of version 0.1.0 is stored as it was."""
        table: dict[str, Any] = dump(self)
        if self.speed is None:
            table.pop("speed", None)
        return table


def _not_zero(gain: float) -> float:
    if gain == 0:
        raise ValueError("a gain of 0 does nothing; give another, or leave it to the tuning rule")
    return gain


Gain = Annotated[Number, AfterValidator(_not_zero)]


def _any_given(table: Table, *except_for: str) -> bool:
    return any(value is not None for key, value in table if key not in except_for)


class FilterSettings(Table):
    lead: NonNegative | None = None
    lag: NonNegative
    delay_inverse: Annotated[Number, Field(gt=-1, lt=1)] | None = None

    @model_validator(mode="after")
    def _is_one_form(self) -> Self:
        if self.lead is not None and self.delay_inverse is not None:
            raise ValueError("lead and delay_inverse belong to different filters; remove one")
        if self.lead and not self.lag:
            raise ValueError("a lead with no lag amplifies noise without limit; give a lag")
        return self


class SmithSettings(Table):
    structure: Literal["smith"] = "smith"
    alpha: Positive | None = None
    kp: Gain | None = None
    ti: Positive | None = None
    td: NonNegative | None = None
    filter: FilterSettings | None = None

    @model_validator(mode="after")
    def _has_one_gain(self) -> Self:
        if self.alpha is not None and self.kp is not None:
            raise ValueError("alpha and kp both set the gain; remove one")
        return self

    @property
    def hand_tuned(self) -> bool:
        return _any_given(self, "structure", "filter")


class SmithPdSettings(Table):
    structure: Literal["smith-pd"] = "smith-pd"
    kp: Gain | None = None
    ti: Positive | None = None
    setpoint_weight: NonNegative | None = None
    gamma: Positive | None = None
    td: NonNegative | None = None

    @property
    def hand_tuned(self) -> bool:
        return _any_given(self, "structure", "setpoint_weight")


EstimatorKind = Literal["p", "pd", "lead", "pi", "sine"]

# For each kind of estimator: the values that make it up, and the key that steers its rule.
ESTIMATOR_KEYS = {
    "p": (("gain",), None),
    "pd": (("gain", "lead"), None),
    "lead": (("gain", "lead", "lag"), "time_constant"),
    "pi": (("gain", "ti"), "pade_split"),
    "sine": (("gain", "lead", "frequency"), "pade_split"),
}


class EstimatorSettings(Table):
    kind: EstimatorKind = "lead"
    gain: Gain | None = None
    lead: NonNegative | None = None
    lag: Positive | None = None
    ti: Positive | None = None
    pade_split: Annotated[Number, Field(gt=0, lt=1)] | None = None
    frequency: Positive | None = None
    time_constant: Positive | None = None

    @model_validator(mode="after")
    def _suits_its_kind(self) -> Self:
        values, rule_key = ESTIMATOR_KEYS[self.kind]
        given = {key for key, value in self if value is not None} - {"kind"}
        if unused := sorted(given - {*values, rule_key}):
            keys = ", ".join(filter(None, (*values, rule_key)))
            raise ValueError(
                f"kind {self.kind!r} does not use {' or '.join(unused)}; its keys are {keys}"
            )
        if self.kind == "sine" and self.frequency is None:
            raise ValueError("kind 'sine' needs frequency; give the load's, in rad/s")
        if {"lag", "time_constant"} <= given:
            raise ValueError("lag and time_constant both set the estimator's speed; remove one")
        if rule_key in given and given >= set(values):
            raise ValueError(
                f"{rule_key} steers the rule, but every value is given; remove {rule_key}"
            )
        return self

    @property
    def values(self) -> tuple[str, ...]:
        """The keys that make up an estimator of this kind."""
        return ESTIMATOR_KEYS[self.kind][0]


class SmithEstimatorSettings(Table):
    structure: Literal["smith-estimator"] = "smith-estimator"
    response_time: Positive | None = None
    estimator: EstimatorSettings = EstimatorSettings()

    @property
    def hand_tuned(self) -> bool:
        return self.response_time is not None or _any_given(self.estimator, "kind", "frequency")


class PidSettings(Table):
    structure: Literal["pid"] = "pid"
    kp: Gain | None = None
    ti: Positive | None = None
    td: NonNegative | None = None
    setpoint_weight: NonNegative | None = None

    @property
    def hand_tuned(self) -> bool:
        return _any_given(self, "structure", "setpoint_weight")


PublishedSettings = SmithSettings | SmithPdSettings | SmithEstimatorSettings | PidSettings


def _robust_by_default(table: Any) -> Any:
    return {"structure": "robust", **table} if isinstance(table, dict) else table


ControllerSettings = Annotated[
    RobustSettings | PublishedSettings,
    Field(discriminator="structure"),
    BeforeValidator(_robust_by_default),
]


def needs_model(settings: ControllerSettings) -> bool:
    return not (isinstance(settings, PidSettings) and settings.kp is not None)
