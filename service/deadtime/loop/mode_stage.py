"""Keeps a loop's state, and turns what each scan finds into triggers for the table."""

from math import nan

from deadtime.errors import TuningError
from deadtime.loop.alarm_table import Alarm, Kind
from deadtime.loop.alarms import Alarms
from deadtime.loop.autotune import ABORTED, Autotune
from deadtime.loop.events import Listener
from deadtime.loop.interruption import Interruption
from deadtime.loop.modes import TRANSITIONS, Source, State, Trigger
from deadtime.loop.move import Move
from deadtime.loop.output import Output
from deadtime.loop.readback import Verdict

_ONLY_IN_AUTO = (Alarm.BEHIND, Alarm.SATURATED, Alarm.DEVIATION)
_NOT_RESTORED = (
    "the PLC holds an MV that this loop did not write, so the one from before the relay test or "
    "the trip was not restored; the loop went to manual. Check the valve"
)
_NO_ROOM = (
    "the PLC keeps the MV at {:g}, so the relay test cannot move it; check that the PLC's program "
    "does not overwrite the tag, and that mv_range has the PLC's limits"
)
_AT_SAFE_MV = (
    "the PV ignores the MV, which was therefore set to {:.4g}; the loop went to manual. "
    "Check the instrument and the valve, then select auto"
)


