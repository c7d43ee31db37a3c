"""Where a command from outside enters the daemon, and waits until its loop can take it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from deadtime.control.model import Transfer
from deadtime.daemon import worker
from deadtime.daemon.environment import Runner
from deadtime.daemon.first_choice import job_for
from deadtime.daemon.running_loop import RunningLoop
from deadtime.daemon.scanner import Scanner
from deadtime.daemon.tunings import run_with_retry
from deadtime.errors import BadValueError, CommandError, TuningError
from deadtime.loop.alarm_table import Alarm
from deadtime.loop.commands import (
    AcceptProposal,
    Command,
    Install,
    SetMv,
    specify,
    waiting_proposal,
)
from deadtime.loop.specification import Specification
from deadtime.loop.speed_change import at_speed, settings_at, speed_of
from deadtime.storage.records import StoredLoop
from deadtime.storage.tuning_history import parsed
from deadtime.tuning.design import prepare_for_flow
from deadtime.tuning.result import Tuning
from deadtime.tuning.speeds import SpeedName

# How long the answer to an operator's MV waits for the scan that writes it.
_MV_WRITE_SECONDS = 1.5
_REFUSALS = {
    Alarm.STARTING: "this daemon does not control the loop yet; try again in a moment",
    Alarm.NO_LINK: "the loop's device does not answer; check the network and the PLC",
    Alarm.RIVAL: "another daemon controls the loop; send the command to that one",
    Alarm.PLC_STOPPED: "the loop's PLC is stopped; put it in RUN",
}


@dataclass(frozen=True)
class Retune:
    """Design for this controller table, and put the result in use."""

    table: Mapping[str, Any]


@dataclass(frozen=True)
class RollBack:
    """Put the tuning with this ID in the loop's history in use."""

    id: int


@dataclass(frozen=True)
class ChooseSpeed:
    """Retune at this speed. With an `id`, only if that tuning of the history is still in use."""

    speed: SpeedName
    id: int | None = None


@dataclass(frozen=True)
class AcceptAtSpeed:
    """Put the proposal in use at this speed. With an `id`, only that proposal."""

    speed: SpeedName
    id: str | None = None


Request = Command | Retune | RollBack | ChooseSpeed | AcceptAtSpeed


def needs_device(request: Request) -> bool:
    return not isinstance(request, Command) or request.needs_device


async def deliver(scanner: Scanner, designs: Runner, name: str, request: Request, who: str) -> None:
    """Give a request to its loop. If it raises CommandError, nothing has changed.

    A loop takes a command at once, also while its scan waits for the read. The command waits only
    between the loop's step and the result of its write. So an MV that was computed before a
    command is never written after it.
    """
    loop = _reachable(scanner, name, request)
    basis = _basis_of(request, loop)
    command = await _as_command(loop, request, designs)
    while (group := scanner.group_of(_named(scanner, name))) and not group.scan.settled.is_set():
        await group.scan.settled.wait()
    present = _reachable(scanner, name, request)
    if command is not request and (present is not loop or _basis_of(request, present) != basis):
        raise CommandError("the loop changed while the command waited; send it again")
    present.take(command, who)
    if group and isinstance(command, SetMv):
        await group.next_write(_MV_WRITE_SECONDS)


def _named(scanner: Scanner, name: str) -> RunningLoop:
    if name not in scanner.loops:
        raise CommandError(f"no loop is named {name!r:.120}; the config was perhaps reloaded")
    return scanner.loops[name]


def _reachable(scanner: Scanner, name: str, request: Request) -> RunningLoop:
    loop = _named(scanner, name)
    group = scanner.group_of(loop)
    hold_reason = group.hold_reason if group else Alarm.STARTING
    if hold_reason is None and not loop.has_scanned:
        hold_reason = Alarm.STARTING
    if group and group.device.shared and not loop.has_run:
        hold_reason = Alarm.RIVAL
    if hold_reason is Alarm.RIVAL or (hold_reason and needs_device(request)):
        raise CommandError(_REFUSALS[hold_reason])
    return loop


def _basis_of(request: Request, loop: RunningLoop) -> object:
    """What must not change while the request waits for its design."""
    if isinstance(request, ChooseSpeed):
        return loop.saver.stored.in_use
    tuning = loop.core.tuning
    return tuning and (tuning.model, tuning.schedule and tuning.schedule.places)


async def _as_command(loop: RunningLoop, request: Request, designs: Runner) -> Command:
    """The command, with whatever design it needs."""
    match request:
        case Retune() | RollBack():
            return await _designed(loop, request, designs)
        case ChooseSpeed():
            tuning = loop.core.tuning
            if tuning is None or tuning.model is None:
                raise CommandError("the loop has no model to choose a speed for; run an autotune")
            if request.id not in (None, loop.saver.stored.in_use):
                raise CommandError("the tuning has changed since it was shown; look at it again")
            return Install(await _at_speed(loop, tuning, request.speed, (), designs))
        case AcceptAtSpeed():
            proposal = waiting_proposal(loop.core, request.id)
            if proposal is None:
                raise CommandError("no proposal is waiting; run an autotune first")
            if speed_of(proposal.tuning) == request.speed:
                return AcceptProposal(proposal.id)
            made = await _at_speed(
                loop, proposal.tuning, request.speed, proposal.plausible, designs
            )
            return AcceptProposal(proposal.id, made)
    return request


async def _at_speed(
    loop: RunningLoop,
    tuning: Tuning,
    speed: SpeedName,
    plausible: tuple[Transfer, ...],
    designs: Runner,
) -> Tuning:
    settings_at(tuning, speed)  # It refuses another structure without waiting for a worker.
    try:
        made = await run_with_retry(designs, partial(at_speed, tuning, speed, plausible))
        if "flow" in loop.config.tags:
            made = await run_with_retry(designs, partial(prepare_for_flow, made))
    except TuningError as error:
        raise CommandError(str(error)) from None
    return made


async def _designed(loop: RunningLoop, request: Retune | RollBack, designs: Runner) -> Install:
    source: Specification | str
    if isinstance(request, Retune):
        source = specify(loop.core, request.table)
    else:
        source = _earlier_tuning(loop.saver.stored, request.id)
    job = job_for(loop.config, source)
    try:
        is_slow = isinstance(request, Retune) or job.follows_flow
        tuning = await run_with_retry(designs, job) if is_slow else job()
    except TuningError as error:
        if error.code == worker.FAILED:
            raise CommandError(str(error)) from None
        raise BadValueError(f"controller: {error}") from None
    return Install(tuning, "controller" if isinstance(request, Retune) else "rollback")


def _earlier_tuning(stored: StoredLoop, wanted: int) -> str:
    for entry in stored.history:
        if entry.id == wanted:
            if parsed(entry):
                return entry.tuning
            raise CommandError(f"the stored tuning {entry.id} is damaged; choose another")
    known = ", ".join(str(entry.id) for entry in stored.history) or "none"
    raise BadValueError(f"the loop's history has no tuning {wanted!r:.40}; its IDs are: {known}")
