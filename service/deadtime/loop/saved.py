"""What a loop needs, beside its tuning and its history, to go on after a restart."""

from typing import Literal

from deadtime.schema import Table


class Origin(Table):
    """The steady point at which the disturbance estimate is zero."""

    pv: float
    mv: float
    disturbance: float | None = None
    flow: float | None = None


class SavedLoop(Table):
    """A stored format: a field once released must stay readable."""

    mode: Literal["manual", "auto"] = "manual"
    setpoint: float | None = None
    """None while it follows the PV."""
    origin: Origin | None = None
    give_back: float | None = None
    """The MV from before a relay test, until the PLC is known to have it again."""
