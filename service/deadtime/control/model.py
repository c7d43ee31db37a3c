"""The process model: K (lead s + 1) exp(-Ls) over up to two lags and perhaps an integrator."""

from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from deadtime.schema import Flag, NonNegative, Number, Positive, Table

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]


@dataclass(frozen=True)
class Transfer:
    """num(s) / den(s) exp(-delay s), in falling powers of s and with times in seconds."""

    num: tuple[float, ...]
    den: tuple[float, ...]
    delay: float = 0.0

    @property
    def integrating(self) -> bool:
        return self.den[-1] == 0

    def at(self, omega: Floats) -> Complexes:
        """The frequency response, with omega in rad/s."""
        s = 1j * omega
        return np.asarray(
            np.polyval(self.num, s) / np.polyval(self.den, s) * np.exp(-self.delay * s)
        )


class Model(Table):
    """A process model, with times in seconds.

    `gain` is in PV units per MV unit, and also per second if the process is integrating. With
    `damping`, the two equal time constants are each 1 / natural frequency. `lead` is the time
    constant of a zero, and is negative for an inverse response.
    """

    gain: Number
    time_constants: Annotated[tuple[Positive, ...], Field(max_length=2)] = ()
    dead_time: NonNegative
    integrating: Flag = False
    damping: Annotated[Number, Field(gt=0, le=1)] | None = None
    lead: Number = 0.0

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        lags = self.time_constants
        if self.gain == 0:
            raise ValueError("gain is 0, so the MV would do nothing; give the process gain")
        if self.damping is not None and (len(lags) != 2 or abs(lags[0] / lags[1] - 1) > 1e-6):
            raise ValueError("damping needs two equal time_constants, each 1 / natural frequency")
        if self.lead and not (lags or self.integrating):
            raise ValueError("lead needs a time constant beside it; add one or leave lead out")
        return self

    def transfer(self) -> Transfer:
        den = np.ones(1)
        for lag in self.time_constants:
            den = np.convolve(den, [lag, 1.0])
        if self.damping is not None:
            den[1] *= self.damping
        if self.integrating:
            den = np.append(den, 0.0)
        num = (self.gain * self.lead, self.gain) if self.lead else (self.gain,)
        return Transfer(num, tuple(den.tolist()), self.dead_time)

    def as_table(self) -> dict[str, Any]:
        """The model as a config table, without the keys that it does not use."""
        unused = {key for key in ("damping", "lead") if not getattr(self, key)}
        return self.model_dump(mode="json", exclude=unused)
