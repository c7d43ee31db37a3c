"""Takes a process through its stages, and measures how its controllers did."""

import copy
import random
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from benchmarks.processes.process import Stage, step
from benchmarks.processes.rig import Rig

Floats = NDArray[np.float64]

KICK_STEP = 0.01
"""The set-point step whose kick is measured, as a share of the PV's span."""
_KICK_SCANS = 200
HUNTING = 0.01
"""An oscillation counts from this share of the span, peak to peak."""


@dataclass
class Score:
    stage_iae: list[float] = field(default_factory=list)
    """The IAE of the true PV in each stage, in spans times seconds."""
    travel: float | None = None
    """The MV's mean move in a scan at a steady set point, as a share of its range."""
    kick: float = 0.0
    """The MV's largest response to `KICK_STEP`, as a share of its range."""
    overshoot: float = 0.0
    """The largest overshoot of the set-point steps, as a share of the step."""
    hunts: int = 0
    """How many stages ended in an oscillation."""
    alarms: set[str] = field(default_factory=set)
    """The alarms that were active at the end of any stage."""
    left_auto: bool = False

    @property
    def iae(self) -> float:
        return sum(self.stage_iae)


class Campaign:
    def __init__(self, rig: Rig, *, measures_valve: bool = True) -> None:
        self._rig, self._measures_valve = rig, measures_valve
        self._process = process = rig.process
        # Of a cascade, the outer loop's PV and the inner loop's valve are what matters.
        self._judged = [1] if process.cascade else list(range(len(process.loops)))
        self._valves = [0] if process.cascade else self._judged
        self._spans = np.array([np.ptp(process.loops[index].pv_range) for index in self._judged])
        self._stroke = float(np.ptp(process.loops[0].mv_range))
        self._setpoints = tuple(process.loops[index].pv for index in self._judged)
        self._score = Score()

    def run(self, seed: int) -> Score:
        rig, process, score = self._rig, self._process, self._score
        length = process.stages[0].seconds
        if process.starts_cold:
            rig.run(rig.scans(20 * max(process.loops[0].settling, length / 2)))
        for index in range(len(process.loops)):
            rig.close(index)
        # However long the test was, both controllers now meet the same noise.
        process.random = random.Random(1000 + seed)
        if not process.starts_cold:
            self._run_stage(step(length, *self._setpoints))
            self._measure_valve(self._run_stage(step(length, *self._setpoints))[1])
        for stage in process.stages:
            steps = np.subtract(stage.setpoints, self._setpoints)
            errors, mvs = self._run_stage(stage)
            if score.travel is None and not stage.gradual:
                self._measure_valve(mvs[len(mvs) // 2 :])
            score.stage_iae.append(float((np.abs(errors) / self._spans).sum() * process.scan))
            for error, size, span in zip(errors.T, steps, self._spans, strict=True):
                if size and not (stage.gradual or stage.conditions):
                    score.overshoot = max(score.overshoot, float((error / size).max()))
                score.hunts += _hunts(error[error.size // 2 :], span)
        return score

    def _run_stage(self, stage: Stage) -> tuple[Floats, Floats]:
        """Gives the true PV minus the set point, and the valves' MVs, with a row for each scan."""
        rig, process, scans = self._rig, self._process, self._rig.scans(stage.seconds)
        conditions = {name: getattr(process, name) for name in stage.conditions}
        starts, rows = self._setpoints, []
        for scan in range(scans):
            if stage.gradual or not scan:
                share = (scan + 1) / scans if stage.gradual else 1.0
                for name, old in conditions.items():
                    setattr(process, name, old + share * (stage.conditions[name] - old))
                ends = zip(starts, stage.setpoints, strict=True)
                self._setpoints = tuple(old + share * (new - old) for old, new in ends)
                for index, value in zip(self._judged, self._setpoints, strict=True):
                    rig.controllers[index].set_setpoint(value)
            rig.run()
            rows.append((*self._setpoints, *process.true, *rig.mvs))
        for controller in rig.controllers:
            status = controller.status()
            self._score.alarms.update(status["alarms"])
            self._score.left_auto |= status["mode"] == "manual"
        setpoints, pvs, mvs = np.hsplit(np.array(rows), [len(starts), len(starts) + len(rig.mvs)])
        return pvs[:, self._judged] - setpoints, mvs[:, self._valves]

    def _measure_valve(self, mvs: Floats) -> None:
        if not self._measures_valve:
            return
        self._score.travel = float(np.abs(np.diff(mvs, axis=0)).mean() / self._stroke)
        gap = self._valve_after(KICK_STEP) - self._valve_after(0.0)
        self._score.kick = float(np.abs(gap).max() / self._stroke)

    def _valve_after(self, share: float) -> Floats:
        """The MV after a step of this share of the span. It runs on a copy, to repeat the noise."""
        rig, mvs = copy.deepcopy(self._rig), []
        rig.controllers[self._judged[0]].set_setpoint(self._setpoints[0] + share * self._spans[0])
        for _ in range(min(rig.scans(self._process.stages[0].seconds) // 4, _KICK_SCANS)):
            rig.run()
            mvs.append(rig.mvs[0])
        return np.array(mvs)


def _hunts(error: Floats, span: float) -> bool:
    """Whether the error is an oscillation: above `HUNTING`, and changing sides three times.

    A side begins a quarter of the peak-to-peak value away from the mean.
    """
    swing, centred = np.ptp(error), error - error.mean()
    sides = np.sign(centred[np.abs(centred) > swing / 4])
    return bool(swing > HUNTING * span and np.count_nonzero(np.diff(sides)) >= 3)
