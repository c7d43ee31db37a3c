"""What can be asked of a loop. A refused command raises CommandError and changes nothing."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, Literal

from deadtime.errors import BadValueError, CommandError, ConfigError
from deadtime.loop.alarm_table import Kind
from deadtime.loop.autotune import ABORTED, TuneState
from deadtime.loop.core import LoopCore
from deadtime.loop.modes import Mode, Source, State, Trigger
from deadtime.loop.move import Move
from deadtime.loop.proposal import Proposal
from deadtime.loop.regulator import Handover
from deadtime.loop.settings import AutotuneSettings
from deadtime.loop.specification import Specification, can_control
from deadtime.loop.status import describe_tuning, json_number
from deadtime.schema import Table, parse
from deadtime.tuning.result import Tuning
from deadtime.tuning.settings import ControllerSettings

_REMEDY = {
    Mode.AUTO: "select manual first",
    Mode.MANUAL: "start a test first",
    Mode.AUTOTUNE: "wait for the test to end, or abort it",
    Mode.HOLD: "see its alarms, and wait for a good PV",
    Mode.TRACK: "hand control back at the PLC first",
}
# An MV that is further from its mean than this many scans' mean travel is in a transient.
_NOISE_SCANS = 4


class Command(ABC):
    action: ClassVar[str]
    """Its name in the audit log."""

    @abstractmethod
    def apply(self, loop: LoopCore) -> None: ...

    @abstractmethod
    def audited(self, loop: LoopCore) -> object:
        """The value that the command changes, for the audit log."""

    def outcome(self, loop: LoopCore) -> object:
        """What the audit log shows as the new value."""
        return self.audited(loop)

    @property
    def needs_device(self) -> bool:
        """False for a command that moves nothing, and so is taken even while the device is away."""
        return True


@dataclass(frozen=True)
class SelectMode(Command):
    mode: str
    action = "mode"

    def apply(self, loop: LoopCore) -> None:
        if self.mode == "manual":
            _check(loop, Trigger.MANUAL, "go to manual")
            loop.modes.fire(Trigger.MANUAL)
        elif self.mode != "auto":
            raise BadValueError(
                f"mode {self.mode!r:.40} cannot be selected; use 'auto' or 'manual'"
            )
        else:
            _check(loop, Trigger.AUTO, "go to auto")
            if loop.state.target is Mode.MANUAL:
                self._engage(loop)

    @staticmethod
    def _engage(loop: LoopCore) -> None:
        if not loop.regulator.usable:
            raise CommandError("the loop has no model; run an autotune, or put one in the config")
        _check_in_range(loop, loop.output.mv)
        loop.regulator.handover = Handover.FROM_MANUAL
        loop.setpoint.begin(loop.inputs.pv.value)
        loop.modes.fire(Trigger.AUTO)
        loop.alarms.clear_kinds(Kind.FORCED_MANUAL)
        _clear_write_failures(loop)

    def audited(self, loop: LoopCore) -> object:
        return loop.state.target.value

    @property
    def needs_device(self) -> bool:
        return self.mode != "manual"


@dataclass(frozen=True)
class SetSetpoint(Command):
    value: float
    action = "setpoint"

    def apply(self, loop: LoopCore) -> None:
        if "setpoint" in loop.signals.tags:
            raise CommandError("the set point comes from the PLC's tag; change it there")
        if outer := loop.signals.driven_by:
            raise CommandError(f"the set point is the output of the loop {outer}; change it there")
        value = _within(self.value, loop.settings.setpoint_limits, "set point")
        if loop.state.source is Source.PLC:
            raise _refusal(loop, "take a set point")
        loop.setpoint.set(value)

    def audited(self, loop: LoopCore) -> object:
        return json_number(loop.setpoint.value)


@dataclass(frozen=True)
class SetMv(Command):
    value: float
    action = "mv"

    def apply(self, loop: LoopCore) -> None:
        value = _within(self.value, loop.settings.mv_range, "MV")
        _check(loop, Trigger.SET_MV, "take an MV")
        if loop.state.mode is Mode.HOLD and math.isnan(loop.inputs.mv.value):
            raise _refusal(loop, "take an MV")
        loop.modes.move = Move(value)
        loop.setpoint.hold_during(None)
        loop.modes.fire(Trigger.SET_MV)
        _clear_write_failures(loop)

    def audited(self, loop: LoopCore) -> object:
        return json_number(loop.output.mv)

    def outcome(self, loop: LoopCore) -> object:
        return loop.modes.move.target


class _AutotuneCommand(Command):
    def audited(self, loop: LoopCore) -> object:
        return loop.autotune.state.value


@dataclass(frozen=True)
class StartTest(_AutotuneCommand):
    """Start a relay test. The limits are as in `AutotuneSettings`, and default to the config's."""

    amplitude: float | None = None
    max_deviation: float | None = None
    timeout: float | None = None
    closed_loop: bool = False
    action = "autotune_start"

    def apply(self, loop: LoopCore) -> None:
        keys = AutotuneSettings.model_fields
        given = {key: getattr(self, key) for key in keys if getattr(self, key) is not None}
        try:
            limits = parse(AutotuneSettings, loop.settings.autotune.model_dump() | given)
        except ConfigError as error:
            raise BadValueError(str(error)) from None
        _check(loop, Trigger.START_TEST, "start a test")
        _check_no_autotune(loop, "start a test")
        if not isinstance(self.closed_loop, bool):
            raise BadValueError(f"closed_loop is {self.closed_loop!r:.40}; give true or false")
        if loop.scheduler:
            if loop.inputs.operating_point.is_bad:
                raise CommandError(
                    "the loop's place on its schedule is not known; wait for a good reading"
                )
            loop.scheduler.begin_test()
        if self.closed_loop:
            self._start_closed(loop, limits)
            return
        source, move = loop.state.source, loop.modes.move
        moving = source is Source.RESTORE or (source is Source.OPERATOR and move.is_writing)
        mv = move.target if moving else loop.output.mv
        _check_in_range(loop, mv)
        mv = min(max(mv, loop.output.low), loop.output.high)
        loop.autotune.start(mv, self._noise_in(loop, mv), limits)
        loop.modes.move = Move(mv)
        loop.setpoint.hold_during(loop.autotune)
        loop.regulator.handover = Handover.AFTER_TEST
        loop.modes.fire(Trigger.START_TEST)
        _clear_write_failures(loop)

    @staticmethod
    def _start_closed(loop: LoopCore, limits: AutotuneSettings) -> None:
        if not loop.modes.allows(Trigger.START_CLOSED_TEST):
            raise CommandError(
                "a test with the loop closed needs a controller that is running; select auto first"
            )
        _check_in_range(loop, loop.output.mv)
        loop.autotune.start_closed(loop.output.mv, limits)
        loop.modes.move = Move(loop.output.mv)
        loop.modes.fire(Trigger.START_CLOSED_TEST)
        _clear_write_failures(loop)

    @staticmethod
    def _noise_in(loop: LoopCore, mv: float) -> float:
        """The noise in this MV, which is its distance from the recent mean, in MV units."""
        monitors, regulator = loop.monitors, loop.regulator
        if loop.state is not State.AUTO or regulator.handover is not Handover.NONE:
            return 0.0
        noise = mv - loop.history.mean_mv(2 * regulator.half_period)
        plausible = abs(noise) * monitors.scans < _NOISE_SCANS * monitors.mv_travel
        return noise if plausible and loop.output.in_range(mv - noise) else 0.0

    def outcome(self, loop: LoopCore) -> object:
        limits = loop.autotune.limits.model_dump(exclude_none=True)
        return limits | {"closed_loop": True} if self.closed_loop else limits


