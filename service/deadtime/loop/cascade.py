"""Two loops in cascade: the outer one's MV is the inner one's set point.

To the outer loop, the inner loop takes the place of a device. It is read before the outer loop's
step, and written straight after it. While the inner loop is not in auto, the outer one tracks, and
it later resumes its mode without a bump. If a guard or the PLC has ended the inner loop's auto, the
outer one goes to manual with an alarm.
"""

import math
from typing import NamedTuple

from deadtime.loop.alarm_table import Alarm, Kind
from deadtime.loop.core import LoopCore
from deadtime.loop.modes import Mode, Source
from deadtime.loop.output import Write


class Cascade(NamedTuple):
    outer: LoopCore
    inner: LoopCore
    inner_name: str
    inner_is_run: bool = True
    """False while the inner loop is being reloaded or stopped."""

    def resume(self) -> None:
        """Before the inner loop's first scan, give it the outer loop's last MV as set point."""
        # That MV is newer than the inner loop's stored set point.
        last = self.outer.history.readback
        if self.inner.state.target is Mode.AUTO and math.isfinite(last):
            self.inner.setpoint.set(last, is_new=False)

    def watch_inner(self) -> None:
        """Pass on a trip. Call it after each inner scan, since the outer loop may be far slower."""
        inner, outer = self.inner, self.outer
        if not self._keeps_setpoint:
            inner.setpoint.release()
            inner.setpoint.follow(inner.inputs.pv.value, latch=False)
        if inner.state.source is Source.PLC:
            outer.modes.distrusts_pv = False
            outer.modes.trip(Alarm.TAKEN_OVER, self._tripped("was taken over by the PLC"))
        elif inner.state.target is Mode.MANUAL:
            for alarm in inner.alarms.active:
                if alarm.kind is Kind.FORCED_MANUAL:
                    outer.modes.trip(Alarm.INTERRUPTED, self._tripped(f"has the alarm {alarm}"))

    def read(self, pv: float, disturbance: float | None, flow: float | None) -> None:
        """Give the outer loop its readings, with the inner set point as its MV tag."""
        inner, outer = self.inner, self.outer
        setpoint = inner.setpoint.value
        if math.isnan(setpoint):
            cause = f"its inner loop, {self.inner_name}, has had no good PV yet"
            outer.offline(Alarm.STARTING, f"{cause}; see that loop's alarms")
            return
        # The set point changes only by our writes or while we track, so it is never foreign.
        outer.output.adopt(setpoint)
        is_closed = self.inner_is_run and inner.state.mode is Mode.AUTO
        outer.read(pv, setpoint, self._applied(is_closed), None, disturbance, flow)
        if is_closed:
            outer.modes.close_cascade()
        else:
            outer.modes.open_cascade(self.inner_name, can_write=self._keeps_setpoint)
            outer.regulator.hand_over_in_auto()
            if not outer.setpoint.following:
                # A change of the set point meanwhile must give no kick when control resumes.
                outer.setpoint.set(outer.setpoint.value, is_new=False)

    def write(self, mv: float) -> None:
        outer, inner = self.outer, self.inner
        if not (self.inner_is_run and self._keeps_setpoint):
            outer.wrote(Write.WITHHELD)
            return
        inner.setpoint.set(mv)
        outer.history.note_readback(mv)
        outer.wrote(Write.CONFIRMED)
        if outer.state.source is not Source.CONTROLLER:
            inner.listener.state_changed()

    @property
    def _keeps_setpoint(self) -> bool:
        """In a hold or a test from auto, the inner loop will go back to its set point."""
        state = self.inner.state
        return state.target is Mode.AUTO and state.mode is not Mode.TRACK

    def _applied(self, is_closed: bool) -> float:
        """The outer loop's applied MV: what the inner loop delivers (external reset feedback)."""
        inner = self.inner
        pv, asked = inner.inputs.pv.value, inner.setpoint.working
        if math.isnan(pv):
            return asked
        if not is_closed:
            return pv
        if not inner.is_at_limit:
            return asked
        # At a limit the inner loop delivers its predicted PV, but no more than was asked for.
        ahead = inner.regulator.prediction
        return pv if math.isnan(ahead) else sorted((pv, ahead, asked))[1]

    def _tripped(self, what: str) -> str:
        return (
            f"its inner loop, {self.inner_name}, {what}; this loop went to manual. "
            "Put the inner loop in auto, then select auto here"
        )
