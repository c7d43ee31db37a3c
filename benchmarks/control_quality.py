"""How well one relay test tunes the 133 plants of the Åström and Hägglund batch.

    python benchmarks/control_quality.py [--every N] [--only TUNER] [--seed N] [--json FILE]

Each tuner gets a loop that is told nothing of the plant. Its result is then measured on the true
plant, through `Loop.scan` alone and within the MV's range, against the best PID for that plant.

Each plant in `benchmark_plants.json` is scaled to a gain of 0.3 at its phase crossover, and has
about 100 scans to an ultimate period. Its best PID was optimised on the true plant, for the least
IAE after an input load with Ms and Mt at most 1.6. That PID has its derivative on the PV, filtered
at td / 10, and the set-point weight with the least IAE after a set-point step.

A tuner's figures cover only the plants on which it gave a stable loop.
"""

import argparse
import json
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deadtime import Loop
from plant_emulator.process import Plant

Case = dict[str, Any]
Figures = dict[str, float]

PLANTS = Path(__file__).with_name("benchmark_plants.json")
REST = 50.0
"""The operating point of the PV and the MV, which both span 0 to 100."""
NOISE = 0.1
AMPLITUDE = 10.0
MAX_DEVIATION = 30.0
"""The relay test's PV noise (a standard deviation), and its two limits."""
LOAD = 3.0
"""The step at the plant's input, in MV units."""
PERIODS = 20
"""The length of each trial, in ultimate periods. It cuts a slower recovery short, which favours
`kaya` on long lags. The measured Ms of a loop that has not settled by then has no meaning."""
CHANGES = ((1.1, 1.0), (1.0, 0.8), (1.0, 1.2), (1.1, 0.8), (1.1, 1.2))
"""The factors on gain and dead time that the loop must survive."""

ROWS = {
    "load": ("load IAE ratio", "{:.2f}"),
    "setpoint": ("set-point IAE ratio", "{:.2f}"),
    "overshoot": ("overshoot", "{:.1%}"),
    "ms": ("Ms on the true plant", "{:.2f}"),
    "noise": ("MV noise ratio", "{:.2f}"),
    "test_length": ("test length, ultimate periods", "{:.1f}"),
    "cpu": ("fit and design, CPU seconds", "{:.2f}"),
}
COUNTS = {
    "tuned": "tuned",
    "stable": "stable",
    "robust": "stable with gain +10 %, dead time ±20 %",
    "false_alarm": "alarms on a stable loop",
}


class NotTunedError(Exception):
    pass


@dataclass
class Rig:
    """A loop wired to a plant."""

    case: Case
    loop: Loop
    plant: Plant
    alarmed: bool = False

    def run(self, periods: float, impulse: float = 0.0) -> NDArray[np.float64]:
        """Rows of the true PV and the MV. `impulse` is added to the first reading only."""
        loop, plant = self.loop, self.plant
        scans_per_period = round(self.case["ultimate_period"] / self.case["scan"])
        trace = []
        for scan in range(round(periods * scans_per_period)):
            mv = loop.scan(plant.pv + (0.0 if scan else impulse))
            trace.append((plant.true_pv, mv))
            plant.step(mv)
            if scan % scans_per_period == 0:
                self.alarmed |= bool(loop.status()["alarms"])
        return np.array(trace).T

    def settles(self) -> bool:
        """Whether the response to a short pulse of load decays."""
        self.plant.add_load("step", 0.5)
        pulse = self.run(0.5)[0]
        self.plant.add_load("step", -0.5)
        return self.died_away(np.append(pulse, self.run(PERIODS)[0]))

    def died_away(self, pv: NDArray[np.float64]) -> bool:
        """Whether the loop is in auto, and the PV's range halved from first to last quarter."""
        first, *_, last = (np.ptp(part) for part in np.array_split(pv, 4))
        return bool(last < first / 2 and self.loop.status()["mode"] == "auto")


