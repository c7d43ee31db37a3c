"""What a loop needs, beside its tuning and its history, to go on after a restart."""

from typing import Literal, Self

from pydantic import ConfigDict, Field

from deadtime.loop.alarm_table import Alarm
from deadtime.loop.annunciator import Entry
from deadtime.schema import Table


class OperatingPoint(Table):
    """The steady point at which the disturbance estimate is zero."""

    pv: float
    mv: float
    disturbance: float | None = None
    flow: float | None = None


class SavedLoop(Table):
    """A stored format: a field once released must stay readable."""

    model_config = ConfigDict(populate_by_name=True)

    mode: Literal["manual", "auto"] = "manual"
    setpoint: float | None = None
    """None while it follows the PV."""
    initial_point: OperatingPoint | None = Field(default=None, alias="origin")
    restore_mv: float | None = Field(default=None, alias="give_back")
    """The MV from before a relay test, or a guard's, until the PLC is known to have it."""
    relay_levels: tuple[float, ...] = ()
    """The test's last two MVs, by which it is recognised if the loop's history is lost."""
    operator_mv: float | None = None
    """An operator's MV that has yet to be read back."""
    steady_mv: float | None = None
    """In auto, the MV that is restored if `no_response` trips and there is no `safe_mv`."""
    last_change: tuple[float, float] | None = None
    """The PV and the MV when the reading last changed, if the MV has since moved far."""
    distrusts_pv: bool = False
    auto_request: bool = False
    """Whether the PLC's bit of that name was high when it was last seen."""
    alarms: dict[Alarm, str] = Field(default_factory=dict)
    """The latched ones, with their texts. An empty text stands for the alarm's usual one."""
    listed: dict[Alarm, Entry] = Field(default_factory=dict)
    """What the operator is shown: the time, acknowledgement and shelving of each alarm."""

    @property
    def is_writing(self) -> bool:
        return self.mode == "auto" or self.restore_mv is not None or self.operator_mv is not None

    def as_json(self) -> str:
        return self.model_dump_json(by_alias=True, exclude_defaults=True)

    def shortened(self) -> Self:
        """A copy with only what a restart must have, to fit a block of fixed size."""
        if not (self.alarms or self.listed or self.relay_levels or self.last_change):
            return self
        codes = dict.fromkeys(self.alarms, "")
        dropped = {"relay_levels": (), "steady_mv": None, "last_change": None}
        return self.model_copy(update={"alarms": codes, "listed": {}, **dropped})
