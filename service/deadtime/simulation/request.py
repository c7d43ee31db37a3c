"""What a user asks to simulate. None leaves a value to the defaults of `scenario.plan`."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from deadtime.schema import NonNegative, Number, Positive, Table

Size = Annotated[Number, Field(gt=-1e30, lt=1e30)]
Factor = Annotated[Number, Field(ge=0.001, le=1000)]
Fraction = Annotated[Number, Field(ge=0, le=1)]
Coefficients = Annotated[tuple[Size, ...], Field(min_length=1, max_length=13)]


class PlantTable(Table):
    """num(s) / den(s) exp(-delay s), in falling powers of s and with the delay in seconds."""

    num: Coefficients
    den: Coefficients
    delay: NonNegative = 0.0

    @model_validator(mode="after")
    def _is_a_plant(self) -> Self:
        if not self.den[0] or len(self.num) > len(self.den):
            raise ValueError("den must begin with a number other than 0, and be as long as num")
        if any(0 < abs(c) < 1e-30 for c in (*self.num, *self.den)):
            raise ValueError("a coefficient is below 1e-30; leave out so short a lag")
        if not self.num[-1]:
            raise ValueError("num ends in 0, so the process has no steady gain; correct it")
        lags = self.den[:-1] if self.den[-1] == 0 else self.den
        if np.any(np.roots(lags).real >= 0):
            raise ValueError("den is unstable; give lags and at most one integrator")
        return self


class Request(Table):
    """Times are in seconds."""

    pv: Number | None = None
    mv: Number | None = None
    """The operating point, at which the process is steady at the start."""
    operating_point: Size | None = None
    """The reading of the `operating_point` tag, for a schedule that follows it."""
    step: Size | None = None
    """Of the set point, in PV units."""
    duration: Positive | None = None
    noise: Annotated[Size, Field(ge=0)] = 0.0
    """The standard deviation of the PV's noise."""
    seed: int = 0
    load: Literal["step", "ramp", "sine", "none"] = "step"
    load_at: Literal["input", "output"] = "input"
    load_size: Size | None = None
    """A step's height, a ramp's slope or a sine's amplitude; in MV units at the input."""
    load_period: Positive | None = None
    load_time: Positive | None = None
    plant: PlantTable | None = None
    """The simulated process, in place of the loop's model."""
    gain_factor: Factor = 1.0
    lag_factor: Factor = 1.0
    dead_time_factor: Annotated[Number, Field(ge=0, le=1000)] = 1.0
    """The three factors make the simulated process differ from the model, or from `plant`."""
    gain_uncertainty: Fraction | None = None
    dead_time_uncertainty: Fraction | None = None
    """Either of the two asks for the small-gain test."""