def make_plant(case: Case, gain: float = 1.0, delay: float = 1.0, **more: Any) -> Plant:
    num, den, dead_time = (case["plant"][key] for key in ("num", "den", "delay"))
    more = {"pv": REST, "mv": REST} | more
    return Plant([gain * n for n in num], den, delay * dead_time, case["scan"], **more)


def make_loop(case: Case, **tables: Any) -> Loop:
    limits = {"amplitude": AMPLITUDE, "max_deviation": MAX_DEVIATION}
    table = {"scan": case["scan"], "pv_range": [0, 100], "autotune": limits, **tables}
    return Loop.from_dict(table, mv=REST)


def autotune(case: Case, seed: int, **tables: Any) -> tuple[Rig, Figures]:
    """One relay test, accepted. Its length counts from the command to the proposal."""
    loop, plant = make_loop(case, **tables), make_plant(case, noise=NOISE, seed=seed)
    plant.step(loop.scan(plant.pv))
    loop.start_autotune()
    cpu = 0.0
    while (test := loop.status()["autotune"])["state"] == "running":
        began = time.process_time()
        mv = loop.scan(plant.pv)
        cpu = max(cpu, time.process_time() - began)
        plant.step(mv)
    if test["state"] != "ready":
        raise NotTunedError(test["reason"])
    loop.accept_autotune()
    plant.noise = 0.0
    return Rig(case, loop, plant), {"test_length": plant.time / case["ultimate_period"], "cpu": cpu}


def kaya(case: Case, seed: int) -> tuple[Rig, Figures]:
    """The same relay test, with Kaya's rule for a Smith predictor. It refuses an integrator."""
    tuned, figures = autotune(case, seed, controller={"structure": "smith"})
    # It recovers from the test only as fast as the plant's lag, so it is measured from a new start.
    status = tuned.loop.status()
    loop = make_loop(case, model=status["model"], controller=status["controller"])
    return Rig(case, loop, make_plant(case)), figures


def describing_function(case: Case, seed: int) -> tuple[Rig, Figures]:
    """The usual relay tuner: a symmetric relay, its describing function, a Ziegler-Nichols PID."""
    plant, level = make_plant(case, noise=NOISE, seed=seed), AMPLITUDE
    readings: list[float] = []
    rises: list[int] = []
    while len(rises) < 4:
        readings.append(plant.pv)
        if (plant.pv - REST) * math.copysign(1, level) > 3 * NOISE:
            level = -level
            rises += [len(readings)] * (level > 0)
        plant.step(REST + level)
    period = (rises[3] - rises[1]) / 2 * case["scan"]
    oscillation = (np.ptp(readings[rises[1] : rises[2]]) + np.ptp(readings[rises[2] :])) / 4
    ultimate_gain = 4 * AMPLITUDE / (math.pi * float(oscillation))
    pid = {"structure": "pid", "kp": 0.6 * ultimate_gain, "ti": period / 2, "td": period / 8}
    rig = Rig(case, make_loop(case, controller=pid), make_plant(case))
    return rig, {"test_length": plant.time / case["ultimate_period"]}


TUNERS: dict[str, Callable[[Case, int], tuple[Rig, Figures]]] = {
    "robust": autotune,
    "robust-fast": partial(autotune, controller={"speed": "fast"}),
    "robust-slow": partial(autotune, controller={"speed": "slow"}),
    "kaya": kaya,
    "relay-pid": describing_function,
}


def peak_sensitivity(pv_change: NDArray[np.float64]) -> float:
    """Ms, from the spectrum of the PV's response to one reading that is wrong by `NOISE`."""
    return float(np.abs(1 + np.fft.rfft(pv_change, 8 * len(pv_change)) / NOISE).max())


