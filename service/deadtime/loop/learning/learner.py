"""The learning stage: notices a move, asks for a fit of its response, and keeps the outcome."""

import math
from typing import Literal

from deadtime.errors import TuningError
from deadtime.loop.events import Listener
from deadtime.loop.learning.lesson import Lesson, Study
from deadtime.loop.learning.recorder import Recorder
from deadtime.loop.regulator import Regulator
from deadtime.loop.scheduler import Scheduler
from deadtime.loop.settings import LoopSettings
from deadtime.tuning.findings import may_be_unstable
from deadtime.tuning.result import Tuning
from deadtime.tuning.schedule import fallen_back, scale_of

# Samples in a half period: the aim, and the bounds beyond which the recorder gets a new stride.
_SAMPLES, _FEWEST_SAMPLES, _MOST_SAMPLES = 16, 9, 32
# In half periods: the record before a move, and the least of it that will do.
_BEFORE, _LEAST_BEFORE = 4, 1
# The response is studied after so many half periods, and after twice that if it left doubt.
_AFTER = 8
# As shares of their ranges: the smallest move of the set point, and of the MV in manual.
_LEAST_STEP, _LEAST_MOVE = 0.005, 0.01
# As a share of the half period: so many missed scans are filled in, and more end the record.
_LONGEST_GAP = 0.1
# In half periods in auto: for so long after a change, any oscillation is blamed on it.
_TRIAL = 60
# As a share of a schedule's scale: how far from its point a change can be to blame.
_INFLUENCE = 0.15
# A set point that has reversed more often than this since it last rested is another controller's
# output. It then reacts to the process, and a fit would find that controller.
_MOST_REVERSALS = 3
_UNDECIDED = ("uncertain", "poor_fit")
_DRIVEN = TuningError(
    "driven",
    "the set point went to and fro, as if another controller moved it",
    "the loop waits for a plain step",
)
_UNSTABLE = TuningError(
    "unstable_process",
    "the last test found that the process may be unstable, and a learnt model could lose it",
    "to renew the model, run an autotune with the loop closed",
)

Outcome = Literal["applied", "proposed", "confirmed", "refused", "undone"]
OUTCOMES: tuple[Outcome, ...] = ("applied", "proposed", "confirmed", "refused", "undone")


