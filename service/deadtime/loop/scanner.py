"""One scan of a loop: judge the readings, let the table choose the mode, then find the MV."""

import math
from math import nan

from deadtime.errors import TuningError
from deadtime.loop.alarms import Alarm, Alarms
from deadtime.loop.autotune import Autotune
from deadtime.loop.events import Event, Listener
from deadtime.loop.history import History
from deadtime.loop.modes import TRANSITIONS, Mode, State, Trigger
from deadtime.loop.output import Output
from deadtime.loop.regulator import Regulator
from deadtime.loop.saved import Origin
from deadtime.loop.setpoint import Setpoint
from deadtime.loop.settings import LoopSettings
from deadtime.loop.watch import Finding, Watch
from deadtime.tuning.result import Tuning
from deadtime.tuning.robust import cautious

# A PV is bad when it is further outside pv_range than this fraction of the span.
_OVER_RANGE = 0.1
_HUGE = 1e30
_NO_CONTACT = (
    Alarm.STARTING,
    Alarm.NO_LINK,
    Alarm.RIVAL,
    Alarm.PLC_STOPPED,
    Alarm.BAD_MV,
    Alarm.BAD_PERMIT,
)
_AUTO = State.AUTO


class Scanner:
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
        self.health = Watch(settings, tuning.model if tuning else None)
        self._state = State.HOLD_MANUAL
        self.pv = nan
        low, high = settings.pv_range
        self._pv_low = low - _OVER_RANGE * (high - low)
        self._pv_high = high + _OVER_RANGE * (high - low)
        low, high = settings.mv_range
        self._mv_bound = max(abs(low), abs(high)) + 1000 * (high - low)
        self._wanted: float | None = None
        """The operator's MV, until it has been written."""
        self._give_back: float | None = None
        """The MV from before a relay test, until the PLC has it again."""
        self._entry: Mode | None = None
        """The mode from which the controller has yet to take over."""
        # Counted in scans: not seen at all; without control; with the write refused; and
        # without a good measured disturbance.
        self._unseen = self._away = self._refused = self._unmeasured = 0
        self._refusal: str | None = None

    def step(
        self,
        pv: float,
        mv_readback: float,
        applied: float = nan,
        permit: float = True,
        disturbance: float | None = None,
        flow: float | None = None,
    ) -> float:
        """The MV to write, or NaN for none. A NaN argument is a bad reading, None a missing tag."""
        bound = self._mv_bound
        if not -bound < mv_readback < bound or permit != permit:
            self.offline(Alarm.BAD_MV if permit == permit else Alarm.BAD_PERMIT)
            return nan
        reported = applied
        if not -bound < applied < bound:
            reported, applied = nan, mv_readback
        if not self._pv_low <= pv <= self._pv_high:
            pv = nan
        if disturbance is not None:
            self._take_disturbance(disturbance)
        good = pv == pv if flow is None else self._take_flow(flow) and pv == pv
        change, self.pv = pv - self.pv, pv
        output = self._output

        usual = self._state is _AUTO and good and permit and not (self._away or self._refused)
        if not (usual and abs(mv_readback - output.mv) <= output.tolerance):
            self._settle_mode(good, mv_readback, applied, permit)
        # The PLC's rounding must not undo the small steps of an integral.
        if abs(applied - output.mv) <= output.tolerance:
            applied = output.mv
        self._regulator.advance(pv, applied)

        if self._state is _AUTO and self._give_back is None:
            return self._control(pv, change, applied)
        if self._state is State.TRACK:
            return self._track(reported)
        if self._state.mode is Mode.AUTOTUNE:
            wanted = self._test(pv, applied)
            if wanted is not None:
                return output.move(wanted)
        return self._move_by_hand(mv_readback)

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

    def _take_flow(self, flow: float) -> bool:
        if not -_HUGE < flow < _HUGE:
            self.alarms.raise_(Alarm.BAD_FLOW)
            return False
        if self.alarms.active:
            self.alarms.clear(Alarm.BAD_FLOW)
        regulator = self._regulator
        if flow > 0 and regulator.origin and regulator.nominal_flow is None:
            regulator.origin = regulator.origin.model_copy(update={"flow": flow})
            self._changed()
        regulator.take_flow(flow)
        return True

    def _take_disturbance(self, value: float) -> None:
        if not -_HUGE < value < _HUGE:
            self._unmeasured += 1
            self.alarms.raise_(Alarm.BAD_DISTURBANCE)
            return
        stale = self._unmeasured + self._unseen > self._regulator.pace
        self._regulator.take_measured(value, stale=stale)
        if self._unmeasured:
            self._unmeasured = 0
            self.alarms.clear(Alarm.BAD_DISTURBANCE)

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
        scans, self._away = self._away, 0
        if scans > self._regulator.reach:
            self._regulator.forget()
        # After a scan or two the controller just goes on. Starting it anew each time would leave
        # a loop with a flickering PV without control.
        if scans > max(2, self._regulator.pace / 20):
            self._entry = self._entry or Mode.HOLD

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

    def _control(self, pv: float, change: float, applied: float) -> float:
        output, regulator, setpoint = self._output, self._regulator, self._setpoint
        before = output.mv
        if not regulator.ready:
            self._entry = self._entry or Mode.HOLD
            return output.move(before)
        low, high = output.window()
        if self._entry is None:
            wanted = regulator.output(setpoint.value, low, high)
        else:
            start = applied if output.in_range(applied) else before
            if self._entry is Mode.MANUAL:
                ease = setpoint.is_met_by(pv, regulator.prediction)
            else:
                ease = setpoint.value == setpoint.acted_on
            wanted = regulator.take_over(start, setpoint.value, low, high, ease)
            self._entry = None
            self.health.restart()
        setpoint.acted_on = setpoint.value
        if not math.isfinite(wanted):
            regulator.forget()
            self._controller_fault("the controller's output was not finite")
            return nan
        mv = output.move(wanted)
        if self.health.tally(setpoint.value - pv, mv - before, not output.low < mv < output.high):
            finding = self.health.examine(
                pv, change, setpoint.value, applied, regulator.prediction, regulator.flow_ratio
            )
            if finding:
                self._react(finding)
        return mv

    def _react(self, finding: Finding) -> None:
        if finding is Finding.NO_RESPONSE:
            self._distrust(Alarm.NO_RESPONSE)
            return
        self.alarms.raise_(Alarm.RETUNE, finding.value)
        tuning = self._regulator.tuning
        wanted = tuning is not None and getattr(tuning.settings, "fall_back", False)
        if finding is Finding.GROWING and tuning and wanted:
            safer = cautious(tuning).model_copy(update={"nominal_flow": tuning.nominal_flow})
            if safer != tuning:
                self._install(safer, "fallback")
                self.alarms.raise_(Alarm.FALLBACK)

    def _install(self, tuning: Tuning, source: str, origin: Origin | None = None) -> None:
        self._regulator.install(tuning, origin)
        self.health.use(tuning.model)
        self._entry = self._entry or Mode.AUTO
        self._tell(Event("tuning", {"tuning": tuning, "source": source}))

    def _track(self, applied: float) -> float:
        """Copy the PLC's own output to the MV tag. We do not choose it, so it is not limited."""
        if math.isnan(applied) or self._output.is_at(applied):
            return nan
        self._output.adopt(applied)
        return applied

    def _test(self, pv: float, applied: float) -> float | None:
        """The relay's MV, or None when the test has ended."""
        try:
            wanted = self.autotune.step(pv, applied)
        except TuningError as error:
            self._end_test(error)
            return None
        # The controller that comes of this test is warmed on it.
        self._history.cover(max(self._regulator.reach, 1.5 * self.autotune.scans))
        if self.autotune.test and self.autotune.test.done:
            self._end_test(None)
            return None
        return wanted

    def _stop_test(self, code: str, text: str) -> None:
        if self._state.mode is Mode.AUTOTUNE:
            cause, _, remedy = text.rpartition("; ")
            self._end_test(TuningError(code, cause, remedy))

    def _end_test(self, error: TuningError | None) -> None:
        self._fire(Trigger.END_TEST)
        self._entry = Mode.AUTOTUNE
        self.autotune.end_test(error)

    def _move_by_hand(self, readback: float) -> float:
        """Outside auto and the relay, only a test's give-back and the operator move the MV."""
        output = self._output
        if self._give_back is not None:
            if not (output.is_at(self._give_back) and output.is_at(readback)):
                return output.move(self._give_back)
            self._give_back = None
            self._changed()
            return output.move(output.mv) if self._state is _AUTO else nan
        if self._wanted is None:
            return nan
        mv = output.move(self._wanted)
        if mv == self._wanted:
            self._wanted = None
        return mv

    def _fire(self, trigger: Trigger) -> None:
        old = self._state
        new = TRANSITIONS[old][trigger]
        assert new is not None, f"{trigger} in {old}"
        self._state = new
        if new.mode is not old.mode:
            self._tell(Event("mode", {"old": old.mode, "new": new.mode}))
        if new.target is not old.target:
            self._changed()

    def _changed(self) -> None:
        self._tell(Event("changed", {}))