@dataclass(frozen=True)
class AbortTest(_AutotuneCommand):
    """Stop the test or the fit, or drop the proposal."""

    action = "autotune_abort"
    needs_device = False

    def apply(self, loop: LoopCore) -> None:
        if loop.state.source is Source.RELAY:
            loop.modes.end_test(ABORTED)
        elif loop.autotune.state is TuneState.RUNNING:
            loop.autotune.fail(ABORTED)
        elif loop.autotune.state is TuneState.READY:
            loop.autotune.reset()
        else:
            raise CommandError("no autotune is running, so there is nothing to abort")


@dataclass(frozen=True)
class DiscardProposal(_AutotuneCommand):
    """Drop the proposal, or the report of a failure."""

    action = "autotune_discard"
    needs_device = False

    def apply(self, loop: LoopCore) -> None:
        state = loop.autotune.state
        if state not in (TuneState.READY, TuneState.FAILED):
            raise CommandError(f"the autotune is {state}; there is nothing to discard")
        loop.autotune.reset()


class ChangeOfTuning(Command):
    def audited(self, loop: LoopCore) -> object:
        return describe_tuning(loop.tuning) if loop.tuning else None


@dataclass(frozen=True)
class AcceptProposal(ChangeOfTuning):
    """Put the proposal in use, if it has this `id`. `redesigned` takes the place of its tuning."""

    id: str | None = None
    redesigned: Tuning | None = None
    action = "autotune_accept"

    def apply(self, loop: LoopCore) -> None:
        waiting_proposal(loop, self.id)
        tuning, point = loop.autotune.accept()
        if self.redesigned:
            tuning = self.redesigned.model_copy(update={"nominal_flow": tuning.nominal_flow})
        loop.install(tuning, "autotune", point)
        loop.alarms.clear_kinds(Kind.POOR_TUNING)


def waiting_proposal(loop: LoopCore, shown: str | None) -> Proposal | None:
    """Raises CommandError if a proposal waits, and it is not the one whose ID is `shown`."""
    proposal = loop.autotune.proposal
    if proposal and shown not in (None, proposal.id):
        raise CommandError("another test has replaced that proposal; look at the new one first")
    return proposal


