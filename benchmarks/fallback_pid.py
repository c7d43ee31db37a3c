"""How good the PID of `deadtime export --pid` is, on the 133 plants of the linear benchmark.

    python -m benchmarks.fallback_pid [--every N] [--seed N] [--models FILE]

Each model comes from one noisy relay test. The PID for it is run on the true plant, and its IAE
after a load is divided by that of the best PID, which was found knowing the true plant.
"""

import argparse
import json
from pathlib import Path

import numpy as np

from benchmarks.control_quality import (
    LOAD,
    NOISE,
    PERIODS,
    PLANTS,
    REST,
    Case,
    Rig,
    autotune,
    make_loop,
    make_plant,
    peak_sensitivity,
)
from deadtime.control.model import Model
from deadtime.tuning.best_pid import best_pid
from deadtime.tuning.speeds import SPEEDS


def measure(case: Case, model: Model) -> tuple[float, float]:
    """The load IAE over the best PID's, and Ms, both from a run on the true plant."""
    gains = best_pid([model], case["scan"], SPEEDS["fast"].max_sensitivity, derivative=True)
    table = {"structure": "pid", "kp": gains.kp, "ti": gains.ti, "td": gains.td}
    rig = Rig(case, make_loop(case, controller=table), make_plant(case))
    rig.run(0.1)
    rig.loop.set_mode("auto")
    rig.run(0.1)
    ms = peak_sensitivity(rig.run(PERIODS, impulse=NOISE)[0] - REST)
    rig.plant.add_load("step", LOAD)
    iae = np.abs(rig.run(PERIODS)[0] - REST).sum() * case["scan"] / LOAD
    return float(iae / case["best_pid"]["iae_load"]), ms


def main() -> None:
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("--every", type=int, default=1, metavar="N", help="take every Nth plant")
    parser.add_argument("--seed", type=int, default=0, help="of the noise on the first plant")
    parser.add_argument("--models", type=Path, metavar="FILE", help="keep the tests' models here")
    arguments = parser.parse_args()
    models_file = arguments.models
    models = json.loads(models_file.read_text()) if models_file and models_file.exists() else {}
    results = {}
    cases = list(enumerate(json.loads(PLANTS.read_text()), arguments.seed))
    for seed, case in cases[:: arguments.every]:
        key = f"{case['id']}, seed {seed}"
        if key not in models:
            rig, _ = autotune(case, seed, controller={"speed": "fast"})
            models[key] = rig.loop.status()["model"]
            if models_file:
                models_file.write_text(json.dumps(models))
        results[case["id"]] = measure(case, Model.model_validate(models[key]))
    columns = np.array([*results.values()]).T
    for title, values in zip(("load IAE ratio", "Ms"), columns, strict=True):
        median, most, worst = np.percentile(values, [50, 90, 100])
        plant = list(results)[int(np.argmax(values))]
        print(f"{title}: median {median:.2f}, nine in ten {most:.2f}, worst {worst:.2f} ({plant})")
    within = sum(ratio <= 1.25 for ratio, _ in results.values())
    print(f"within a quarter of the best: {within} of {len(results)}")


if __name__ == "__main__":
    main()
