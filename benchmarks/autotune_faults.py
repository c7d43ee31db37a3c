"""The autotune on simulated processes with the faults of real ones, over many seeds.

    python -m benchmarks.autotune_faults [--seeds 20] [--first SEED] [FAULT ...]

The public Loop tests each case of `fault_cases.py`, knowing only the ranges and the limits. A
proposal is good if the default controller has Ms of at most 2.5 on the true plant, and the model's
frequency response is within 35 % of the truth from 0.1 to 0.7 of the ultimate frequency.
"""

import argparse
import math
import statistics
from collections import Counter
from typing import Any

import numpy as np

from benchmarks.fault_cases import AMPLITUDE, FAULTS, START, WORST_MS, Case, make_case, make_sensor
from deadtime import Loop
from deadtime.control.model import Model, Transfer
from deadtime.tuning.design import design, margins_on
from deadtime.tuning.robust import cautious
from deadtime.tuning.settings import RobustSettings

WORST_RESPONSE_ERROR = 0.35


def autotune(case: Case, seed: int) -> tuple[dict[str, Any], float]:
    """The autotune's final status, and the test's length in ultimate periods."""
    table = {
        "scan": case.scan,
        "pv_range": [-2 * case.max_deviation, 3 * case.max_deviation],
        "mv_rate": case.mv_rate,
        "autotune": {"amplitude": AMPLITUDE, "max_deviation": case.max_deviation},
    }
    loop, sense = Loop.from_dict(table | (case.running or {}), mv=case.mv), make_sensor(case, seed)
    mv, scans = loop.scan(sense(None)), 0
    if case.running:
        loop.set_mode("auto")
        loop.set_setpoint(START * case.max_deviation)
        mv = loop.scan(sense(mv))
    timeout = max(5000 * case.scan, 5 * case.period)
    loop.start_autotune(timeout=timeout, closed_loop=bool(case.running))
    while (status := loop.status()["autotune"])["state"] == "running":
        mv = loop.scan(sense(mv))
        scans += 1
    return status, scans * case.scan / case.period


def flaw(case: Case, model: Model, uncertainty: float) -> str | None:
    """Why a model is bad, or None. A heater is judged both as it heats and as it cools."""
    if case.faults.get("dead"):
        return "a model of nothing"
    # To a controller, a hold is half its length of dead time.
    age = (statistics.mean(case.sample_scans) - 1) * case.scan / 2
    true = Transfer(case.plant.num, case.plant.den, case.plant.delay + age)
    slow = case.faults.get("cooling_time", 1.0) ** np.arange(len(true.den))[::-1]
    plants = [true, Transfer(true.num, tuple((slow * true.den).tolist()), true.delay)]
    tuning = design(model, RobustSettings(), case.scan, uncertainty)
    ms = max(margins_on(tuning, plant).ms or math.inf for plant in plants)
    if ms > WORST_MS:
        return f"Ms {ms:.1f}"
    omega = math.tau / case.period * np.geomspace(0.1, 0.7, 8)
    ratios = np.array([model.transfer().at(omega) / plant.at(omega) for plant in plants])
    between = np.linspace(0, 1, 11)[:, None] * (ratios[0] - ratios[1]) + ratios[1]
    error = np.abs(between - 1).max(axis=1).min()
    return f"response off by {error:.0%}" if error > WORST_RESPONSE_ERROR else None


def flaw_on_unstable(case: Case, status: dict[str, Any]) -> str | None:
    """The default controller must stabilise the plant. With no warning, so must its fall-back."""
    model, uncertainty = Model(**status["model"]), status["uncertainty"]["response"]
    tuning = design(model, RobustSettings(), case.scan, uncertainty)
    tunings = [tuning] if is_called_unstable(status) else [tuning, cautious(tuning)]
    ms = max(margins_on(each, case.plant).ms or math.inf for each in tunings)
    return f"Ms {ms:.1f}" if ms > WORST_MS else None


def is_called_unstable(status: dict[str, Any]) -> bool:
    return any("may be unstable" in warning for warning in status["warnings"])


def trial(name: str, seed: int) -> tuple[str, float]:
    """The outcome (good, bad and why, or the code of the refusal), and the test's length."""
    case = make_case(name, seed)
    status, periods = autotune(case, seed)
    if status["state"] != "ready":
        return status["code"], periods
    if case.plant.den[-1] < 0:
        why = flaw_on_unstable(case, status)
    elif is_called_unstable(status) and not case.integrating:
        why = "called unstable"
    else:
        why = flaw(case, Model(**status["model"]), status["uncertainty"]["response"])
    return (f"bad: {why}" if why else "good"), periods


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("faults", nargs="*", metavar="FAULT", help=", ".join(FAULTS))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    if unknown := set(arguments.faults) - set(FAULTS):
        parser.error(f"unknown fault {unknown.pop()!r}; use one of {', '.join(FAULTS)}")
    print("| plant or fault | good | bad | refused | median periods |\n|---|---|---|---|---|")
    seeds = range(arguments.first, arguments.first + arguments.seeds)
    for name in arguments.faults or FAULTS:
        outcomes, lengths = zip(*(trial(name, s) for s in seeds), strict=True)
        counts = Counter(outcome.split(":")[0] for outcome in outcomes)
        good, bad = counts.pop("good", 0), counts.pop("bad", 0)
        refused = ", ".join(f"{count} `{code}`" for code, count in counts.most_common()) or "0"
        length = f"{statistics.median(lengths):.1f}" if good else ""
        print(f"| {name} | {good} | {bad} | {refused} | {length} |", flush=True)


if __name__ == "__main__":
    main()
