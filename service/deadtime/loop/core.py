"""A loop: its stages, connected in the order of the signal.

    readings -> inputs -> mode -> set point -> controller, relay or move -> output -> MV
                                               monitors, which only report

A scan calls `read`, applies any commands, calls `compute`, writes the MV if there is one, and
passes the result to `wrote`. A scan that cannot read calls `offline`, and missed ones `skip`.
"""

import math
from math import inf, nan

from deadtime.errors import TuningError
from deadtime.loop.alarm_table import Alarm, Kind
from deadtime.loop.alarms import Alarms
from deadtime.loop.autotune import Autotune, FitJob, TuneState
from deadtime.loop.events import Listener
from deadtime.loop.history import History
from deadtime.loop.inputs import Inputs
from deadtime.loop.interruption import Interruption
from deadtime.loop.learning.learner import Learner
from deadtime.loop.mode_stage import ModeStage
from deadtime.loop.modes import Mode, Source, State, Trigger
from deadtime.loop.monitors.process_alarms import ProcessAlarms
from deadtime.loop.monitors.watch import Finding, Monitors
from deadtime.loop.output import Output, Write
from deadtime.loop.readback import Verdict
from deadtime.loop.regulator import Handover, Regulator
from deadtime.loop.saved import OperatingPoint
from deadtime.loop.scheduler import Scheduler
from deadtime.loop.setpoint import Setpoint
from deadtime.loop.signals import Signals
from deadtime.tuning.result import Tuning
from deadtime.tuning.schedule import fallen_back

# Bound once, because looking up an enum's member is slow for the scan path.
_AUTO, _MATCHES, _CONFIRMED = State.AUTO, Verdict.MATCHES, Write.CONFIRMED
_NO_HANDOVER = Handover.NONE
# In a closed-loop test, the controller's part of the MV is stored again when it has moved by this
# share of mv_range. After a crash it is restored to that accuracy.
_STORED_WITHIN = 0.01
# The history covers this many times a test's length so far, so that the controller which is
# designed from the test can be run through all of it.
_TEST_COVERAGE = 1.5


