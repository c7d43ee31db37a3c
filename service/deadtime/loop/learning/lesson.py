"""Turns an episode into a tuning, within the bounds that a learnt model must keep to.

A misfit is what a model leaves unexplained, as a share of the MV's effect on the PV.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from deadtime.control.model import Model
from deadtime.errors import TuningError
from deadtime.loop.half_period import half_period_of
from deadtime.loop.learning.recorder import Episode
from deadtime.tuning.cautions import FRAGILE_MS
from deadtime.tuning.design import design, margins_on, prepare_for_flow
from deadtime.tuning.interpolate import between
from deadtime.tuning.result import Axis, Learnt, Tuning
from deadtime.tuning.robust import cautious
from deadtime.tuning.schedule import (
    model_in,
    near_distance,
    nearest,
    point_near,
    tuning_in,
    with_point,
)

# The factor by which gain, lag and dead time may move in one step, and in all from the model that
# a person accepted. A schedule is there because they differ widely from place to place.
_STEP_FACTOR, _TOTAL_FACTOR, _TOTAL_FACTOR_IN_SCHEDULE = 3.0, 5.0, 20.0
# A model is clearly better if the present one's misfit is this many times its own,
_BETTER = 2.0
# and it is worth a change if the two differ by this share of their response, and by this many
# times its uncertainty.
_DIFFERENT, _SURE = 0.2, 1.5
# A lower process gain raises the controller's gain, and may hold only where the move was. So with
# no schedule, it falls by more than the second factor only if the misfit falls by the first.
_FAR_BETTER, _LARGEST_DROP = 3.0, 1.2
# With no schedule, one model serves everywhere. An equal-percentage valve alone changes the gain by
# this factor over its travel, so a wide move on a nonlinear process shows no lasting change.
_RANGEABILITY = 50.0
# Such a move still counts if it leaves the present tuning this Ms, a gain margin of 4 / 3.
_UNSAFE_MS = 4.0
# A model that is not clearly better may still fill a gap, if its misfit is below this.
_FAIR = 0.2
# The fit takes the dead time for constant, so a flow may vary by only this share.
_FLOW_SPREAD = 0.1
# Times count from this share of the half period, so that one near zero can still grow.
_SHORTEST_TIME = 0.25
_SHARES = np.linspace(1.0, 0.0, 41).tolist()


@dataclass(frozen=True)
class Lesson:
    tuning: Tuning | None
    """None if the model is not clearly better than the present one."""
    model: Model
    at: float | None
    """The operating point on the schedule, or None if the loop has no schedule."""
    evidence: dict[str, Any]
    is_partial: bool = False
    """Whether the bounds kept `model` from going all the way to the fitted model."""


@dataclass(frozen=True, eq=False)
class Study:
    """A job for a worker. It gives a lesson, or raises TuningError."""

    episode: Episode
    present: Tuning
    pv_range: tuple[float, float]
    mv_range: tuple[float, float]
    by: Axis | None
    span: float | None
    flow_ratio: float | None
    """With a flow tag, the present flow over the nominal flow."""
    needs_acceptance: bool

    def __call__(self) -> Lesson:
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                found = self._refit()
        except (ArithmeticError, ValueError):
            raise TuningError(
                "out_of_range", "the values are too far apart in size", "check the units"
            ) from None
        return self._conclude(*found)

    def _refit(self) -> tuple[Model, float, dict[str, float], bool]:
        """The model, its operating point, the evidence, and whether it may be only local."""
        from deadtime.loop.learning.refit import distance, misfit_of, refit, refusal  # uses scipy

        episode = self.episode
        places, middle = episode.place, float(np.median(episode.place))
        if self.flow_ratio is not None:
            allowed = _FLOW_SPREAD * middle
        elif self.by == "operating_point":
            allowed = 2 * near_distance(self.span, (middle,))
        else:
            allowed = math.inf
        if not np.ptp(np.quantile(places, (0.02, 0.98))) < allowed:
            raise refusal("moved", "the flow or the operating point changed during the response")
        start = self._present_model(middle)
        found = refit(episode, start, self.pv_range)
        there = self._present_model(found.place)
        evidence = {
            "misfit": found.misfit,
            "present_misfit": misfit_of(there, episode, found, start),
            "uncertainty": found.uncertainty,
            "difference": distance(found.model, there, episode.scan),
            "seconds": episode.pv.size * episode.stride * episode.scan,
        }
        either_way = max(evidence["difference"], distance(there, found.model, episode.scan))
        extent = float(np.ptp(episode.mv)) / (self.mv_range[1] - self.mv_range[0])
        is_local = not found.is_linear and 1 + either_way < _RANGEABILITY**extent
        return found.model, found.place, evidence, is_local

    def _present_model(self, at: float) -> Model:
        model = model_in(self.present, at)
        assert model is not None
        if self.flow_ratio:
            return model.model_copy(update={"dead_time": model.dead_time / self.flow_ratio})
        return model

    def _conclude(
        self, fitted: Model, at: float, evidence: dict[str, float], is_local: bool
    ) -> Lesson:
        present, schedule = self.present, self.present.schedule
        old, local = self._present_model(at), tuning_in(present, at)
        place = at if self.by else None
        misfit, uncertainty = evidence["misfit"], evidence["uncertainty"]
        differs = evidence["difference"] > max(_DIFFERENT, _SURE * uncertainty)
        is_better = differs and evidence["present_misfit"] > _BETTER * misfit
        # Where the loop is cautious for want of a model, any trustworthy model is of use.
        has_fallen_back = local.parameters is not None and cautious(local) is local
        has_no_point = self.by is not None and point_near(schedule, at, self.span) is None
        if not (is_better or (misfit < _FAIR and (has_fallen_back or has_no_point))):
            return Lesson(None, fitted, place, evidence)

        ms = margins_on(local, fitted.transfer()).ms or math.inf
        if is_local and not (self.by or has_fallen_back or ms > _UNSAFE_MS):
            raise TuningError(
                "not_linear",
                "the response differs from the model's by no more than so wide a move can explain",
                "if the process changes with its operating point, give the loop a schedule",
            )

        nearest_tuning = nearest(schedule.points, at).tuning if schedule else present
        accepted = nearest_tuning.learnt.accepted if nearest_tuning.learnt else nearest_tuning.model
        assert accepted is not None
        if self.flow_ratio:
            accepted = accepted.model_copy(
                update={"dead_time": accepted.dead_time / self.flow_ratio}
            )
        if not self.by and evidence["present_misfit"] < _FAR_BETTER * misfit:
            fitted = _limit_gain_drop(fitted, old, present.scan)
        model = self._bounded(old, fitted, accepted)
        allowance = math.hypot(uncertainty, misfit) / 2
        tuning = design(model, present.settings, present.scan, allowance, local.sample_period)
        learnt = None
        if not self.needs_acceptance:
            ms = margins_on(local, model.transfer()).ms or math.inf
            learnt = Learnt(accepted=accepted, at=place, may_return=ms < FRAGILE_MS)
        flow = None if self.flow_ratio is None else at
        tuning = tuning.model_copy(update={"learnt": learnt, "nominal_flow": flow})
        if self.by:
            tuning = with_point(present, self.by, self.span, (at, "learnt", tuning))
        elif flow:
            tuning = prepare_for_flow(tuning)
        return Lesson(tuning, model, place, evidence, is_partial=model is not fitted)

    def _bounded(self, old: Model, fitted: Model, accepted: Model) -> Model:
        """As far from the present model towards the fitted one as the bounds allow."""
        scan, most = self.present.scan, _TOTAL_FACTOR_IN_SCHEDULE if self.by else _TOTAL_FACTOR
        for share in _SHARES[:-2]:
            model = between(old, fitted, share)
            if _factor(old, model, scan) <= _STEP_FACTOR and _factor(accepted, model, scan) <= most:
                return model
        raise TuningError(
            "too_far",
            "the process has moved further from the accepted model than learning may follow",
            "check the process, then run an autotune",
        )


def _limit_gain_drop(fitted: Model, old: Model, scan: float) -> Model:
    """Raise the fitted gain so that, near the crossover, it falls by `_LARGEST_DROP` at most."""
    omega = np.array([math.pi / 2 / (half_period_of(old, scan) * scan)])
    fall = float(np.abs(old.transfer().at(omega) / fitted.transfer().at(omega))[0])
    return fitted.model_copy(update={"gain": fitted.gain * max(fall / _LARGEST_DROP, 1.0)})


def _factor(one: Model, other: Model, scan: float) -> float:
    """The largest factor by which the gain, the lags or the dead time differ."""
    least = _SHORTEST_TIME * half_period_of(one, scan) * scan
    ratios = (
        one.gain / other.gain,
        max(sum(one.time_constants), least) / max(sum(other.time_constants), least),
        max(one.dead_time, least) / max(other.dead_time, least),
    )
    return max(max(ratios), 1 / min(ratios))
