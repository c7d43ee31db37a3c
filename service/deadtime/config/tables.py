"""A checked config. Equal parts compare equal, which is how a reload finds what changed."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

from deadtime.config.service import ServiceSettings
from deadtime.fieldbus.settings import DeviceSettings
from deadtime.fieldbus.tags import Kind, Tag
from deadtime.loop.settings import LoopSettings
from deadtime.loop.signals import Signal, Signals

MAX_LOOPS = 20_000


class Role(NamedTuple):
    """What a tag is for: its kind of value, the loop's range that scales it, and who writes it."""

    kind: Kind
    span: Literal["pv_range", "mv_range"] | None = None
    written: bool = False


LOOP_ROLES = {
    "pv": Role("real", "pv_range"),
    "mv": Role("real", "mv_range", written=True),
    "applied_mv": Role("real", "mv_range"),
    "permit": Role("bool"),
    "setpoint": Role("real", "pv_range"),
    "disturbance": Role("real"),
    "flow": Role("real"),
    "operating_point": Role("real"),
    "auto_request": Role("bool"),
    "tune_trigger": Role("bool"),
    "tune_accept": Role("bool"),
    "health": Role("bool", written=True),
    "mode_status": Role("int", written=True),
    "tune_status": Role("int", written=True),
}
DEVICE_ROLES = {"heartbeat": Role("int", written=True), "plc_alive": Role("int")}


@dataclass(frozen=True)
class DeviceConfig:
    settings: DeviceSettings
    heartbeat: Tag | None = None
    plc_alive: Tag | None = None


@dataclass(frozen=True)
class LoopConfig:
    device: str
    settings: LoopSettings
    tags: dict[str, Tag]
    output_to: str | None = None
    """In a cascade, the inner loop whose set point is this one's MV."""
    inner_range: tuple[float, float] | None = None
    """The pv_range of that loop."""
    driven_by: str | None = None
    """In a cascade, the outer loop."""


@dataclass(frozen=True)
class Config:
    path: Path
    service: ServiceSettings
    devices: dict[str, DeviceConfig]
    loops: dict[str, LoopConfig]
    warnings: tuple[str, ...] = ()

    def signals_of(self, loop: LoopConfig) -> Signals:
        tags = {role: Signal(tag.range, tag.cleared) for role, tag in loop.tags.items()}
        if loop.output_to:
            tags |= dict.fromkeys(("mv", "applied_mv"), Signal(loop.inner_range))
        timeout = self.devices[loop.device].settings.timeout
        return Signals(loop.settings, tags, timeout, loop.output_to, loop.driven_by)