class ModeStage:
    """Whenever it ends auto, a test or a move without a command, it raises an alarm."""

    __slots__ = (
        "_alarms", "_autotune", "_blocked_scans", "_listener", "_output", "distrusts_pv",
        "interruption", "link_is_new", "move", "state",
    )  # fmt: skip

    def __init__(
        self,
        interruption: Interruption,
        output: Output,
        autotune: Autotune,
        alarms: Alarms,
        listener: Listener,
    ) -> None:
        self.state = State.HOLD_MANUAL
        self.move = Move(nan)
        """The MV that is being set or restored. Only the states that write one use it."""
        self.distrusts_pv = False
        """`no_response` has tripped, and neither an operator nor the PLC has answered it."""
        self.link_is_new = False
        """The connection was opened anew since the last scan, so the PLC may have rebooted."""
        self.interruption = interruption
        self._blocked_scans = 0
        self._output, self._autotune = output, autotune
        self._alarms, self._listener = alarms, listener

    def allows(self, trigger: Trigger) -> bool:
        return trigger in TRANSITIONS[self.state]

    def fire(self, trigger: Trigger, error: TuningError | None = None) -> None:
        """Make the transition that the table gives. If that ends a test, it fails with `error`."""
        old = self.state
        self.state = new = TRANSITIONS[old].get(trigger, old)
        if new is old:
            return
        if old.source is Source.RELAY:
            self._blocked_scans = 0
            self._autotune.end_test(error or (None if trigger is _trigger_to_end(old) else ABORTED))
        if old is State.OPEN_AUTO:
            self._alarms.clear(Alarm.CASCADE_OPEN)
        if old.taken:
            self._alarms.raise_(Alarm.TAKEN_OVER)
        if new.target is not old.target or new.source in (Source.RELAY, Source.INNER):
            for alarm in _ONLY_IN_AUTO:
                self._alarms.clear(alarm)
        if new.mode is not old.mode:
            self._listener.mode_changed(old.mode.value, new.mode.value)
        # A hold is not stored, and it comes to all loops of a device at once.
        if trigger not in (Trigger.INTERRUPT, Trigger.RESUME):
            self._listener.state_changed()

    def end_test(self, error: TuningError | None = None) -> None:
        """End a test in a loop that goes on scanning. Without an error, the test has finished."""
        self.fire(_trigger_to_end(self.state), error)

    def trip(self, alarm: Alarm, text: str | None = None) -> None:
        """End auto or a test with this alarm. In manual there is nothing to end, or to report."""
        if self.allows(Trigger.TRIP):
            self._alarms.raise_(alarm, text)
            self._fire_for(alarm, Trigger.TRIP)

    def distrust(self, safe_mv: float) -> None:
        """Go to manual at `safe_mv`, because the PV does not respond to the MV."""
        self.move, self.distrusts_pv = Move(safe_mv), True
        self._alarms.raise_(Alarm.NO_RESPONSE, _AT_SAFE_MV.format(safe_mv))
        self.fire(Trigger.DISTRUST)

    def trip_on_fault(self, cause: str) -> None:
        remedy = "the loop went to manual. Check its settings, then select auto"
        self.trip(Alarm.FAULT, f"{cause}; {remedy}")

    def react_to_readings(self, permit: bool, blocking_alarm: Alarm | None) -> None:
        """Fire the triggers that follow from a scan's readings, in order of precedence.

        `blocking_alarm` is the alarm of a bad input that prevents automatic control.
        """
        if self._alarms.active:
            self._alarms.clear_kinds(Kind.NO_CONTACT)
        if not permit:
            self._yield_to_plc()
            return
        self._alarms.clear(Alarm.PLC_CONTROL)
        if self.state.source in (Source.OPERATOR, Source.RESTORE):
            self._check_move()
        if self._output.verdict is Verdict.FOREIGN:
            self._yield_to_foreign_mv()
            if self.interruption.scans or blocking_alarm or self.link_is_new:
                self.trip(Alarm.MV_CHANGED)
        self.react_to_failed_writes()
        if self.state in (State.TEST_MANUAL, State.TEST_AUTO):
            self._check_room_for_test()
        if blocking_alarm:
            self._fire_for(blocking_alarm, Trigger.INTERRUPT)

    def react_to_failed_writes(self) -> None:
        """Writes that keep failing end a test at once, and auto after `resume_within`."""
        if self._output.failure:
            if self.state.source is Source.RELAY:
                self._fire_for(Alarm.WRITE_REFUSED, _trigger_to_end(self.state))
            if self.interruption.outlasts_limit(self._output.failing_scans):
                self.trip(Alarm.INTERRUPTED)

    def open_cascade(self, inner: str, *, can_write: bool) -> None:
        """The inner loop is not in auto. A move goes on if that loop still takes a set point."""
        source = self.state.source
        if source is Source.RELAY:
            self._fire_for(Alarm.CASCADE_OPEN, _trigger_to_end(self.state))
        if can_write and source in (Source.RELAY, Source.OPERATOR, Source.RESTORE):
            return
        if source is Source.OPERATOR:
            self._report_lost_move(f"{inner} has left auto")
        self.fire(Trigger.OPEN_CASCADE)
        if self.state is State.OPEN_AUTO:
            text = f"its inner loop is not in auto, so this one only tracks it; put {inner} in auto"
            self._alarms.raise_(Alarm.CASCADE_OPEN, text)

    def close_cascade(self) -> None:
        self.fire(Trigger.CLOSE_CASCADE)

    def lose_contact(self, alarm: Alarm, text: str) -> None:
        if self._alarms.active.get(alarm) != text:
            if alarm not in self._alarms.active:
                self._alarms.clear_kinds(Kind.NO_CONTACT)
                self._alarms.clear(Alarm.PLC_CONTROL)
            self._alarms.raise_(alarm, text)
        self._fire_for(alarm, Trigger.INTERRUPT)

    def extend_interruption(self, scans: int) -> None:
        self.interruption.scans += scans
        if self.interruption.outlasts_limit(self.interruption.scans):
            self.trip(Alarm.INTERRUPTED)

    def _yield_to_plc(self) -> None:
        if self.state.source is not Source.PLC:
            self._alarms.raise_(Alarm.PLC_CONTROL)
            # The PLC hands back only to a healthy loop.
            self._output.reset_failures()
            self.distrusts_pv = False
            if self.state.source is Source.OPERATOR:
                self._report_lost_move("the PLC took control")
            self._fire_for(Alarm.PLC_CONTROL, Trigger.TAKE_OVER)

    def _yield_to_foreign_mv(self) -> None:
        source = self.state.source
        if source in (Source.RELAY, Source.RESTORE):
            self._alarms.raise_(Alarm.MV_CHANGED, _NOT_RESTORED)
            self._fire_for(Alarm.MV_CHANGED, Trigger.FOREIGN_MV)
        # A command that came since the last reading is newer than whatever this one shows.
        elif source is Source.OPERATOR and self.move.waited:
            self._report_lost_move("somebody else has set it")
            self.fire(Trigger.FOREIGN_MV)

    def _check_room_for_test(self) -> None:
        """End an open-loop test whose move a limit in the PLC cuts off wholly.

        The monitors rest during a test, so nothing else would report this before its timeout.
        With the loop closed, the controller may bring the MV back from the limit.
        """
        output, readback = self._output, self._output.readback
        start = self.move.target
        has_no_room = readback.stops(start) or abs(start - readback.value) <= readback.rounding
        is_blocked = output.verdict is Verdict.LIMITED and has_no_room
        self._blocked_scans = self._blocked_scans + 1 if is_blocked else 0
        if self._blocked_scans > output.timeout_scans:
            self._alarms.raise_(Alarm.MV_NOT_APPLIED, _NO_ROOM.format(readback.value))
            self._fire_for(Alarm.MV_NOT_APPLIED, Trigger.END_TEST)

    def _check_move(self) -> None:
        """End a move that has been read back, or whose time is up."""
        move, output = self.move, self._output
        if move.waited <= output.timeout_scans or self.state.source is Source.RESTORE:
            move.note_progress(output)
        # An MV is restored at the first possible write, however late that is.
        can_lapse = self.state.source is Source.OPERATOR or move.stopped_short(output)
        if move.has_arrived(output, can_lapse=can_lapse):
            self.fire(Trigger.END_MOVE)
        elif can_lapse and move.waited >= output.timeout_scans:
            if not output.failure:
                self._report_lost_move(f"the PLC holds {output.readback.value:g}")
            self.fire(Trigger.END_MOVE)

    def _report_lost_move(self, cause: str) -> None:
        text = f"the MV did not reach {self.move.target:g}: {cause}"
        self._alarms.raise_(Alarm.MV_NOT_APPLIED, f"{text}; check the valve, then set it again")

    def _fire_for(self, alarm: Alarm, trigger: Trigger) -> None:
        """Fire a trigger. If that ends a test, it fails with the alarm's cause and remedy."""
        error = None
        if self.state.source is Source.RELAY:
            cause, _, remedy = self._alarms.active.get(alarm, alarm.text).rpartition("; ")
            error = TuningError("lost_pv" if alarm is Alarm.BAD_PV else alarm.value, cause, remedy)
        self.fire(trigger, error)


def _trigger_to_end(test: State) -> Trigger:
    return Trigger.REMOVE_SIGNAL if test is State.TEST_CLOSED else Trigger.END_TEST
