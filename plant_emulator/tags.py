"""The PLC's tags. Their order fixes the Modbus addresses, so new ones go at the end."""

import math
from dataclasses import dataclass
from typing import Literal

# The owner of the tags that belong to no plant.
DEVICE = None


@dataclass(frozen=True)
class Tag:
    role: str
    kind: Literal["real", "int", "bool"]
    writable: bool = True
    # The values that a client may write. None lets anything in, NaN too, as a PLC's memory does.
    accepts: tuple[float, float] | None = None
    # The plant's range that a Modbus `raw_range` maps onto.
    span: Literal["pv_range", "mv_range"] | None = None

    @property
    def node_name(self) -> str:
        words = self.role.split("_")
        return "".join(word.upper() if word in ("pv", "mv") else word.title() for word in words)

    def takes(self, value: float) -> bool:
        return self.accepts is None or self.accepts[0] <= value <= self.accepts[1]


@dataclass(frozen=True)
class Point:
    """One tag of one plant, or of the device."""

    plant: str | None
    tag: Tag


_FINITE = (-1e30, 1e30)
_NOT_NEGATIVE = (0.0, 1e30)

DEVICE_TAGS = (
    Tag("heartbeat", "int"),
    Tag("plc_alive", "int", writable=False),
    Tag("stop", "bool"),
    Tag("restart", "int", accepts=(0, math.inf)),
)

PLANT_TAGS = (
    Tag("pv", "real", writable=False, span="pv_range"),
    Tag("mv", "real", span="mv_range"),
    Tag("applied_mv", "real", writable=False, span="mv_range"),
    Tag("setpoint", "real", span="pv_range"),
    Tag("local_mv", "real", span="mv_range"),
    Tag("disturbance", "real", accepts=_FINITE),
    Tag("flow", "real", accepts=_FINITE),
    Tag("mode_status", "int"),
    Tag("tune_status", "int"),
    Tag("reason", "int", writable=False),
    Tag("step_load", "real", accepts=_FINITE),
    Tag("ramp_load", "real", accepts=_FINITE),
    Tag("sine_load", "real", accepts=_FINITE),
    Tag("output_step_load", "real", accepts=_FINITE),
    Tag("output_ramp_load", "real", accepts=_FINITE),
    Tag("output_sine_load", "real", accepts=_FINITE),
    Tag("sine_period", "real", accepts=(1e-6, 1e30)),
    Tag("noise", "real", accepts=_NOT_NEGATIVE),
    Tag("quantum", "real", accepts=_NOT_NEGATIVE),
    Tag("spike_rate", "real", accepts=(0.0, 1.0)),
    Tag("spike_size", "real", accepts=_NOT_NEGATIVE),
    Tag("drift", "real", accepts=_FINITE),
    Tag("stiction", "real", accepts=_NOT_NEGATIVE),
    Tag("backlash", "real", accepts=_NOT_NEGATIVE),
    Tag("permit", "bool"),
    Tag("auto_request", "bool"),
    Tag("tune_trigger", "bool"),
    Tag("tune_accept", "bool"),
    Tag("health", "bool"),
    Tag("take_over", "bool"),
    Tag("hand_back", "bool"),
    Tag("ready", "bool", writable=False),
    Tag("bad_status", "bool"),
    Tag("lost", "bool"),
    Tag("frozen", "bool"),
    Tag("dead", "bool"),
    Tag("refuse_mv", "bool"),
)
