"""The indices, margins and warnings of finished trials, ready for JSON."""

from dataclasses import asdict
from typing import Any

import numpy as np

from deadtime.simulation import indices
from deadtime.simulation.scenario import Scenario
from deadtime.simulation.trial import Trial


def summary(loop: str, scenario: Scenario, trials: list[Trial]) -> dict[str, Any]:
    return {
        "loop": loop,
        "scenario": asdict(scenario),
        "results": [_result(trial, scenario) for trial in trials],
    }


def _result(trial: Trial, scenario: Scenario) -> dict[str, Any]:
    scan = trial.tuning.scan
    error = scenario.pv + scenario.step - trial.pv
    moves = np.diff(trial.mv, prepend=scenario.mv)
    # The sample at the load's time may already hold a load at the output.
    split = int(np.ceil(scenario.load.time / scan - 1e-9)) if scenario.load else len(error)
    load = indices.after_load(error[split:], moves[split:], scan) if scenario.load else None
    small_gain = None
    if scenario.uncertainty and trial.loop_gain.stable:
        seconds = scenario.uncertainty["dead_time"] * scenario.plant.delay
        peak = trial.loop_gain.small_gain(scenario.uncertainty["gain"], seconds)
        small_gain = {"peak": peak, "passed": peak < 1}
    return {
        "label": trial.label,
        "controller": trial.tuning.resolved,
        "setpoint": indices.after_step(error[:split], moves[:split], scan, scenario.step),
        "load": load,
        "margins": trial.loop_gain.margins().model_dump(),
        "small_gain": small_gain,
        **({"schedule": trial.status["schedule"]} if trial.status["schedule"] else {}),
        "warnings": [*trial.tuning.warnings, *_run_warnings(trial)],
    }


def _run_warnings(trial: Trial) -> list[str]:
    found = [] if trial.loop_gain.stable else ["the loop is unstable on this process"]
    if trial.status["mode"] != "auto":
        found.append(f"the loop left auto and ended in {trial.status['mode']}")
    return found + [f"alarm {code}: {text}" for code, text in trial.status["alarm_details"].items()]
