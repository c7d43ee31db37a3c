"""The sources' examples against answers simulated independently, in continuous time."""

import json
import math

import numpy as np
import pytest

from deadtime import ConfigError, Loop
from deadtime.control.model import Transfer
from deadtime.tuning.design import margins_on
from plant_emulator.process import Plant
from tests.methods.rig import Rig, tuned
from tests.support import ROOT

SCENARIOS = json.loads((ROOT / "tests/data/reference_scenarios.json").read_text())
STABLE = [s for s in SCENARIOS if s["expect"]["stable"]]
BY_ID = {s["id"]: s for s in SCENARIOS}


def case(scenario):
    long = scenario["duration"] / scenario["loop"]["scan"] > 35_000
    return pytest.param(scenario, id=scenario["id"], marks=[pytest.mark.slow] * long)


def rig_for(scenario):
    shape, load = scenario["plant"], scenario["load"]
    plant = Plant(shape["num"], shape["den"], shape["delay"], scenario["loop"]["scan"])
    period = math.tau / load["omega"] if "omega" in load else None
    plant.add_load(load["kind"], load["size"], load["where"], period=period, start=load["time"])
    rig = Rig(scenario["loop"], plant)
    rig.loop.set_setpoint(1.0)
    return rig


def margins_of(scenario):
    loop = scenario["loop"]
    tuning = tuned(loop.get("model"), loop["controller"], loop["scan"])
    return margins_on(tuning, Transfer(**scenario["plant"]))


@pytest.mark.parametrize("scenario", [case(s) for s in STABLE])
def test_response(scenario):
    expect, scan = scenario["expect"], scenario["loop"]["scan"]
    rig = rig_for(scenario)
    pv, _ = rig.run(scenario["duration"] + scan)
    split = round(scenario["load"]["time"] / scan)
    assert np.abs(1 - pv[:split]).sum() * scan == pytest.approx(expect["iae_setpoint"], rel=0.005)
    assert np.abs(1 - pv[split:]).sum() * scan == pytest.approx(expect["iae_load"], rel=0.005)
    overshoot = max(100 * (pv[:split].max() - 1), 0)
    assert overshoot == pytest.approx(expect["overshoot_pct"], abs=0.5)
    for time, value in expect["pv_at"]:
        assert pv[round(time / scan)] == pytest.approx(value, abs=0.005)
    assert rig["mode"] == "auto"


@pytest.mark.parametrize("scenario", STABLE, ids=lambda s: s["id"])
def test_margins(scenario):
    found = margins_of(scenario).model_dump()
    for key in ("stable", "ms", "gain_factors", "delay_rise", "delay_fall"):
        assert found[key] == pytest.approx(scenario["expect"][key], rel=0.015), key


@pytest.mark.parametrize("name", ["karan-dey-I-Ti0.1-pert", "karan-dey-II-Ti0.1-pert"])
def test_settings_that_only_the_plant_makes_unstable_load_with_a_warning(name):
    assert not margins_of(BY_ID[name]).stable
    (warning,) = Loop.from_dict(BY_ID[name]["loop"]).status()["warnings"]
    assert "fragile" in warning


def test_the_printed_sine_estimator_is_refused():
    with pytest.raises(ConfigError, match="unstable on its own model"):
        Loop.from_dict(BY_ID["draganovic-case6-printed-unscaled"]["loop"])
