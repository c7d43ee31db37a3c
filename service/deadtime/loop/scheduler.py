"""Gain scheduling: filters the schedule's signal, and chooses the design for the monitors.

All designs run in every scan and are told the applied MV, so moving between them gives no bump.
Values are in the units of the schedule's signal.
"""

import math
from collections.abc import Callable
from functools import partial

from deadtime.errors import TuningError
from deadtime.loop.inputs import Inputs
from deadtime.loop.proposal import Proposal
from deadtime.loop.regulator import Regulator
from deadtime.tuning.interpolate import are_alike
from deadtime.tuning.result import Axis, Tuning
from deadtime.tuning.schedule import nearest, with_point

# In half periods, the lag through which the schedule follows its signal. It keeps noise out of
# the weights. The MV's is longer, since the weights act on the MV at once.
_LAG = {"pv": 0.25, "setpoint": 0.5, "mv": 1.0, "operating_point": 0.25}
# The monitors start afresh with each design, so they follow a lag that smooths an oscillation.
_SLOW_LAG = 2.0
# Hysteresis: another design must be nearer than this share of the distance to the present one.
_NEARER = 0.4
_UNLIKE = (
    "this model differs from the schedule's in its sign, or in whether it integrates; accepting "
    "it removes all other points"
)


class Scheduler:
    __slots__ = ("_centre", "_design_at", "_test_scans", "_test_sum", "by", "place", "span")

    def __init__(self, by: Axis, span: float | None) -> None:
        self.by, self.span = by, span
        self.place = self._centre = math.nan
        """The operating point of the process. For a schedule by set point, it is the PV."""
        self._design_at: float | None = None
        self._test_sum, self._test_scans = 0.0, 0

    def step(
        self, regulator: Regulator, inputs: Inputs, setpoint: float, mv: float, in_test: bool
    ) -> None:
        """Filter the signal for one scan, and weight the designs. A bad reading changes nothing."""
        by = self.by
        if by == "operating_point":
            reading = inputs.operating_point.value
        else:
            reading = mv if by == "mv" else inputs.pv.value
        lag = regulator.half_period
        self.place = position = _filtered(self.place, reading, _LAG[by] * lag)
        if by == "setpoint":
            target = reading if math.isnan(setpoint) else setpoint
            position = _filtered(regulator.position, target, _LAG[by] * lag)
        self._centre = _filtered(self._centre, position, _SLOW_LAG * lag)
        regulator.move_to(position)
        if in_test and reading == reading:
            self._test_sum += reading
            self._test_scans += 1

    @property
    def centre(self) -> float:
        """The slowly filtered signal, which is the centre of any oscillation."""
        return self._centre

    def select_design(self, regulator: Regulator, *, anew: bool = False) -> bool:
        """Give the regulator the design that is nearest to `centre`. True if that is a new one."""
        schedule = regulator.installed and regulator.installed.schedule
        if anew:
            self._design_at = None
        if not schedule or math.isnan(self._centre):
            return False
        rung, present = nearest(schedule.rungs, self._centre), self._design_at
        distance = abs(rung.at - self._centre)
        if present is not None and distance >= _NEARER * abs(present - self._centre):
            return False
        self._design_at = rung.at
        regulator.use_time_scales_of(rung.tuning)
        return True

    def begin_test(self) -> None:
        self._test_sum, self._test_scans = 0.0, 0

    def placing(
        self, fit: Callable[[], Proposal], present: Tuning | None
    ) -> Callable[[], Proposal]:
        """Wrap a fit, so that it proposes the whole schedule with a point where the test ran."""
        at = self._test_sum / self._test_scans if self._test_scans else self.place
        return partial(_placed, fit, present, self.by, self.span, at)


def _filtered(value: float, reading: float, lag: float) -> float:
    """One step of a first-order filter with a lag of this many scans. NaN is skipped."""
    if value != value:
        return reading
    return value + (reading - value) / (1 + lag) if reading == reading else value


def _placed(
    fit: Callable[[], Proposal], present: Tuning | None, by: Axis, span: float | None, at: float
) -> Proposal:
    if math.isnan(at):
        raise TuningError(
            "no_operating_point",
            "the operating point was bad throughout, so the model has no place in the schedule",
            "check the instrument, then test again",
        )
    proposal = fit()
    tuning = with_point(present, by, span, (at, "autotune", proposal.tuning))
    warnings = proposal.warnings
    old = present.schedule.points[0].tuning.model if present and present.schedule else None
    if old and tuning.model and not are_alike(old, tuning.model):
        warnings = (*warnings, _UNLIKE)
    return proposal.model_copy(update={"tuning": tuning, "warnings": warnings})