class LoopCore:
    """A loop starts in hold. It has no clock: time passes only by the calls named above."""

    __slots__ = (
        "_has_schedule_or_learning", "_pv_step", "_stored_target", "alarms", "auto_request",
        "autotune", "history", "inputs", "interruption", "learner", "listener", "modes", "monitors",
        "output", "process_alarms", "regulator", "scheduler", "setpoint", "settings", "signals",
    )  # fmt: skip

    def __init__(
        self,
        signals: Signals,
        tuning: Tuning | None,
        memory: memoryview | None = None,
        listener: Listener | None = None,
    ) -> None:
        self.signals = signals
        self.settings = settings = signals.settings
        self.listener = listener = listener or Listener()
        self.alarms = alarms = Alarms(listener)
        self.history = History(memory)
        self.inputs = Inputs(signals, alarms)
        self.setpoint = Setpoint(settings, is_driven=bool(signals.driven_by))
        self.regulator = Regulator(settings, self.history, tuning, signals.schedule_span)
        self.scheduler = self.learner = None
        if settings.schedule:
            self.scheduler = Scheduler(settings.schedule.by, signals.schedule_span)
        if settings.adapt != "off":
            self.learner = Learner(settings, self.regulator, self.scheduler, listener)
        self._has_schedule_or_learning = bool(self.scheduler or self.learner)
        self.autotune = Autotune(settings, self.regulator, listener)
        self.output = Output(signals, self.history, alarms)
        self.interruption = Interruption(settings)
        self.modes = ModeStage(self.interruption, self.output, self.autotune, alarms, listener)
        self.monitors = Monitors(settings, tuning, listener)
        self.process_alarms = ProcessAlarms(settings, alarms) if settings.alarms.limits() else None
        self.auto_request = False
        """Whether the PLC's bit of that name was high when it was last seen."""
        self._pv_step = self._stored_target = nan

    @property
    def state(self) -> State:
        return self.modes.state

    @property
    def tuning(self) -> Tuning | None:
        return self.regulator.installed

    @property
    def distrusts_pv(self) -> bool:
        return self.modes.distrusts_pv and Alarm.NO_RESPONSE in self.alarms.active

    @property
    def healthy(self) -> bool:
        """Whether the loop could control: not in hold, while writes fail, or after a trip."""
        if self.distrusts_pv:
            return False
        return not (self.interruption.scans or self.output.failure or self.state.mode is Mode.HOLD)

    @property
    def is_at_limit(self) -> bool:
        """Whether the MV is at an end of `mv_range`, or at a limit in the PLC."""
        output = self.output
        return (
            not output.low < output.mv < output.high or self.monitors.saturation.was_just_at_limit
        )

    def read_setpoint(self, value: float) -> None:
        """Take the reading of the PLC's set-point tag, before `read`."""
        self.inputs.take_setpoint(value)
        if not self.inputs.setpoint.is_bad:
            # A change during an interruption is applied without a kick.
            eased = value != self.setpoint.value and self.state.mode is Mode.HOLD
            self.setpoint.set(value, is_new=not eased)

    def read(
        self,
        pv: float,
        mv: float,
        applied_mv: float | None = None,
        permit: float | None = None,
        disturbance: float | None = None,
        flow: float | None = None,
    ) -> None:
        """One period has passed. A reading is NaN if it is bad, and None if there is no tag."""
        inputs, output, regulator = self.inputs, self.output, self.regulator
        interruption, before = self.interruption, inputs.pv.value
        in_control = self.modes.state.is_controlling and permit != 0
        if alarm := inputs.take(pv, mv, applied_mv, permit, disturbance, flow, in_control):
            self.offline(alarm)
            self.history.away = interruption.scans
            return
        pv = inputs.pv.value
        self._pv_step = pv - before
        if disturbance is not None:
            regulator.take_disturbance(inputs.disturbance.value, interruption.unread)
        if flow is not None and not inputs.flow.is_bad and regulator.take_flow(flow):
            self.listener.state_changed()
        verdict = output.read_back(mv, inputs.applied_mv.value, interruption.scans > 0)
        if self.process_alarms and pv == pv:
            self.process_alarms.add(pv, self._alarm_setpoint() - pv, 1 + interruption.unread)

        undisturbed = self.modes.state is _AUTO and verdict is _MATCHES and permit != 0
        if not undisturbed or inputs.blocking_alarm or interruption.scans or output.failure:
            self._choose_mode(permit != 0)
        if (
            self.setpoint.following or regulator.initial_point is None
        ) and not inputs.blocking_alarm:
            self._take_starting_values(pv)
        if self._has_schedule_or_learning:
            self._schedule_and_learn(pv)
        regulator.advance(pv, output.applied)

    def compute(self) -> float | None:
        """The MV to write, if any."""
        modes, output = self.modes, self.output
        if modes.state is _AUTO:
            return self._control()
        if self.interruption.unread:
            return None
        is_closed = modes.state is State.TEST_CLOSED
        if modes.state.source is Source.RELAY and (mv := self._run_relay()) is not None:
            return self._control_under_test(mv) if is_closed else output.send(mv)
        if modes.state is State.AUTO:
            return self._control()
        source, reported = modes.state.source, self.inputs.applied_mv.value
        if source is Source.OPERATOR or source is Source.RESTORE:
            return modes.move.demand(output)
        if source is Source.PLC and not (math.isnan(reported) or output.holds(reported)):
            return output.copy(reported)
        return None

    def wrote(self, result: Write, reason: str = "") -> None:
        """Take the result of writing the MV that `compute` gave."""
        if result is _CONFIRMED:
            self.output.confirm()
        else:
            self.output.settle(result, reason)
            self.modes.react_to_failed_writes()

    def offline(self, alarm: Alarm = Alarm.NO_LINK, text: str | None = None) -> None:
        """One period has passed without a usable reading, or without the right to write."""
        self.modes.lose_contact(alarm, text or self.inputs.text_of(alarm))
        self.inputs.lose()
        self.skip(1)

    def skip(self, scans: int) -> None:
        """Scans were missed. The model catches up at the next reading, when the MV is known."""
        self.interruption.unread += scans
        self.modes.move.waited += scans
        if self.output.failure:
            self.output.failing_scans += scans
        self.modes.extend_interruption(scans)

    def install(self, tuning: Tuning, source: str, point: OperatingPoint | None = None) -> None:
        """Put a tuning in use without a bump. `source` is as for `Listener.tuning_changed`.

        With a `point`, the load estimate is counted from that operating point from now on.
        """
        regulator, previous = self.regulator, self.tuning
        regulator.install(tuning, point)
        if self.scheduler:
            self.scheduler.select_design(regulator, anew=True)
        self.monitors.use(regulator.tuning)
        if self.learner:
            self.learner.tuning_changed(previous if source == "learnt" else None)
        self.listener.tuning_changed(tuning, source)
        if previous and source in ("learnt", "undo"):
            self.listener.adapted(source, previous, tuning)

    def placing(self, fit: FitJob) -> FitJob:
        """The job to run for an autotune's fit. With a schedule, it adds the result as a point."""
        return self.scheduler.placing(fit, self.tuning) if self.scheduler else fit

    def _alarm_setpoint(self) -> float:
        """The set point for the deviation alarm. It is NaN outside auto and a hold from auto."""
        if self.modes.state is not _AUTO and self.modes.state is not State.HOLD_AUTO:
            return nan
        working = self.setpoint.working
        return working if working == working else self.setpoint.value

    def _schedule_and_learn(self, pv: float) -> None:
        """Run the schedule and the learning for one scan."""
        scheduler, learner, regulator = self.scheduler, self.learner, self.regulator
        state, inputs, mv = self.modes.state, self.inputs, self.output.applied
        if scheduler:
            in_test = state.source is Source.RELAY
            scheduler.step(regulator, inputs, self.setpoint.working, mv, in_test)
            # A new design restarts the monitors, which must not happen while the PV may be frozen.
            if not self.monitors.frozen.suspicion and scheduler.select_design(regulator):
                self.monitors.use(regulator.tuning)
        if learner is None:
            return
        has_bad_data = inputs.blocking_alarm or inputs.operating_point.is_bad or self.output.failure
        if has_bad_data or state.mode not in (Mode.AUTO, Mode.MANUAL) or self.distrusts_pv:
            learner.interrupt()
            return
        learner.record(pv, mv, self.setpoint.working if state is _AUTO else None)
        if learner.result and self.autotune.state in (TuneState.RUNNING, TuneState.READY):
            # An autotune takes precedence over learning.
            learner.result = None
        elif learner.result and (lesson := learner.conclude()) and lesson.tuning:
            self.install(lesson.tuning, "learnt")
            self.alarms.clear_kinds(Kind.POOR_TUNING)

    def _choose_mode(self, permit: bool) -> None:
        modes, blocking_alarm = self.modes, self.inputs.blocking_alarm
        if not permit and modes.state.source is not Source.PLC:
            self.setpoint.release()
        modes.react_to_readings(permit, blocking_alarm)
        if self.interruption.unread:
            self._bridge_gap()
        if blocking_alarm:
            modes.extend_interruption(1)
            self.history.away = self.interruption.scans
            return
        if self.interruption.scans:
            self._end_interruption()
        if permit:
            modes.fire(Trigger.RESUME)

    def _bridge_gap(self) -> None:
        """Advance the model, the learning and a test by the scans that had no reading."""
        scans, self.interruption.unread = self.interruption.unread, 0
        self.regulator.coast(scans, self.output.applied)
        if self.learner:
            self.learner.bridge(scans, self.inputs.pv.value, self.output.applied)
        if self.regulator.is_overrun:
            self.regulator.forget()
            self.modes.trip_on_fault("too many scans are missed to keep the model up to date")
        if self.state.source is Source.RELAY:
            try:
                self.autotune.bridge(scans, self.output.applied)
            except TuningError as error:
                self.modes.end_test(error)

    def _end_interruption(self) -> None:
        interruption, regulator, state = self.interruption, self.regulator, self.state
        self.history.away = 0
        if interruption.scans > regulator.lookback:
            regulator.forget()
        self.monitors.resume(interruption.scans)
        held, in_auto = state.mode is Mode.HOLD, state.target is Mode.AUTO
        if interruption.end(self.monitors.scans, regulator.half_period, held=held, in_auto=in_auto):
            regulator.hand_over_in_auto()
            if interruption.prevents_control:
                self.alarms.raise_(Alarm.BEHIND)

    def _take_starting_values(self, pv: float) -> None:
        regulator, latch = self.regulator, self.state.target is Mode.AUTO
        if latch or regulator.initial_point is None:
            self.listener.state_changed()
        self.setpoint.follow(pv, latch=latch)
        if regulator.initial_point is None:
            mv, measured = self.output.applied, regulator.measured
            regulator.initial_point = OperatingPoint(pv=pv, mv=mv, disturbance=measured)

    def _run_relay(self) -> float | None:
        """The relay's MV, or with the loop closed its signal. None when the test has ended."""
        try:
            mv = self.autotune.demand(self.inputs.pv.value, self.output.applied)
        except TuningError as error:
            self.modes.end_test(error)
            return None
        self.history.cover(max(self.regulator.lookback, _TEST_COVERAGE * self.autotune.scans))
        if mv is None:
            self.modes.end_test()
        return mv

    def _control_under_test(self, signal: float) -> float | None:
        """The controller's MV plus the relay's `signal`, in a closed-loop test."""
        output, regulator, move = self.output, self.regulator, self.modes.move
        # The controller's part may have to be restored, so it must not run ahead of the valve.
        amplitude = self.autotune.limits.amplitude or 0.0
        added = min(max(output.mv - move.target, -amplitude), amplitude)
        if regulator.ready:
            own = regulator.demand(self.setpoint, output, self.inputs.pv.value, added)
            if not -inf < own < inf:
                self._trip_on_bad_output()
                return move.demand(output)
            move.target = min(max(own, output.low), output.high)
        mv = output.send(move.target + signal)
        regulator.added = mv - move.target
        if not abs(move.target - self._stored_target) <= _STORED_WITHIN * self.settings.mv_span:
            self._stored_target = move.target
            self.listener.state_changed()
        return mv

    def _control(self) -> float | None:
        output, regulator, monitors = self.output, self.regulator, self.monitors
        if not regulator.ready:
            regulator.hand_over_in_auto()
            return output.send(output.mv)
        if regulator.handover is not _NO_HANDOVER and regulator.handover is not Handover.IN_AUTO:
            monitors.restart(error_is_asked=True)
            # An MV that wound up on a frozen PV is no steady MV, even after a time in manual.
            if regulator.handover is Handover.FROM_MANUAL and not monitors.frozen.suspicion:
                monitors.steady_mv.begin_at(output.mv)
                self.listener.state_changed()
        pv, setpoint = self.inputs.pv.value, self.setpoint
        wanted = regulator.demand(setpoint, output, pv)
        if not -inf < wanted < inf:
            self._trip_on_bad_output()
            return None
        mv = output.send(wanted)
        if monitors.tally(setpoint.working - pv, mv - output.mv, not output.low < mv < output.high):
            self._act_on_monitors(pv, mv)
            if self.modes.state is not _AUTO:
                return self.modes.move.demand(output)
        return mv

    def _trip_on_bad_output(self) -> None:
        self.regulator.forget()
        self.modes.trip_on_fault("the controller's output was not finite")

    def _act_on_monitors(self, pv: float, mv: float) -> None:
        alarms, monitors, regulator = self.alarms, self.monitors, self.regulator
        finding = monitors.examine(
            pv, self._pv_step, self.setpoint.working, mv, regulator, self.output
        )
        if monitors.saturation.active:
            alarms.raise_(Alarm.SATURATED)
        elif alarms.active:
            alarms.clear(Alarm.SATURATED)
        if alarms.active and not self.interruption.just_ended(monitors.scans):
            alarms.clear(Alarm.BEHIND)
        if finding is Finding.NO_RESPONSE:
            safe_mv = self.settings.safe_mv
            steady = min(max(monitors.steady_mv.value, self.output.low), self.output.high)
            self.modes.distrust(steady if safe_mv is None else safe_mv)
        elif finding:
            alarms.raise_(Alarm.RETUNE, finding.value)
            is_growing = finding is Finding.GROWING
            oscillates = is_growing or finding is Finding.OSCILLATION
            if (
                oscillates
                and self.learner
                and (earlier := self.learner.undo(is_growing=is_growing))
            ):
                self.install(earlier, "undo")
            elif is_growing:
                self._fall_back()

    def _fall_back(self) -> None:
        """Change to the cautious tuning, if `fall_back` is on."""
        tuning = self.tuning
        if tuning and tuning.resolved.get("fall_back"):
            at = self.scheduler.centre if self.scheduler else nan
            safer = fallen_back(tuning, at, self.signals.schedule_span)
            if safer is not tuning:
                self.install(safer, "fallback")
                self.alarms.raise_(Alarm.FALLBACK)
