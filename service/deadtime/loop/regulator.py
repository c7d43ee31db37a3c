"""Keeps a loop's controller warm, and changes it without a bump.

A new controller starts at an early point of the history and is run through the rest, so that it
knows the moves still inside the dead time. That replay, and missed scans, form a backlog that is
worked off a little at each scan; the MV stays where it is meanwhile.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice, repeat

from deadtime.control.controller import Controller
from deadtime.loop.history import History, Slot
from deadtime.loop.pace import pace
from deadtime.loop.saved import Origin
from deadtime.loop.settings import LoopSettings
from deadtime.tuning.design import build, needs_model
from deadtime.tuning.result import Tuning

STEPS_PER_SCAN = 64
_STEPS_PER_COMMAND = 2000
_MAX_FLOW_RATIO = 100.0


@dataclass(slots=True)
class _Stretch:
    """Scans that the controller has yet to see, all with one measured disturbance and flow."""

    scans: int
    samples: Iterator[Slot]
    measured: float
    flow: float


def can_control(tuning: Tuning | None) -> bool:
    """A tuning without the model that it needs only carries the settings for an autotune."""
    return tuning is not None and (tuning.model is not None or not needs_model(tuning.settings))


class Regulator:
    __slots__ = (
        *("_backlog", "_behind", "_controller", "_fade", "_history", "_last_disturbance"),
        *("_load_at_start", "_measured", "_measured_at_start", "_mv", "_offset", "_settings"),
        *("flow", "flow_ratio", "origin", "pace", "reach", "ready", "tuning", "usable"),
    )

    def __init__(self, settings: LoopSettings, history: History, tuning: Tuning | None) -> None:
        self._settings = settings
        self._history = history
        self._controller: Controller | None = None
        self._backlog: deque[_Stretch] = deque()
        self._behind = 0
        self.ready = False
        """There is a controller, and it is up to date."""
        self._offset = self._mv = self._last_disturbance = self._load_at_start = 0.0
        self._measured: float | None = None
        self._measured_at_start: float | None = None
        self.flow: float | None = None
        self.flow_ratio = 1.0
        self.origin: Origin | None = None
        self._use(tuning)

    @property
    def starved(self) -> bool:
        """Scans are missed faster than the backlog shrinks."""
        return self._behind > 4 * self.reach + _STEPS_PER_COMMAND

    @property
    def disturbance(self) -> float:
        return self.estimates()[1]

    @property
    def prediction(self) -> float:
        return self.estimates()[0]

    @property
    def measured(self) -> float | None:
        return self._measured

    @property
    def nominal_flow(self) -> float | None:
        """The flow at which the model's dead time holds."""
        tested = self.tuning.nominal_flow if self.tuning else None
        return tested or self._settings.nominal_flow or (self.origin.flow if self.origin else None)

    def estimates(self) -> tuple[float, float]:
        """The predicted PV and the load."""
        controller = self._controller
        if controller is None or self._behind:
            return math.nan, self._last_disturbance
        return controller.prediction, self._load_at_start + controller.disturbance

    def install(self, tuning: Tuning, origin: Origin | None = None) -> None:
        self._drop()
        self.origin = origin or self.origin
        self._use(tuning)
        if self.flow is not None:
            self.take_flow(self.flow)
        self._start(_STEPS_PER_COMMAND, math.inf)

    def forget(self) -> None:
        """Start afresh from the next good reading."""
        self._drop()
        self._history.forget()

    def take_flow(self, flow: float) -> None:
        if self.flow is None:
            self._drop()
        self.flow = flow = max(flow, 0.0)
        nominal = self.nominal_flow
        self.flow_ratio = min(flow / nominal, _MAX_FLOW_RATIO) if nominal else float(flow > 0)

    def take_measured(self, value: float, *, stale: bool) -> None:
        """After a `stale` spell the estimator has dealt with the change, so it is not fed again."""
        if self._measured is None or self._measured_at_start is None:
            self._measured_at_start = value
        elif stale:
            self._measured_at_start += value - self._measured
        self._measured = value

    def advance(self, pv: float, applied: float) -> None:
        """One scan has passed."""
        self._history.add(pv, applied)
        controller = self._controller
        if controller is None:
            self._start(STEPS_PER_SCAN, self.reach)
        elif self._behind:
            self._queue(1, repeat((pv, applied)))
            self._catch_up(controller, STEPS_PER_SCAN)
        elif self._measured is None:
            controller.update(pv, applied, 0.0, self.flow_ratio)
        else:
            controller.update(pv, applied, self._change(), self.flow_ratio)

    def coast(self, scans: int, applied: float) -> None:
        """Scans have passed without a reading."""
        if scans > self.reach:
            self.forget()
            return
        self._history.add_gap(scans, applied)
        if self._controller is not None:
            self._queue(scans, repeat((math.nan, applied)))

    def take_over(self, mv: float, setpoint: float, low: float, high: float, ease: bool) -> float:
        """The first output after a hand-over. With `ease` it is `mv`, and the difference fades."""
        assert self._controller is not None
        self._controller.engage(mv)
        wanted = self._controller.output(setpoint, low, high)
        self._offset = mv - wanted if ease else 0.0
        self._mv = mv
        return wanted + self._offset

    def output(self, setpoint: float, low: float, high: float) -> float:
        assert self._controller is not None
        if not self._offset:
            return self._controller.output(setpoint, low, high)
        offset = self._offset * self._fade
        wanted = self._controller.output(setpoint, low - offset, high - offset)
        # What was held back may have been a brief kick, whose end must not show as a reverse one.
        gap = self._mv - wanted
        offset = min(max(offset, min(gap, 0.0)), max(gap, 0.0))
        self._offset = offset if abs(offset) > 1e-12 * (high - low) else 0.0
        return wanted + offset

    def _use(self, tuning: Tuning | None) -> None:
        self.tuning = tuning
        self.usable = can_control(tuning)
        self.pace = pace(tuning.model if tuning else None, self._settings.scan)
        period = tuning.resolved.get("reject_period") if tuning else None
        # How far back, in scans, the past still matters to the controller.
        self.reach = max(200.0, 4 * self.pace, 2 * (period or 0) / self._settings.scan)
        self._fade = math.exp(-6 / self.pace)

    def _drop(self) -> None:
        self._last_disturbance = self.disturbance
        self._controller = None
        self._backlog.clear()
        self._behind = 0
        self.ready = False

    def _change(self) -> float:
        if self._measured is None or self._measured_at_start is None:
            return 0.0
        return self._measured - self._measured_at_start

    def _start(self, steps: int, reach: float) -> None:
        if self.tuning is None or not self.usable:
            return
        scans, samples = self._history.replay(reach)
        if not scans:
            return
        # The mean of the first few, so that noise is not taken for the resting point.
        head = list(islice(samples, max(1, min(scans // 16, 16))))
        good = [pv for pv, _ in head if math.isfinite(pv)]
        pv, mv = sum(good) / len(good), sum(mv for _, mv in head) / len(head)
        settings = self._settings
        controller = build(
            self.tuning,
            settings.disturbance_model,
            self.flow is not None,
            settings.mv_range,
            settings.mv_rate,
        )
        controller.start(pv, mv)
        self._load_at_start = self._steady_load(pv, mv)
        # After a restart nothing else is known until the replay is through.
        self._last_disturbance = self._last_disturbance or self._load_at_start
        self._measured_at_start = self._measured
        self._queue(scans, chain(head, samples))
        self._controller = controller
        self._catch_up(controller, steps)
        self._history.cover(self.reach)

    def _steady_load(self, pv: float, mv: float) -> float:
        """The load, counted from the origin, under which the plant rests at this point."""
        origin, model = self.origin, self.tuning.model if self.tuning else None
        if origin is None or model is None:
            return self._last_disturbance
        load = origin.mv - mv + (0.0 if model.integrating else (pv - origin.pv) / model.gain)
        path = self._settings.disturbance_model
        known = self._measured is not None and origin.disturbance is not None
        if known and path and path.integrating == model.integrating:
            load -= path.gain / model.gain * ((self._measured or 0.0) - (origin.disturbance or 0.0))
        return load

    def _queue(self, scans: int, samples: Iterator[Slot]) -> None:
        if scans:
            self._last_disturbance = self.disturbance
            self._behind += scans
            self.ready = False
            self._backlog.append(_Stretch(scans, samples, self._change(), self.flow_ratio))

    def _catch_up(self, controller: Controller, steps: int) -> None:
        update = controller.update
        while steps and self._backlog:
            stretch = self._backlog[0]
            scans, measured, flow = min(steps, stretch.scans), stretch.measured, stretch.flow
            for pv, mv in islice(stretch.samples, scans):
                update(pv, mv, measured, flow)
            steps -= scans
            self._behind -= scans
            stretch.scans -= scans
            if not stretch.scans:
                self._backlog.popleft()
        self.ready = not self._behind
