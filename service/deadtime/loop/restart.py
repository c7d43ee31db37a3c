"""What a loop saves, and how a new one goes on from that after a reload or a restart."""

from deadtime.errors import TuningError
from deadtime.loop.alarm_table import OF_THE_DEVICE, Alarm
from deadtime.loop.core import LoopCore
from deadtime.loop.modes import Mode, Source, State
from deadtime.loop.move import Move
from deadtime.loop.saved import SavedLoop
from deadtime.loop.status import json_number

# Seconds. It stands for any time that is unknown, or too long to matter.
_VERY_LONG = 1e12
_RESTARTED = TuningError("restarted", "the daemon stopped during the test", "run it again")


def save(loop: LoopCore) -> SavedLoop:
    state, point, alarms = loop.state, loop.regulator.initial_point, loop.alarms.latched()
    listed = loop.alarms.annunciator.entries.items()
    restoring = state.source in (Source.RELAY, Source.RESTORE)
    if state.taken:
        alarms.setdefault(Alarm.TAKEN_OVER, "")
    return SavedLoop(
        mode="auto" if state.target is Mode.AUTO else "manual",
        setpoint=None if loop.setpoint.following else loop.setpoint.value,
        initial_point=point and point.model_copy(update={"flow": loop.regulator.flow.assumed}),
        restore_mv=loop.modes.move.target if restoring else None,
        relay_levels=loop.autotune.levels if restoring else (),
        operator_mv=loop.modes.move.target if state.source is Source.OPERATOR else None,
        steady_mv=json_number(loop.monitors.steady_mv.value) if state.target is Mode.AUTO else None,
        last_change=loop.monitors.frozen.suspicion if state.target is Mode.AUTO else None,
        distrusts_pv=loop.distrusts_pv,
        auto_request=loop.auto_request,
        alarms=alarms,
        listed={Alarm(code): entry for code, entry in listed if code not in OF_THE_DEVICE},
    )


def restore(loop: LoopCore, saved: SavedLoop, seconds_away: float) -> None:
    """Load the saved state before the first scan. The time away counts as an interruption."""
    regulator, setpoint, modes = loop.regulator, loop.setpoint, loop.modes
    regulator.initial_point = point = saved.initial_point
    regulator.flow.assumed = point.flow if point else None
    loop.auto_request = saved.auto_request
    modes.distrusts_pv = saved.distrusts_pv
    if saved.steady_mv is not None:
        loop.monitors.steady_mv.begin_at(saved.steady_mv)
    if saved.last_change:
        loop.monitors.frozen.suspect(*saved.last_change)
    _restore_alarms(loop, saved)
    if saved.setpoint is not None and setpoint.low <= saved.setpoint <= setpoint.high:
        setpoint.set(saved.setpoint, is_new=False)

    in_auto = saved.mode == "auto"
    modes.state = State.HOLD_AUTO if in_auto else State.HOLD_MANUAL
    if saved.restore_mv is not None:
        if not saved.distrusts_pv:
            loop.autotune.fail(_RESTARTED)
        loop.autotune.levels = saved.relay_levels
        loop.output.readback.expect(saved.relay_levels)
        modes.state = State.HOLD_RESTORE_AUTO if in_auto else State.HOLD_RESTORE_MANUAL
        modes.move = Move(saved.restore_mv)
    elif saved.operator_mv is not None:
        modes.state, modes.move = State.HOLD_MOVE, Move.recalled(saved.operator_mv)
    if in_auto or saved.restore_mv is not None:
        loop.output.failure = loop.alarms.active.get(Alarm.WRITE_REFUSED)
    if Alarm.WRITE_REFUSED not in saved.alarms:
        loop.output.readback.recall_limit()
    if in_auto:
        regulator.hand_over_in_auto()
        if not regulator.usable or (setpoint.following and saved.setpoint is not None):
            modes.trip_on_fault("the stored tuning or set point does not fit the config")

    # A clock that went backwards says nothing of how long it was.
    seconds = min(seconds_away, _VERY_LONG) if seconds_away >= 0 else _VERY_LONG
    loop.interruption.scans = loop.history.away
    loop.skip(max(1, round(seconds / loop.settings.scan)))


def _restore_alarms(loop: LoopCore, saved: SavedLoop) -> None:
    """Latched and process alarms go on. Any other clears, and comes anew if its cause is there."""
    annunciator, process_alarms = loop.alarms.annunciator, loop.process_alarms
    annunciator.restore({alarm.value: entry for alarm, entry in saved.listed.items()})
    for alarm, entry in saved.listed.items():
        if entry.active and process_alarms and alarm in process_alarms.texts:
            process_alarms.restore(alarm)
        elif alarm not in saved.alarms:
            annunciator.cleared(alarm.value)
    for alarm, text in saved.alarms.items():
        loop.alarms.raise_(alarm, text)
