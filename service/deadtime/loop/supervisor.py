"""Which mode a loop is in: interruptions, the PLC's take-over, and the end of a test."""

import math
from math import nan

from deadtime.errors import TuningError
from deadtime.loop.alarms import Alarm, Alarms
from deadtime.loop.autotune import Autotune
from deadtime.loop.events import Event, Listener
from deadtime.loop.history import History
from deadtime.loop.modes import TRANSITIONS, Mode, State, Trigger
from deadtime.loop.output import Output
from deadtime.loop.regulator import STEPS_PER_SCAN, Regulator
from deadtime.loop.saved import Origin
from deadtime.loop.setpoint import Setpoint
from deadtime.loop.settings import LoopSettings
from deadtime.loop.watch import Watch
from deadtime.tuning.result import Tuning

_NO_CONTACT = (
    Alarm.STARTING,
    Alarm.NO_LINK,
    Alarm.RIVAL,
    Alarm.PLC_STOPPED,
    Alarm.BAD_MV,
    Alarm.BAD_PERMIT,
)
_FALSE_STARTS = 10


class Supervisor:
    """Holds the loop's parts. `Scanner` adds the scan to it, and `LoopCore` the commands."""

    __slots__ = (
        *("_away", "_entry", "_false_starts", "_give_back", "_history", "_output", "_refusal"),
        *("_refused", "_regulator", "_resumed", "_setpoint", "_state", "_tell", "_unseen"),
        *("_wanted", "alarms", "autotune", "health", "pv", "settings"),
    )

    def __init__(
        self,
        settings: LoopSettings,
        tuning: Tuning | None,
        memory: memoryview | None,
        on_event: Listener,
    ) -> None:
        self.settings = settings
        self._tell = on_event
        self._history = History(memory)
        self._output = Output(settings, self._history)
        self._regulator = Regulator(settings, self._history, tuning)
        self._setpoint = Setpoint(settings)
        self.alarms = Alarms(on_event)
        self.autotune = Autotune(settings, self._regulator, on_event)
        self.health = Watch(settings, tuning)
        self._state = State.HOLD_MANUAL
        self.pv = nan
        self._wanted: float | None = None
        """The operator's MV, until it has been written."""
        self._give_back: float | None = None
        """The MV from before a relay test, until the PLC has it again."""
        self._entry: Mode | None = None
        """The mode from which the controller has yet to take over."""
        # Counted in scans: not seen at all; without control; with the write refused.
        self._unseen = self._away = self._refused = 0
        self._refusal: str | None = None
        self._resumed = -math.inf
        """When the last interruption ended, in scans of auto."""
        self._false_starts = 0
        """Take-overs in a row that the next interruption cut short."""

    def skip(self, scans: int) -> None:
        """Scans were missed. The model catches up at the next step, when the MV is known."""
        self._unseen += scans
        self._pass_uncontrolled(scans)

    def offline(self, alarm: Alarm = Alarm.NO_LINK) -> None:
        """One scan period has passed without a link, or without the right to write."""
        if alarm not in self.alarms.active:
            self.alarms.clear(*_NO_CONTACT, Alarm.PLC_CONTROL)
            self.alarms.raise_(alarm)
        self.pv = nan
        self._wanted = None
        self._interrupt(alarm)
        if alarm is Alarm.RIVAL and self._give_back is not None:
            # The other daemon has the valve now, and our old MV would be a bump.
            self._give_back = None
            self._changed()
        self.skip(1)

    def write_refused(self, reason: str) -> None:
        """The PLC refused the MV that the last step gave."""
        self._refusal = reason
        self._refused += 1
        self._wanted = None
        text = f"the PLC refused the MV: {reason}; check the tag's address and access rights"
        self.alarms.raise_(Alarm.WRITE_REFUSED, text)
        self._stop_test("write_refused", text)
        if self._refused * self.settings.scan > self.settings.resume_limit:
            self._distrust(Alarm.INTERRUPTED)

    def _settle_mode(self, good: bool, readback: float, applied: float, permit: float) -> None:
        """Everything that is not an undisturbed scan in auto."""
        if self.alarms.active:
            self.alarms.clear(*_NO_CONTACT)
        self._take_readback(readback, permit)
        if self._unseen:
            self._bridge_gap(applied)
        if math.isnan(self.pv):
            self.alarms.raise_(Alarm.BAD_PV)
        elif self.alarms.active:
            self.alarms.clear(Alarm.BAD_PV)

        if not permit:
            self._yield_to_plc()
        else:
            if self._state is State.TRACK:
                self.alarms.clear(Alarm.PLC_CONTROL)
            if not good:
                self._interrupt(Alarm.BAD_PV if math.isnan(self.pv) else Alarm.BAD_FLOW)
        if not good:
            self._pass_uncontrolled(1)
            self._history.away = self._away
            return
        if self._away:
            self._end_interruption()
        if permit:
            self._fire(Trigger.RESUME)
        self._setpoint.follow(self.pv, latch=self._state.target is Mode.AUTO)
        if self._regulator.origin is None:
            regulator = self._regulator
            flow = regulator.flow or None
            regulator.origin = Origin(
                pv=self.pv, mv=applied, disturbance=regulator.measured, flow=flow
            )
            self._changed()

    def _take_readback(self, readback: float, permit: float) -> None:
        output = self._output
        doubted = self._away or self._refused
        if self._refused and self._refusal is None:
            self._refused = 0
            # Manual does not write again, so a quiet scan says nothing, and the operator
            # has yet to learn that the valve did not move.
            if self._state not in (State.MANUAL, State.HOLD_MANUAL):
                self.alarms.clear(Alarm.WRITE_REFUSED)
        self._refusal = None
        if output.is_at(readback):
            return
        ours = output.is_ours(readback)
        if self._away and permit and not ours:
            self._distrust(Alarm.MV_CHANGED)
        writing = self._state.mode in (Mode.AUTO, Mode.AUTOTUNE) or self._wanted is not None
        if doubted or not (ours and (writing or self._give_back is not None)):
            output.adopt(readback)

    def _bridge_gap(self, applied: float) -> None:
        scans, self._unseen = self._unseen, 0
        self._regulator.coast(scans, applied)
        if self._regulator.starved:
            self._regulator.forget()
            self._controller_fault("too many scans are missed to keep the model up to date")
        if self._state.mode is not Mode.AUTOTUNE:
            return
        if scans > max(5, 2 / self.settings.scan):
            self._stop_test("stalled", f"{scans} scans were missed; find what stalled the daemon")
            return
        try:
            for _ in range(scans):
                self.autotune.step(nan, applied)
        except TuningError as error:
            self._end_test(error)

    def _pass_uncontrolled(self, scans: int) -> None:
        self._away += scans
        if self._away * self.settings.scan > self.settings.resume_limit:
            self._distrust(Alarm.INTERRUPTED)

    def _end_interruption(self) -> None:
        scans = self._away
        self._away = self._history.away = 0
        if scans > self._regulator.reach:
            self._regulator.forget()
        self.health.resume(scans)
        if self._state.target is Mode.AUTO and self._must_take_over(scans):
            self._entry = self._entry or Mode.HOLD
            self._false_starts = self._false_starts + 1 if self._just_resumed else 0
            if self._false_starts >= _FALSE_STARTS:
                self.alarms.raise_(Alarm.BEHIND)
        self._resumed = self.health.scans

    def _must_take_over(self, gap: int) -> bool:
        """Taking over keeps the MV still for a scan, so after every gap it would end control.

        But a move meant for one scan upsets the loop if it is held through a long gap.
        """
        pace = self._regulator.pace
        if self._just_resumed:
            return gap > min(max(2, pace / 10), STEPS_PER_SCAN / 2)
        rare_hold = self._state.mode is Mode.HOLD and self.health.scans > self._resumed + pace
        return rare_hold or gap > max(2, pace / 20)

    @property
    def _just_resumed(self) -> bool:
        return self.health.scans <= self._resumed + 2

    def _interrupt(self, alarm: Alarm) -> None:
        if self._state.mode is Mode.AUTOTUNE:
            code = "lost_pv" if alarm is Alarm.BAD_PV else alarm.value
            self._stop_test(code, self.alarms.active[alarm])
        self._fire(Trigger.INTERRUPT)

    def _distrust(self, alarm: Alarm, text: str | None = None) -> None:
        if self._state.target is Mode.AUTO or self._state.mode is Mode.AUTOTUNE:
            self.alarms.raise_(alarm, text)
            self._stop_test(alarm.value, self.alarms.active[alarm])
            self._fire(Trigger.DISTRUST)

    def _controller_fault(self, cause: str) -> None:
        text = f"{cause}; the loop went to manual. Check its settings, then select auto"
        self._distrust(Alarm.FAULT, text)

    def _yield_to_plc(self) -> None:
        if self._state is State.TRACK:
            return
        self.alarms.raise_(Alarm.PLC_CONTROL)
        self._stop_test("plc_control", self.alarms.active[Alarm.PLC_CONTROL])
        self._wanted = self._give_back = None
        self._setpoint.release()
        self._fire(Trigger.TAKE_OVER)
        self._changed()

    def _stop_test(self, code: str, text: str) -> None:
        if self._state.mode is Mode.AUTOTUNE:
            cause, _, remedy = text.rpartition("; ")
            self._end_test(TuningError(code, cause, remedy))

    def _end_test(self, error: TuningError | None) -> None:
        self._fire(Trigger.END_TEST)
        self._entry = Mode.AUTOTUNE
        self.autotune.end_test(error)

    def _fire(self, trigger: Trigger) -> None:
        old = self._state
        new = TRANSITIONS[old][trigger]
        assert new is not None, f"{trigger} in {old}"
        self._state = new
        if new.mode is not old.mode:
            self._tell(Event("mode", {"old": old.mode, "new": new.mode}))
        if new.target is not old.target:
            self.alarms.clear(Alarm.BEHIND)
            self._changed()

    def _changed(self) -> None:
        self._tell(Event("changed", {}))
