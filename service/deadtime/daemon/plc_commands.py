"""Gives a loop what the PLC's own screens ask of it: a set point, a mode or an autotune.

`places` gives the position of each of the loop's tags among the `values` that the scan has read.
"""

from collections.abc import Mapping, Sequence

from deadtime.daemon.hmi import asks_for_manual
from deadtime.daemon.running_loop import MANUAL, RunningLoop
from deadtime.errors import CommandError
from deadtime.loop.commands import ChangeOfTuning, Command


def read_setpoint_and_operating_point(
    loop: RunningLoop, places: Mapping[str, int], values: Sequence[float], time: float
) -> None:
    """Call it before the core's `read`. `time` is in monotonic seconds."""
    core = loop.core
    if "operating_point" in places:
        core.inputs.take_operating_point(values[places["operating_point"]])
    if "setpoint" in places:
        value = values[places["setpoint"]]
        core.read_setpoint(value)
        if not core.inputs.setpoint.is_bad and (change := loop.hmi.settled_setpoint(value, time)):
            loop.save()
            loop.audit(f"PLC {loop.device}", "setpoint", *change)


def obey_bits(loop: RunningLoop, places: Mapping[str, int], values: Sequence[float]) -> None:
    """Call it between the core's `read` and `compute`, so that it acts before this scan's write."""
    for command in loop.hmi.commands(places, values):
        _take(loop, command)
    obey_auto_request(loop, places, values)


def obey_auto_request(
    loop: RunningLoop, places: Mapping[str, int], values: Sequence[float]
) -> None:
    """A request for manual is also obeyed while the loop is in hold."""
    if "auto_request" in places and asks_for_manual(loop.core, values[places["auto_request"]]):
        _take(loop, MANUAL)


def _take(loop: RunningLoop, command: Command) -> None:
    who = f"PLC {loop.device}"
    try:
        if isinstance(command, ChangeOfTuning) and loop.services.has_engineer():
            raise CommandError("only an engineer may accept a tuning; ask one to sign in")
        loop.take(command, who)
    except CommandError as refusal:
        # The PLC gets no answer, so this is the only place where an operator finds it.
        loop.audit(who, command.action, None, f"refused: {refusal}")
