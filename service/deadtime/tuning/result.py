"""What a design gives. These tables are stored, so a field once released must stay readable."""

from typing import Any

from pydantic import Field

from deadtime.control.model import Model
from deadtime.schema import Table
from deadtime.tuning.settings import ControllerSettings


class Margins(Table):
    """At the plant's input, with the exact delay. None stands for no limit."""

    stable: bool
    ms: float | None
    mt: float | None
    gain_factors: tuple[float, float | None]
    """The plant's gain may be multiplied by anything between these two."""
    delay_rise: float | None
    delay_fall: float | None


class Tuning(Table):
    """A finished design, from which a controller is built with no further search."""

    model: Model | None
    scan: float
    settings: ControllerSettings
    """As the user gave them."""
    resolved: dict[str, Any]
    """The same as a controller table with the tuning rules applied, for `status`."""
    parameters: dict[str, Any] = Field(default_factory=dict)
    """Whatever else the structure needs to build its controller, as JSON."""
    uncertainty: float = 0.0
    """The relative error of the model's frequency response that the design allowed for."""
    nominal_flow: float | None = None
    """The flow at which a relay test found the model's dead time."""
    margins: Margins | None = None
    warnings: tuple[str, ...] = ()
