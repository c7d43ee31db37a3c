"""The controller stage: keeps the control law up to date in every mode, and hands over to it.

A new controller starts at an early point of the history and is run through the rest, so that it
knows the moves still inside the dead time. That replay and any missed scans form a backlog, which
is worked off a little in each scan. The MV stays where it is meanwhile. Feed-forward starts afresh
with a new controller, so feedback deals with a disturbance that is already under way.

At a hand-over, the difference between the present MV and the controller's output becomes an offset
that fades (bumpless transfer).
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from itertools import chain, islice, repeat

from deadtime.control.blend import Blend
from deadtime.control.controller import Controller
from deadtime.control.frequency import HOLD_DELAY
from deadtime.control.hold import HoldDetector
from deadtime.control.robust.bands import STANDSTILL
from deadtime.control.robust.between import BetweenSamples
from deadtime.loop import first_readings
from deadtime.loop.flow import Flow
from deadtime.loop.half_period import half_period_of
from deadtime.loop.history import History, Slot
from deadtime.loop.output import Output
from deadtime.loop.saved import OperatingPoint
from deadtime.loop.setpoint import Setpoint
from deadtime.loop.settings import LoopSettings
from deadtime.loop.specification import can_control
from deadtime.tuning.design import build
from deadtime.tuning.ladder import Ladder
from deadtime.tuning.result import Tuning
from deadtime.tuning.robust import between_samples

# How many scans of the backlog are worked off at once: a quarter of a millisecond in each scan,
# and some eight milliseconds after a change of tuning.
STEPS_PER_SCAN = 64
_STEPS_PER_COMMAND = 2000
# A schedule's controllers share those steps, but each gets at least so many.
_FEWEST_STEPS = 24
# The past matters to a controller for this many half periods, and for at least this many scans.
_LOOKBACK_HALF_PERIODS, _SHORTEST_LOOKBACK = 4, 200.0
# A backlog of this many lookbacks, on top of one command's steps, is not going to be worked off.
_OVERRUN_LOOKBACKS = 4
# The offset of a hand-over fades by this many time constants in one half period.
_FADE_RATE = 6
# A replay starts from the mean of its first scans, so that noise is not taken for the steady
# state. It uses no more than this many scans, and no more than one in this many.
_AVERAGED_SCANS = 16


class Handover(Enum):
    """How the controller must take over the MV when it is next asked for one."""

    NONE = auto()
    """It chose the last MV itself."""
    FROM_MANUAL = auto()
    AFTER_TEST = auto()
    IN_AUTO = auto()
    """After an interruption or a change of tuning."""


_NO_HANDOVER = Handover.NONE


@dataclass(slots=True)
class _Segment:
    """Scans that the controller has yet to see, all with one measured disturbance and flow."""

    scans: int
    samples: Iterator[Slot]
    measured: float
    flow: float


class Regulator:
    __slots__ = (
        "_backlog", "_backlog_scans", "_between", "_blend", "_controller", "_dead_time_scans",
        "_fade", "_first_scans", "_has_speed", "_history", "_last_disturbance", "_load_at_start",
        "_measured", "_measured_at_start", "_must_prepare_pv", "_mv", "_offset", "_response_scans",
        "_settings", "_span", "_unmeasured", "added", "flow", "half_period", "handover", "hold",
        "initial_point", "installed", "ladder", "lookback", "position", "ready", "tuning", "usable",
    )  # fmt: skip

    def __init__(
        self,
        settings: LoopSettings,
        history: History,
        tuning: Tuning | None,
        span: float | None = None,
    ) -> None:
        """`span` is the width of the range of the schedule's signal, in that signal's units."""
        self._span = span
        self._blend: Blend | None = None
        self.position = math.nan
        """The filtered value of the schedule's signal, which weights the designs."""
        self._settings = settings
        self._history = history
        self._controller: Controller | None = None
        self._backlog: deque[_Segment] = deque()
        self._backlog_scans = 0
        self.ready = False
        """Whether there is a controller, and it has no backlog."""
        self._offset = self._mv = self._last_disturbance = self._load_at_start = 0.0
        self._measured: float | None = None
        self._measured_at_start: float | None = None
        self._unmeasured = 0
        self.added = 0.0
        """What a closed-loop test added to the last MV. The controller sees it as a load."""
        self.flow = Flow()
        self.initial_point: OperatingPoint | None = None
        self.handover = Handover.NONE
        self.hold = HoldDetector()
        """What is known of a PV that is sampled and held."""
        self._between: BetweenSamples | None = None
        self._first_scans: list[Slot] | None = None if history.replay()[0] else []
        self._use(tuning)

    @property
    def is_overrun(self) -> bool:
        """Whether scans are missed faster than the backlog shrinks."""
        return self._backlog_scans > _OVERRUN_LOOKBACKS * self.lookback + _STEPS_PER_COMMAND

    @property
    def disturbance(self) -> float:
        return self.estimates()[1]

    @property
    def prediction(self) -> float:
        return self.estimates()[0]

    @property
    def measured(self) -> float | None:
        return self._measured

    def estimates(self) -> tuple[float, float]:
        """The PV one dead time ahead (NaN if unknown), and the estimated load in MV units."""
        controller = self._controller
        if controller is None or self._backlog_scans:
            return math.nan, self._last_disturbance
        return controller.prediction, self._load_at_start + controller.disturbance

    def install(self, tuning: Tuning, point: OperatingPoint | None = None) -> None:
        self._drop()
        if point:
            self.initial_point, self.flow.assumed = point, point.flow
        self._use(tuning)
        if self.flow.value is not None:
            self.take_flow(self.flow.value)
        self._start(_STEPS_PER_COMMAND, math.inf)
        self.hand_over_in_auto()

    def move_to(self, position: float) -> None:
        self.position = position
        if self._blend and self.ladder:
            self._blend.weigh(*self.ladder.locate(position))

    def hand_over_in_auto(self) -> None:
        if self.handover is Handover.NONE:
            self.handover = Handover.IN_AUTO

    def forget(self) -> None:
        """Drop the controller and the history, and start afresh from the next good reading."""
        self._drop()
        self._history.forget()
        self._first_scans, self._must_prepare_pv = [], True

    def take_flow(self, flow: float) -> bool:
        """Take a good reading. True if the nominal flow that is assumed has changed."""
        if self.flow.value is None:
            self._drop()
        tested = self.tuning.nominal_flow if self.tuning else None
        return self.flow.take(flow, tested or self._settings.nominal_flow, self.half_period)

    def take_disturbance(self, value: float, unread: int) -> None:
        """Take the measured disturbance, NaN if it is bad, after `unread` scans without one."""
        if math.isnan(value):
            self._unmeasured += 1
            return
        if self._measured is None or self._measured_at_start is None:
            self._measured_at_start = value
        elif self._unmeasured + unread > self.half_period:
            # The estimator has dealt with the change by now, so it is not fed forward as well.
            self._measured_at_start += value - self._measured
        self._measured, self._unmeasured = value, 0

    def advance(self, pv: float, applied: float) -> None:
        """Update the controller by one scan, with the PV at its end and the MV during it."""
        reading, hold = pv, self.hold
        if self._must_prepare_pv:
            pv = self._prepare_pv(reading, applied)
        elif reading == hold.reading:
            hold.age += 1
        elif hold.age:
            hold.change(reading)
            self._must_prepare_pv = hold.recognised
        else:
            hold.reading = reading
        self._history.add(reading, applied)
        if self.added:
            applied, self.added = applied - self.added, 0.0
        controller = self._controller
        if controller is None:
            self._start(STEPS_PER_SCAN, self.lookback)
        elif self._backlog_scans:
            self._queue(1, repeat((pv, applied)))
            self._catch_up(controller, STEPS_PER_SCAN)
        elif self._measured is None:
            controller.update(pv, applied, 0.0, self.flow.ratio)
        else:
            controller.update(pv, applied, self._measured_change(), self.flow.ratio)

    def coast(self, scans: int, applied: float) -> None:
        """Advance the model by scans that had no reading."""
        hold = self.hold
        # Missed scans alone must not make a PV look held.
        if hold.age or hold.recognised:
            hold.age += scans
        # A new estimator costs many scans' time, so one for each gap would prolong an overload.
        if self._between and scans <= STEPS_PER_SCAN:
            for _ in range(scans):
                self._between.estimate(math.nan, applied + self._measured_load(), hold)
        else:
            self._between = None
        if scans > self.lookback:
            self.forget()
            return
        self._history.add_gap(scans, applied)
        if self._controller is not None:
            self._queue(scans, repeat((math.nan, applied)))

    def demand(self, setpoint: Setpoint, output: Output, pv: float, added: float = 0.0) -> float:
        """The MV that the controller wants for the coming scan. It must be `ready`.

        `added` is the part of the present MV that is a relay test's.
        """
        controller = self._controller
        assert controller is not None
        low, high = output.window(added)
        if self.handover is not _NO_HANDOVER:
            # After manual, start from the applied MV. In other cases that is only our MV, late.
            elsewhere = self.handover is Handover.FROM_MANUAL and output.in_range(output.applied)
            self._mv = (output.applied if elsewhere else output.mv) - added
            return self._take_over(controller, setpoint, pv, low, high)
        if setpoint.moving:
            setpoint.advance(pv, self._horizon(), follows_trend=self._has_speed)
        if self._offset:
            return self._output_with_offset(controller, setpoint.aim, low, high)
        return controller.output(setpoint.aim, low, high)

    def _horizon(self) -> float:
        """The scans by which the PV trails a set point that ramps; 0 if the law has no such lag."""
        return self._response_scans + self._dead_time_scans / max(self.flow.ratio, STANDSTILL)

    def _prepare_pv(self, reading: float, applied: float) -> float:
        """The PV for the controller, if the reading is one of the first or is sampled and held."""
        hold, pv = self.hold, reading
        if self._first_scans is not None and reading == reading:
            self._first_scans.append((reading, applied))
            if len(self._first_scans) == first_readings.NEEDED:
                self._review_first_scans(self._first_scans)
        # With a flow the dead time varies, which the model between the samples would not follow.
        if hold.recognised and self.tuning and self._has_speed and self.flow.value is None:
            mv = applied + self._measured_load()
            self._between = self._between or between_samples(self.tuning, mv, 2 * self.half_period)
            pv = self._between.estimate(reading, mv, hold)
        else:
            self._between = None
        if reading == hold.reading or reading != reading:
            hold.age += 1
        else:
            hold.change(reading)
        self._must_prepare_pv = hold.recognised or self._first_scans is not None
        return pv

    def _review_first_scans(self, scans: list[Slot]) -> None:
        """If the first reading was a spike, start again without it. The last is yet to be added."""
        self._first_scans = None
        low, high = self._settings.pv_range
        if corrected := first_readings.without_spike(scans, high - low):
            self._drop()
            self._history.forget()
            for pv, mv in corrected[:-1]:
                self._history.add(pv, mv)
            if (point := self.initial_point) and point.pv == scans[0][0]:
                self.initial_point = point.model_copy(update={"pv": corrected[0][0]})

    def _take_over(
        self, controller: Controller, setpoint: Setpoint, pv: float, low: float, high: float
    ) -> float:
        """The first output after a hand-over.

        What the controller would change at the set point that it has already acted on is a bump.
        That becomes an offset, which fades. A change of the set point since then acts as usual.
        """

        def first_output(at: float) -> float:
            controller.engage(self._mv)
            return controller.output(at, low, high)

        handover, self.handover = self.handover, Handover.NONE
        setpoint.resume(pv, self._horizon(), from_manual=handover is Handover.FROM_MANUAL)
        old, is_new = setpoint.acted_on, setpoint.is_new
        if handover is Handover.FROM_MANUAL:
            # An error that stands now is worked off like a set-point change.
            old = setpoint.working if setpoint.is_met_by(pv, self.prediction) else math.nan
        setpoint.advance(pv, self._horizon(), follows_trend=self._has_speed)
        if (setpoint.slope or not is_new) and not math.isnan(old):
            # One more scan of a ramp, or of the smoothing of an earlier change, is no new request.
            old = setpoint.aim
        self._offset = 0.0 if math.isnan(old) else self._mv - first_output(old)
        return self._mv if old == setpoint.aim else first_output(setpoint.aim) + self._offset

    def _output_with_offset(
        self, controller: Controller, setpoint: float, low: float, high: float
    ) -> float:
        """The controller's output plus the fading offset of the last hand-over."""
        offset = self._offset * self._fade
        wanted = controller.output(setpoint, low - offset, high - offset)
        # The offset may have cancelled a brief kick. It must not kick back when that ends.
        gap = self._mv - wanted
        offset = min(max(offset, min(gap, 0.0)), max(gap, 0.0))
        self._offset = offset if abs(offset) > 1e-12 * (high - low) else 0.0
        return wanted + offset

    def _use(self, tuning: Tuning | None) -> None:
        self.installed = tuning
        self.usable = can_control(tuning)
        schedule = tuning.schedule if tuning else None
        self.ladder = Ladder(schedule, self._span) if schedule else None
        scan = self._settings.scan
        designs = self.ladder.tunings if self.ladder else [tuning]
        slowest = max(half_period_of(each.model if each else None, scan) for each in designs)
        period = tuning.resolved.get("reject_period") if tuning else None
        # How far back, in scans, the past still matters to the controller.
        self.lookback = max(
            _SHORTEST_LOOKBACK, _LOOKBACK_HALF_PERIODS * slowest, 2 * (period or 0) / scan
        )
        self.use_time_scales_of(tuning)

    def use_time_scales_of(self, tuning: Tuning | None) -> None:
        """Take the time scales from this design. The control law does not change.

        With a schedule it is the design nearest to the operating point, and otherwise the installed
        tuning.
        """
        self.tuning = tuning
        self.half_period = half_period_of(tuning.model if tuning else None, self._settings.scan)
        self._fade = math.exp(-_FADE_RATE / self.half_period)
        self._response_scans = self._dead_time_scans = 0.0
        self._has_speed, self._must_prepare_pv, self._between = False, True, None
        if tuning and tuning.parameters:
            model, table, _ = tuning.as_robust()
            # A tuning of version 0.1.0 has no `speed`, and gets the set point and the PV unchanged.
            self._has_speed = table.speed is not None
            self._response_scans = (
                table.response_time - min(model.lead, 0.0)
            ) / tuning.scan + HOLD_DELAY
            self._dead_time_scans = model.dead_time / tuning.scan
        if tuning and tuning.sample_period:
            self.hold.expect(tuning.sample_period / tuning.scan)

    def _drop(self) -> None:
        self._last_disturbance = self.disturbance
        self._controller = self._blend = None
        self._backlog.clear()
        self._backlog_scans = 0
        self.ready = False

    def _measured_change(self) -> float:
        """The change of the measured disturbance since the controller started."""
        if self._measured is None or self._measured_at_start is None:
            return 0.0
        return self._measured - self._measured_at_start

    def _measured_load(self) -> float:
        """The load, in MV units, that has the same steady effect as the measured disturbance."""
        path, model = self._settings.disturbance_model, self.tuning.model if self.tuning else None
        if path and model and path.integrating == model.integrating:
            return path.gain / model.gain * self._measured_change()
        return 0.0

    def _start(self, steps: int, lookback: float) -> None:
        """Build the controller, queue `lookback` scans of history, and work off `steps` of them."""
        if self.tuning is None or not self.usable:
            return
        scans, samples = self._history.replay(lookback)
        if not scans:
            return
        head = list(islice(samples, max(1, min(scans // _AVERAGED_SCANS, _AVERAGED_SCANS))))
        good = [pv for pv, _ in head if math.isfinite(pv)]
        pv, mv = sum(good) / len(good), sum(mv for _, mv in head) / len(head)
        controller: Controller
        if self.ladder:
            designs = {id(each): each for each in self.ladder.tunings}
            built = {key: self._build(each) for key, each in designs.items()}
            controller = self._blend = Blend([built[id(each)] for each in self.ladder.tunings])
            self.move_to(self.position)
        else:
            controller = self._build(self.tuning)
        controller.start(pv, mv)
        self._load_at_start = self._steady_load(pv, mv)
        # After a restart nothing else is known until the replay is through.
        self._last_disturbance = self._last_disturbance or self._load_at_start
        self._measured_at_start = self._measured
        self._queue(scans, chain(head, samples))
        self._controller = controller
        self._catch_up(controller, steps)
        self._history.cover(self.lookback)

    def _build(self, tuning: Tuning) -> Controller:
        settings, has_flow = self._settings, self.flow.value is not None
        return build(
            tuning, settings.disturbance_model, has_flow, settings.mv_range, settings.mv_rate
        )

    def _steady_load(self, pv: float, mv: float) -> float:
        """The load that holds the process at this PV and MV. It is zero at the initial point."""
        point, model = self.initial_point, self.tuning.model if self.tuning else None
        if point is None or model is None:
            return self._last_disturbance
        load = point.mv - mv + (0.0 if model.integrating else (pv - point.pv) / model.gain)
        path = self._settings.disturbance_model
        known = self._measured is not None and point.disturbance is not None
        if known and path and path.integrating == model.integrating:
            load -= path.gain / model.gain * ((self._measured or 0.0) - (point.disturbance or 0.0))
        return load

    def _queue(self, scans: int, samples: Iterator[Slot]) -> None:
        if scans:
            self._last_disturbance = self.disturbance
            self._backlog_scans += scans
            self.ready = False
            self._backlog.append(_Segment(scans, samples, self._measured_change(), self.flow.ratio))

    def _catch_up(self, controller: Controller, steps: int) -> None:
        update = controller.update
        if self._blend:
            steps = max(steps // len(self._blend), _FEWEST_STEPS)
        while steps and self._backlog:
            segment = self._backlog[0]
            scans, measured, flow = min(steps, segment.scans), segment.measured, segment.flow
            for pv, mv in islice(segment.samples, scans):
                update(pv, mv, measured, flow)
            steps -= scans
            self._backlog_scans -= scans
            segment.scans -= scans
            if not segment.scans:
                self._backlog.popleft()
        self.ready = not self._backlog_scans
