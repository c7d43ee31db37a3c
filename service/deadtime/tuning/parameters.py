"""The coefficients that a `robust` design finds, and how they are stored.

An alias is a field's key in stored tunings, which must stay readable. The design's unit of time is
`time_scale` scans, and a bandwidth is in radians per that unit.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PrivateAttr,
    model_validator,
)

from deadtime.control.delay import in_scans
from deadtime.control.robust.bands import FlowBands
from deadtime.control.robust.gains import Chain, Gains, GovernorGains, Row3
from deadtime.schema import NonNegative, Number, Positive, Table
from deadtime.tuning.margins import Margins
from deadtime.tuning.resolved import ResolvedRobust
from deadtime.tuning.shape import Shape


def _reader(*keys: str) -> BeforeValidator:
    """Reads a named tuple from a table. `keys` are the stored names of its fields, in order."""

    def read(value: object) -> object:
        if not isinstance(value, dict):
            return value
        if value.keys() != set(keys):
            raise ValueError(f"the keys should be {', '.join(keys)}")
        return [value[key] for key in keys]

    return BeforeValidator(read)


def _writer(*keys: str) -> PlainSerializer:
    return PlainSerializer(lambda values: dict(zip(keys, values, strict=True)))


# "pace" and "pull" are the stored keys of `Chain.interval` and `Chain.denominator`.
_CHAIN_KEYS = ("link1", "link2", "pace", "pull", "reading", "outcome")
_Chain = Annotated[Chain, _reader(*_CHAIN_KEYS), _writer(*_CHAIN_KEYS)]
_Gains = Annotated[Gains, _reader(*Gains._fields), _writer(*Gains._fields)]
_Shape = Annotated[Shape, _reader(*Shape._fields), _writer(*Shape._fields)]


class FlowBandwidths(NamedTuple):
    """The two-bandwidth design for one flow."""

    flow: Positive
    """As a fraction of the nominal flow."""
    observer: Positive
    feedback: Positive


_ByFlow = Annotated[tuple[FlowBandwidths, ...], Field(min_length=1)]


class FallBackParameters(Table):
    """The fields of `RobustParameters` that the cautious tuning replaces."""

    model_config = ConfigDict(populate_by_name=True)

    gains: _Gains
    sine_frequency: NonNegative = Field(alias="turn")
    bandwidths_by_flow: _ByFlow = Field(alias="speeds_by_flow")
    setpoint_lag: NonNegative


def _is_a_robust_table(table: dict[str, Any]) -> dict[str, Any]:
    ResolvedRobust.model_validate(table)
    return table


class FallBack(Table):
    """What the cautious tuning replaces in a `Tuning`. It is designed in advance, to be ready."""

    resolved: Annotated[dict[str, Any], AfterValidator(_is_a_robust_table)]
    parameters: FallBackParameters
    margins: Margins


@dataclass(frozen=True)
class _Bands:
    """The bands of flow. They follow from the stored fields, so comparisons ignore them."""

    own: FlowBands | None = field(default=None, compare=False)
    cautious: FlowBands | None = field(default=None, compare=False)


class RobustParameters(Table):
    """All that a `robust` controller is built from, beside the model and its table."""

    model_config = ConfigDict(populate_by_name=True)

    shape: _Shape
    """The model in scans, less any dynamics that are too quick for a reading to show."""
    time_scale: Positive
    """The design's unit of time, in scans. It is about 1 / ultimate frequency."""
    scale: Number
    """PV units for each unit of the chain's output."""
    chain: _Chain
    """The sampled model."""
    delay_scans: Annotated[int, Field(strict=True)] = Field(alias="transit")
    """The whole scans of dead time. The fraction is part of `chain.reading`."""
    oldest_move: Row3 = Field(alias="oldest")
    """The states that a unit move of one scan has left when it comes out of the dead time."""
    governor: Annotated[tuple[GovernorGains, ...], Field(min_length=1)] = Field(alias="gears")
    """The reference governor at each of its bandwidths, highest first."""
    setpoint_lag: NonNegative
    """The mean lag of the filter on the set point, in scans."""
    gains: _Gains
    """The disturbance rejection for a fixed dead time."""
    sine_frequency: NonNegative = Field(alias="turn")
    """Of the sinusoidal disturbance, in radians per sample; 0 if none is rejected."""
    bandwidths_by_flow: _ByFlow = Field(alias="speeds_by_flow")
    """The disturbance rejection for a dead time that follows the flow, slowest flow first."""
    cautious: FallBack | None = None
    """None in a tuning that is itself the cautious one."""

    _bands: _Bands = PrivateAttr(default=_Bands())

    @model_validator(mode="after")
    def _can_be_run(self) -> Self:
        shape = self.shape
        if not (self.scale and all(gains.gain for gains in self.governor)):
            raise ValueError("the scale, or a gain from the set point, is 0")
        if shape.damping is not None and len(shape.lags) != 2:
            raise ValueError("the shape has a damping without two lags")
        if shape.delay < 0 or self.delay_scans != in_scans(shape.delay, 1.0)[0]:
            raise ValueError("the whole scans of dead time are not those of the shape")
        return self

    def as_stored(self) -> dict[str, Any]:
        absent = {"cautious"} if self.cautious is None else None
        return self.model_dump(mode="json", by_alias=True, exclude=absent)

    def fallen_back(self) -> Self:
        """The cautious tuning's parameters, with its bands of flow if they are prepared."""
        if self.cautious is None:
            return self
        safer = self.model_copy(update={**dict(self.cautious.parameters), "cautious": None})
        safer._bands = _Bands(self._bands.cautious)
        return safer

    def flow_bands(self, design: Callable[[Self], tuple[FlowBands, FlowBands | None]]) -> FlowBands:
        """The bands of flow. `design` gives them and the fall-back's, and is called only once.

        They are kept with this object and pickled with it, but never stored.
        """
        bands = self._bands.own
        if bands is None:
            bands, cautious = design(self)
            self._bands = _Bands(bands, cautious)
        return bands