def measure(rig: Rig) -> Figures:
    """The figures of a tuned loop. An unstable one has only `stable`.

    The set-point step of 1 and the load are run without noise. Alarms count in all the trials, and
    in two more trial lengths with noise. The noise gain is the root of the MV's summed squares.
    """
    case, loop, best = rig.case, rig.loop, rig.case["best_pid"]
    loop.set_setpoint(REST)
    rig.run(0.1)
    loop.set_mode("auto")
    rig.run(PERIODS)

    # One wrong reading is an impulse, whose response gives S and the gain from noise to the MV.
    pv_before, mv_before = rig.plant.true_pv, rig.plant.mv
    pv, mv = rig.run(PERIODS, impulse=NOISE)
    if not rig.died_away(pv):
        return {"stable": False}
    noise_gain = np.linalg.norm(mv - mv_before) / NOISE

    loop.set_setpoint(REST + 1)
    error = rig.run(PERIODS)[0] - (REST + 1)
    rig.plant.add_load("step", LOAD)
    load_error = rig.run(PERIODS)[0] - (REST + 1)
    rig.plant.noise = NOISE
    rig.run(2 * PERIODS)
    rig.plant.noise = 0.0
    rig.run(PERIODS / 4)
    return {
        "stable": True,
        "load": np.abs(load_error).sum() * case["scan"] / LOAD / best["iae_load"],
        "setpoint": np.abs(error).sum() * case["scan"] / best["iae_setpoint"],
        "overshoot": max(error.max(), 0.0),
        "ms": peak_sensitivity(pv - pv_before),
        "noise": noise_gain / best["noise_gain"],
        "false_alarm": rig.alarmed,
        "robust": all(survives(rig, *change) for change in CHANGES),
    }


def survives(rig: Rig, gain: float, delay: float) -> bool:
    rig.plant = make_plant(rig.case, gain, delay, pv=rig.plant.true_pv, mv=rig.plant.mv)
    return rig.settles()


def try_tuner(tuner: str, case: Case, seed: int) -> dict[str, Any]:
    try:
        rig, figures = TUNERS[tuner](case, seed)
    except NotTunedError as error:
        return {"id": case["id"], "tuned": False, "reason": str(error)}
    figures |= measure(rig)
    numbers = {key: value if key in COUNTS else float(value) for key, value in figures.items()}
    return {"id": case["id"], "tuned": True, **numbers}


def summarise(results: list[dict[str, Any]]) -> dict[str, Any]:
    """Counts, and for each figure its median, 90th percentile and worst where it was measured."""
    summary: dict[str, Any] = {key: sum(r.get(key, False) for r in results) for key in COUNTS}
    for key in ROWS:
        if values := [result[key] for result in results if key in result]:
            summary[key] = np.percentile(values, [50, 90, 100]).tolist()
    return summary


def table(summaries: dict[str, dict[str, Any]], plants: int) -> str:
    lines = [["median / nine in ten / worst", *summaries], ["---"] * (len(summaries) + 1)]
    for key, (title, style) in ROWS.items():
        cells = (" / ".join(map(style.format, own.get(key, []))) for own in summaries.values())
        lines.append([title, *cells])
    for key, title in COUNTS.items():
        lines.append([f"{title}, of {plants}", *(str(own[key]) for own in summaries.values())])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("--every", type=int, default=1, metavar="N", help="take every Nth plant")
    parser.add_argument("--only", choices=TUNERS, help="run one tuner")
    parser.add_argument("--seed", type=int, default=0, help="of the noise on the first plant")
    parser.add_argument("--json", type=Path, metavar="FILE", help="write every plant's figures")
    arguments = parser.parse_args()
    if arguments.every < 1:
        parser.error("--every must be 1 or more")
    cases = list(enumerate(json.loads(PLANTS.read_text()), arguments.seed))[:: arguments.every]
    results = {
        tuner: [try_tuner(tuner, case, seed) for seed, case in cases]
        for tuner in ([arguments.only] if arguments.only else TUNERS)
    }
    summaries = {tuner: summarise(own) for tuner, own in results.items()}
    print(table(summaries, len(cases)))
    if arguments.json:
        arguments.json.write_text(json.dumps({"summary": summaries, "plants": results}, indent=1))


if __name__ == "__main__":
    main()
