"""The bodies of requests and answers, as `/openapi.json` describes them."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, RootModel

from deadtime.config.service import Role
from deadtime.control.model import Model
from deadtime.loop.modes import Mode
from deadtime.loop.settings import AutotuneSettings
from deadtime.schema import Number, Table
from deadtime.tuning.settings import ControllerSettings
from deadtime.tuning.speeds import SpeedName


class ModeCommand(Table):
    mode: Literal["manual", "auto"]


class ValueCommand(Table):
    value: Number


class TestCommand(AutotuneSettings):
    closed_loop: bool = Field(
        default=False, strict=True, description="Run the relay on top of the controller, in auto."
    )


class RollbackCommand(Table):
    id: int = Field(strict=True, ge=0, lt=2**53, description="From the loop's history.")


class AcceptCommand(BaseModel):
    # Version 0.1.0 took any body here, so other keys are ignored.
    speed: SpeedName | None = Field(default=None, description="The proposal's own, if left out.")
    id: str | None = Field(default=None, description="Accept only if `autotune.id` is still this.")


class SpeedCommand(Table):
    speed: SpeedName
    id: int | None = Field(
        default=None, strict=True, description="Retune only if this tuning is still in use."
    )


class ControllerTable(RootModel[ControllerSettings]):
    """As in the config. `structure` is `robust` if left out."""


class Answer(BaseModel):
    """Later versions may add fields."""

    model_config = ConfigDict(extra="allow")


class Refusal(Answer):
    detail: str = Field(description="The cause and the remedy.")


class Health(Answer):
    ok: bool


class Autotune(Answer):
    state: Literal["idle", "running", "ready", "failed"]
    reason: str | None
    id: str | None = Field(default=None, description="Of the proposal.")
    model: Model | None
    progress: dict[str, Any] | None
    limits: dict[str, float | None]
    expected: dict[str, float] | None = Field(
        default=None, description="With a proposal: the noise and the kicks that the MV will have."
    )


class Shift(Answer):
    """How a loop has done this shift. Error, travel and oscillation are of its time in auto."""

    since: float = Field(description="When the shift began, in Unix seconds.")
    seconds: float = Field(description="For how long the loop has been scanned since.")
    auto: float | None = Field(description="The share of those seconds in auto.")
    at_limit: float | None = Field(
        description="The share of those seconds in auto with the MV at a limit."
    )
    error: float | None = Field(description="The mean absolute error, in PV units.")
    error_share: float | None = Field(description="The same, as a share of `pv_range`.")
    travel: float | None = Field(description="The sum of the MV's moves, in MV units.")
    travel_per_hour: float | None = Field(description="In strokes over the whole `mv_range`.")
    oscillation: float | None = Field(
        description="The share of the time in auto with an oscillation."
    )
    oscillation_amplitude: float | None = Field(description="Its mean amplitude, in PV units.")


class Status(Answer):
    mode: Mode
    target_mode: Literal["manual", "auto"] = Field(description="The mode after hold or a test.")
    pv: float | None
    setpoint: float | None
    working_setpoint: float | None = Field(description="The set point after `setpoint_rate`.")
    pv_hold: dict[str, float | None] | None = Field(
        description="Of a PV that is sampled and held: its `period`, or else its `dead_band`."
    )
    mv: float | None
    prediction: float | None
    disturbance: float | None
    alarms: list[str]
    alarm_details: dict[str, str]
    latched_alarms: list[str] = Field(description="Those that wait for an acknowledgement.")
    alarm_list: list[dict[str, Any]] = Field(
        description="Each alarm that stands, awaits acknowledgement or is shelved, with its "
        "`code`, `priority`, `time`, `text`, `active`, `acknowledged`, `shelved_until` and "
        "`caused_by`. The most urgent comes first."
    )
    alarm_limits: dict[str, float] = Field(description="Of the process alarms, by their codes.")
    marks: list[str] = Field(description="A PV beyond its range, or an MV at a limit.")
    shift: Shift
    warnings: list[str]
    model: Model | None
    controller: dict[str, Any] | None
    margins: dict[str, Any] | None
    autotune: Autotune
    schedule: dict[str, Any] | None = Field(
        description="Its `points`, the one `in_use`, and the margins `between` them."
    )
    adaptation: dict[str, Any] | None = Field(
        description="Of a loop that learns: its `state`, its `proposal` and its `last` outcome."
    )
    description: str
    unit: str
    mv_unit: str
    scan: float
    pv_range: tuple[float, float]
    mv_range: tuple[float, float]
    setpoint_range: tuple[float, float]
    setpoint_rate: float | None
    setpoint_source: Literal["operator", "plc", "cascade"]
    driven_by: str | None = Field(description="The loop whose MV is this one's set point.")
    output_to: str | None


class Row(Answer):
    name: str
    device: str
    description: str
    mode: Mode
    pv: float | None
    setpoint: float | None
    mv: float | None
    unit: str
    mv_unit: str
    pv_range: tuple[float, float]
    mv_range: tuple[float, float]
    alarms: list[str]
    alarm_list: list[dict[str, Any]]
    alarm_limits: dict[str, float]
    marks: list[str]
    shift: Shift
    autotune: Literal["idle", "running", "ready", "failed"]


class Overview(Answer):
    counts: dict[str, int] = Field(description="Of all loops: `all`, `alarm`, and each mode.")
    matching: int
    loops: list[Row]


class Trend(Answer):
    time: list[float] = Field(description="Unix seconds.")
    pv: list[float | None]
    setpoint: list[float | None]
    mv: list[float | None]
    prediction: list[float | None]
    disturbance: list[float | None]
    pv_min: list[float | None] = Field(description="Of every scan since the row before.")
    pv_max: list[float | None]
    mv_min: list[float | None]
    mv_max: list[float | None]


class Curves(Answer):
    test: dict[str, Any]
    response: dict[str, Any]


class Speeds(Answer):
    id: str | int | None = Field(description="Of the proposal or the tuning, for the choice.")
    speed: SpeedName | None = Field(description="The one that it has now.")
    model: Model
    setpoint_step: float
    load_step: float
    pv_noise: float
    noise_measured: bool
    notes: list[str]
    time: list[float] = Field(description="Of the options' curves, in seconds from the step.")
    options: dict[str, dict[str, Any]] = Field(
        description="`slow`, `normal` and `fast`, or else `proposed`; and `in_use` if it differs."
    )


class Export(Answer):
    loop: str
    source: str
    model: Model | None
    controller: dict[str, Any]
    schedule: dict[str, Any] | None
    toml: str = Field(description="A whole config, for `deadtime simulate`.")
    tables: str = Field(description="Only the tables of the tuning, to add to a config.")


class FallbackPid(Answer):
    kp: float
    ti: float
    td: float
    pid: dict[str, Any]
    pi: dict[str, Any]
    rows: list[tuple[str, str, str]] = Field(description="To show: a label, the PI and the PID.")
    notes: list[str]


class Report(Answer):
    html: str


class PastTuning(Answer):
    id: int
    time: float
    who: str
    source: str
    model: Model | None
    controller: dict[str, Any] | None
    margins: dict[str, Any] | None
    in_use: bool
    points: list[dict[str, Any]] | None = Field(default=None, description="Of a schedule.")


class AuditEntry(Answer):
    time: float
    who: str
    loop: str | None
    action: str
    old: Any
    new: Any


class Device(Answer):
    up: bool
    scans: int
    missed: int
    link_errors: int
    last_error: str | None


class Identity(Answer):
    name: str | None
    role: Role
    tokens: bool = Field(description="Whether the daemon has any tokens.")
    may_operate: bool
    may_tune: bool = Field(description="Once an engineer's token exists, only engineers may.")


class Service(Answer):
    version: str
    alive: bool
    ready: bool
    alarms: dict[str, str]
    loops_in_alarm: int
    alarm_counts: dict[str, Any] = Field(description="Of the list at `/api/v1/alarms`.")
    devices: dict[str, Device]
    you: Identity


_REFUSALS = {
    401: "The right token is missing.",
    403: "Another web site's request.",
    404: "No such loop.",
    409: "The loop's mode or state forbids it.",
    413: "The body is too large.",
    422: "A bad value.",
    429: "Too many requests at once.",
    503: "The database cannot be read.",
}


def answers(shape: object, *refusals: int) -> dict[int | str, dict[str, Any]]:
    """A route's `responses`: its answer, its own refusals, and those that any route can give."""
    codes = sorted({401, 403, 413, 429, *refusals})
    return {
        200: {"model": shape},
        **{code: {"model": Refusal, "description": _REFUSALS[code]} for code in codes},
    }
