"""One scan of a loop: judge the readings, let the table choose the mode, then find the MV."""

import math
from math import inf, nan

from deadtime.errors import TuningError
from deadtime.loop.alarms import Alarm
from deadtime.loop.events import Event, Listener
from deadtime.loop.modes import Mode, State
from deadtime.loop.saved import Origin
from deadtime.loop.settings import LoopSettings
from deadtime.loop.supervisor import Supervisor
from deadtime.loop.watch import Finding
from deadtime.tuning.result import Tuning
from deadtime.tuning.robust import cautious

# A PV is bad when it is further outside pv_range than this fraction of the span.
_OVER_RANGE = 0.1
_HUGE = 1e30
_AUTO = State.AUTO


class Scanner(Supervisor):
    __slots__ = ("_mv_bound", "_pv_high", "_pv_low", "_unmeasured")

    def __init__(
        self,
        settings: LoopSettings,
        tuning: Tuning | None,
        memory: memoryview | None,
        on_event: Listener,
    ) -> None:
        super().__init__(settings, tuning, memory, on_event)
        low, high = settings.pv_range
        self._pv_low = low - _OVER_RANGE * (high - low)
        self._pv_high = high + _OVER_RANGE * (high - low)
        low, high = settings.mv_range
        self._mv_bound = max(abs(low), abs(high)) + 1000 * (high - low)
        self._unmeasured = 0
        """Scans without a good measured disturbance."""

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
            self._history.away = self._away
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
        near = output.tolerance

        usual = self._state is _AUTO and good and permit and not (self._away or self._refused)
        if not (usual and -near <= mv_readback - output.mv <= near):
            self._settle_mode(good, mv_readback, applied, permit)
        # The PLC's rounding must not undo the small steps of an integral.
        if -near <= applied - output.mv <= near:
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

    def _control(self, pv: float, change: float, applied: float) -> float:
        output, regulator = self._output, self._regulator
        before, setpoint = output.mv, self._setpoint.value
        if not regulator.ready:
            self._entry = self._entry or Mode.HOLD
            return output.move(before)
        low, high = output.window()
        if self._entry is None:
            wanted = regulator.output(setpoint, low, high)
        else:
            wanted = self._take_over(applied, low, high)
        self._setpoint.acted_on = setpoint
        if not -inf < wanted < inf:
            regulator.forget()
            self._controller_fault("the controller's output was not finite")
            return nan
        mv = output.move(wanted)
        if self.health.tally(setpoint - pv, mv - before, not output.low < mv < output.high):
            finding = self.health.examine(
                pv, change, setpoint, applied, regulator.prediction, regulator.flow_ratio
            )
            if self.alarms.active and not self._just_resumed:
                self.alarms.clear(Alarm.BEHIND)
            if finding:
                self._react(finding)
        return mv

    def _take_over(self, applied: float, low: float, high: float) -> float:
        setpoint, regulator, mv = self._setpoint, self._regulator, self._output.mv
        entry, self._entry = self._entry, None
        if entry is Mode.MANUAL:
            ease = setpoint.is_met_by(self.pv, regulator.prediction)
            # Only here may the valve be where someone else put it. Otherwise it lags behind us.
            mv = applied if self._output.in_range(applied) else mv
        else:
            ease = setpoint.value == setpoint.acted_on
        if entry is Mode.MANUAL or entry is Mode.AUTOTUNE:
            self.health.restart(error_is_asked=True)
        return regulator.take_over(mv, setpoint.value, low, high, ease)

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
        self.health.use(tuning)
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