class Learner:
    def __init__(
        self,
        settings: LoopSettings,
        regulator: Regulator,
        scheduler: Scheduler | None,
        listener: Listener,
    ) -> None:
        self._settings, self._regulator = settings, regulator
        self._scheduler, self._listener = scheduler, listener
        self._recorder = Recorder()
        self.applies = settings.adapt == "apply"
        self.job: Study | None = None
        self.result: Lesson | TuningError | None = None
        """The result of `job`. The next scan deals with it."""
        self.proposal: Lesson | None = None
        self.last: tuple[Outcome, Lesson | TuningError] | None = None
        self.outcomes: dict[str, int] = dict.fromkeys(OUTCOMES, 0)
        self._previous: Tuning | None = None
        self._trial_left = 0.0
        self._move: int | None = None
        self._in_auto = self._awaits_first_fit = self._by_setpoint = False
        self._reference = self._low = self._high = math.nan
        self._half_period, self._due = 0.0, 0
        self._setpoint, self._is_rising, self._reversals, self._still = math.nan, False, 0, 0
        self.interrupt()

    @property
    def is_recording(self) -> bool:
        return self._move is not None

    def interrupt(self) -> None:
        """Drop the record, because it does not join up with the next scan."""
        self._recorder.clear(max(1, round(self._regulator.half_period / _SAMPLES)))
        self._move, self._reference = None, math.nan

    def bridge(self, scans: int, pv: float, mv: float) -> None:
        """Scans were missed."""
        if scans > max(1.0, _LONGEST_GAP * self._regulator.half_period) or math.isnan(pv):
            self.interrupt()
            return
        for _ in range(scans):
            self._recorder.add(pv, mv, self._place())

    def record(self, pv: float, mv: float, setpoint: float | None) -> None:
        """Record one scan. `setpoint` is None in manual."""
        if not self._recorder.add(pv, mv, self._place()):
            return
        recorder, in_auto = self._recorder, setpoint is not None
        half_period = self._regulator.half_period / recorder.stride
        driver = mv if setpoint is None else setpoint
        if math.isnan(self._reference):
            self._in_auto, self._reference = in_auto, driver
        elif in_auto != self._in_auto:
            # An error that auto begins with is worked off like a step of the set point.
            self._in_auto, self._reference = in_auto, pv if in_auto else mv
        self._count_reversals(setpoint, half_period)
        if in_auto:
            self._trial_left -= 1 / half_period
        low, high = self._settings.pv_range if in_auto else self._settings.mv_range
        least = (_LEAST_STEP if in_auto else _LEAST_MOVE) * (high - low)
        if self._move is not None and self._awaits_first_fit:
            if in_auto:
                self._low, self._high = min(self._low, driver), max(self._high, driver)
        elif (
            abs(driver - self._reference) > least and recorder.written > _LEAST_BEFORE * half_period
        ):
            self._begin(driver, half_period)
        self._reference += (driver - self._reference) / half_period
        if self._move is not None:
            if recorder.written >= self._due:
                self._ask_for_fit(self._move)
        elif half_period > _MOST_SAMPLES or (half_period < _FEWEST_SAMPLES and recorder.stride > 1):
            self.interrupt()

    def finish(self, job: Study, result: Lesson | TuningError) -> None:
        if job is self.job:
            self.job, self.result = None, result

    def conclude(self) -> Lesson | None:
        """Deal with the `result`. Gives the lesson if its tuning is to be put in use."""
        result, self.result = self.result, None
        if isinstance(result, Lesson):
            is_final = not result.is_partial
            outcome: Outcome = "applied" if self.applies else "proposed"
            self._note(outcome if result.tuning else "confirmed", result)
            if not self.applies:
                self.proposal = result if result.tuning else None
        else:
            assert result is not None
            is_final = result.code not in _UNDECIDED
            self._note("refused", result)
        if is_final and not self._awaits_first_fit:
            self._move = None
        return result if self.applies and isinstance(result, Lesson) and result.tuning else None

    def tuning_changed(self, previous: Tuning | None) -> None:
        """`previous` is what to return to, if the new tuning was put in use by learning."""
        self.job = self.result = self.proposal = None
        self._previous, self._trial_left = previous, _TRIAL

    def undo(self, *, is_growing: bool) -> Tuning | None:
        """The loop oscillates. Gives the tuning to return to, if learning may be to blame."""
        tuning, previous, scheduler = self._regulator.installed, self._previous, self._scheduler
        learnt = tuning and tuning.learnt
        if not (learnt and previous):
            return None
        # After the trial, a steady oscillation more likely comes from the valve or another loop.
        if self._trial_left <= 0 and not (is_growing and learnt.may_return):
            return None
        at, span = (scheduler.centre, scheduler.span) if scheduler else (math.nan, None)
        if learnt.at is not None and abs(at - learnt.at) > _INFLUENCE * scale_of(span, (at,)):
            return None
        cause = "the loop oscillated under the learnt model, so the one before it is back"
        self._note("undone", TuningError("oscillation", cause, "check the process and the valve"))
        self.interrupt()
        if learnt.may_return or not previous.resolved.get("fall_back"):
            return previous
        return fallen_back(previous, at, span)

    def _note(self, outcome: Outcome, result: Lesson | TuningError) -> None:
        self.last = outcome, result
        self.outcomes[outcome] += 1

    def _place(self) -> float:
        """The operating point to record: the schedule's signal, or else the flow, or else zero."""
        return self._scheduler.place if self._scheduler else self._regulator.flow.value or 0.0

    def _count_reversals(self, setpoint: float | None, half_period: float) -> None:
        if setpoint is None or setpoint == self._setpoint:
            self._still += 1
            if self._still > half_period and not (self.is_recording and self._awaits_first_fit):
                self._reversals = 0
        else:
            is_rising = setpoint > self._setpoint
            self._reversals += is_rising != self._is_rising
            self._setpoint, self._is_rising, self._still = setpoint, is_rising, 0

    def _begin(self, driver: float, half_period: float) -> None:
        # The move may have come within the sample before this one.
        self._move = self._recorder.written - 2
        self._half_period = min(half_period, _MOST_SAMPLES)
        self._due = self._move + round(_AFTER * self._half_period)
        self._awaits_first_fit, self._by_setpoint = True, self._in_auto
        self._low, self._high = sorted((driver, self._reference))

    def _ask_for_fit(self, move: int) -> None:
        """Ask for a fit of the move that began at this sample. One more fit may follow later."""
        regulator, scheduler, settings = self._regulator, self._scheduler, self._settings
        if self._awaits_first_fit:
            self._awaits_first_fit, self._due = False, 2 * self._due - move
        else:
            self._move = None
        tuning = regulator.installed
        if self.job or tuning is None or tuning.model is None:
            return
        if (is_unstable := may_be_unstable(tuning)) or self._reversals > _MOST_REVERSALS:
            self._note("refused", _UNSTABLE if is_unstable else _DRIVEN)
            self._move = None
            return
        asked = self._high - self._low if self._by_setpoint else None
        before = round(_BEFORE * self._half_period)
        self.job = Study(
            episode=self._recorder.episode(settings.scan, move, before, asked),
            present=tuning,
            pv_range=settings.pv_range,
            mv_range=settings.mv_range,
            by=scheduler.by if scheduler else None,
            span=scheduler.span if scheduler else None,
            flow_ratio=None if regulator.flow.value is None else regulator.flow.ratio,
            needs_acceptance=not self.applies,
        )
        self._listener.study_wanted()