@dataclass(frozen=True)
class AcceptLearnt(ChangeOfTuning):
    """Put the model that learning has proposed in use."""

    action = "adaptation_accept"

    def apply(self, loop: LoopCore) -> None:
        tuning = _proposed(loop)
        _check_no_autotune(loop, "change its tuning")
        loop.install(tuning, "adaptation")
        loop.alarms.clear_kinds(Kind.POOR_TUNING)


@dataclass(frozen=True)
class DismissLearnt(Command):
    action = "adaptation_dismiss"
    needs_device = False

    def apply(self, loop: LoopCore) -> None:
        _proposed(loop)
        assert loop.learner is not None
        loop.learner.proposal = None

    def audited(self, loop: LoopCore) -> object:
        lesson = loop.learner.proposal if loop.learner else None
        return lesson.model.as_table() if lesson else None


def _proposed(loop: LoopCore) -> Tuning:
    lesson = loop.learner.proposal if loop.learner else None
    if lesson is None or lesson.tuning is None:
        raise CommandError(
            'no learnt model waits; with adapt = "propose", one may follow a set-point change'
        )
    return lesson.tuning


@dataclass(frozen=True)
class Install(ChangeOfTuning):
    """Put a finished design in use. `specify` says what to design for a controller table."""

    tuning: Tuning
    action: Literal["controller", "rollback"] = "controller"  # type: ignore[misc]

    def apply(self, loop: LoopCore) -> None:
        tuning = self.tuning
        _check_controller(loop, tuning.settings)
        if tuning.scan != loop.settings.scan:
            raise CommandError(
                f"that tuning is for a scan of {tuning.scan:g} s and the loop's is "
                f"{loop.settings.scan:g} s; put its model in the config, or run an autotune"
            )
        if tuning.schedule and tuning.schedule.by != (loop.scheduler and loop.scheduler.by):
            raise CommandError(
                f"that tuning is a schedule by {tuning.schedule.by}, and the loop has no such "
                "schedule; put one in the config, or choose another tuning"
            )
        if loop.state.target is Mode.AUTO and not can_control(tuning):
            raise CommandError("that structure needs a model; select manual, then run an autotune")
        loop.install(tuning, self.action)
        loop.alarms.clear_kinds(Kind.POOR_TUNING)


class _ControllerTable(Table):
    controller: ControllerSettings


def specify(loop: LoopCore, table: Mapping[str, Any]) -> Specification:
    """What to design for a new controller table. The slow design itself can be run anywhere."""
    try:
        settings = parse(_ControllerTable, {"controller": table}).controller
    except ConfigError as error:
        raise BadValueError(str(error)) from None
    _check_controller(loop, settings)
    if loop.tuning:
        return Specification.keeping_model(loop.tuning, settings, loop.settings.scan)
    return Specification(loop.settings.model, settings, loop.settings.scan)


def _clear_write_failures(loop: LoopCore) -> None:
    """The operator has answered any report of a lost write by asking for new ones."""
    loop.alarms.clear_kinds(Kind.LOST_WRITE)
    loop.output.reset_failures()


def _check(loop: LoopCore, trigger: Trigger, action: str) -> None:
    if not loop.modes.allows(trigger):
        raise _refusal(loop, action)


def _refusal(loop: LoopCore, action: str) -> CommandError:
    mode, remedy = loop.state.mode, _REMEDY[loop.state.mode]
    if loop.state.source is Source.INNER:
        remedy = f"put its inner loop, {loop.signals.output_to}, in auto first"
    return CommandError(f"in {mode} the loop cannot {action}; {remedy}")


def _check_controller(loop: LoopCore, settings: ControllerSettings) -> None:
    _check_no_autotune(loop, "change its tuning")
    has_flow = "flow" in loop.signals.tags or loop.regulator.flow.value is not None
    if problem := loop.settings.unsupported_by(settings, has_flow):
        raise BadValueError(problem)


def _check_no_autotune(loop: LoopCore, action: str) -> None:
    if loop.autotune.state is TuneState.RUNNING:
        raise CommandError(
            f"the loop cannot {action} while an autotune runs; {_REMEDY[Mode.AUTOTUNE]}"
        )


def _check_in_range(loop: LoopCore, mv: float) -> None:
    if not loop.output.in_range(mv):
        raise CommandError(f"the MV, {mv:g}, is outside its limits; move it inside in manual first")


def _within(value: object, limits: tuple[float, float], name: str) -> float:
    low, high = limits
    if isinstance(value, Real) and not isinstance(value, bool):
        with suppress(OverflowError):
            if low <= float(value) <= high:
                return float(value)
    raise BadValueError(
        f"the {name} {value!r:.40} is refused; give a number from {low:g} to {high:g}"
    )
