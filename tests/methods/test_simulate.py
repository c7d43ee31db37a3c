"""`deadtime simulate` and the examples, as a user runs them."""

import json
import math
import re
import shlex

import pytest
from typer.testing import CliRunner

from deadtime.cli.main import app
from deadtime.errors import UserError
from tests.support import ROOT

EXAMPLES = [ROOT / f"examples/{n}.toml" for n in ("kaya", "mathworks", "karan-dey", "draganovic")]
CONFIG = """
[loops.heater]
scan = 0.05
unit = "$°C 温度$ [red]"
pv_range = [0, 200]
model = { gain = 2, time_constants = [8], dead_time = 4 }
controller = { structure = "smith" }

[loops.bare]
scan = 0.1
pv_range = [0, 200]
controller = { structure = "pid", kp = 0.5, ti = 8 }
"""


def deadtime(*words):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.fixture
def simulate(tmp_path):
    config = tmp_path / "loops.toml"
    config.write_text(CONFIG, encoding="utf-8")

    def run(options):
        output = deadtime("simulate", config, *shlex.split(options))
        return json.loads(output)["results"] if "--json" in options else output

    return run


def test_the_indices_of_a_first_order_response_behind_a_dead_time(simulate):
    # The PV is 3 (1 - exp(-(t - 4) / 4)) from 4 s on; the MV jumps to 3 and sinks to 1.5.
    (found,) = simulate("heater --step 3 --load-size -1 --duration 200 --json")
    assert found["setpoint"] == pytest.approx(
        {
            "iae": 3 * 8,
            "ise": 9 * 6,
            "itae": 3 * 40,
            "itse": 9 * 20,
            "total_variation": 4.5,
            "rise_time": 4 * math.log(9),
            "overshoot_pct": 0,
            "settling_time": 4 + 4 * math.log(50),
        },
        rel=0.015,
        abs=1e-6,
    )
    assert found["load"]["iae"] == pytest.approx(2 * 8, rel=0.01)
    assert found["margins"]["delay_rise"] == pytest.approx(2.346 * 4, rel=0.01)


@pytest.mark.parametrize(
    ("load", "key", "expected"),
    [
        ("--load-at output --load-size 3", "peak_error", 3),
        ("--load ramp --load-size 0.01", "final_error", -0.01 * 2 * 8),
        ("--load ramp --load-at output --load-size 0.01", "final_error", -0.01 * 8),
        # |1 - exp(-4 s) / (4 s + 1)| at a period of 100 s
        ("--load sine --load-at output --load-size 1 --load-period 100", "peak_error", 0.4837),
    ],
)
def test_loads(simulate, load, key, expected):
    (found,) = simulate(f"heater --step 0 {load} --load-time 1 --duration 150 --json")
    assert found["load"][key] == pytest.approx(expected, rel=0.02)
    assert found["setpoint"]["rise_time"] is None


def test_the_factors_give_the_same_plant_as_its_table(simulate):
    off = simulate("heater --gain-factor 1.25 --lag-factor 0.5 --dead-time-factor 1.5 --json"
                   " --step 1 --load none --duration 60")  # fmt: skip
    table = "--plant '{num = [2.5], den = [4, 1], delay = 6}'"
    assert off == simulate(f"heater {table} --step 1 --load none --duration 60 --json")
    assert off[0]["setpoint"]["overshoot_pct"] > 20


def test_noise_moves_the_mv_and_follows_the_seed(simulate):
    quiet, noisy, again, other = (
        simulate(f"heater --duration 40 --json {options}")[0]["load"]["total_variation"]
        for options in ("", "--noise 0.1", "--noise 0.1", "--noise 0.1 --seed 1")
    )
    assert other != noisy == again > 5 * quiet


def test_an_unstable_plant_is_reported(simulate, tmp_path):
    text = simulate(f"heater --gain-factor 4 --gain-uncertainty 0.1 --plot {tmp_path}/plot.svg")
    assert re.search(r"stable +NO", text)
    assert "unstable on this process" in text
    assert "delay margin, longer, s" in text


def test_structures_side_by_side_with_the_small_gain_test(simulate, tmp_path):
    picture = tmp_path / "plot.png"
    text = simulate(
        """heater --compare pid --compare robust --compare 'structure = "smith", alpha = 0.1'"""
        f" --gain-uncertainty 0.1 --dead-time-uncertainty 0.2 --duration 80 --plot {picture}"
    )
    assert re.search(r"smith +pid +robust +smith \(2\)", text)
    assert re.search(r"small-gain test( +0\.\d+, proven stable){3} +1\.\d+, not proven", text)
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_a_pid_without_a_model_runs_on_a_given_plant(simulate):
    (found,) = simulate("bare --plant 'num = [2], den = [8, 1], delay = 4' --json")
    assert found["margins"]["ms"] == pytest.approx(1.59, rel=0.01)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("heatr", "did you mean 'heater'"),
        ("bare", "no model.*--plant"),
        ("heater --compare smith-pd", "--compare smith-pd: .*use 'robust' or 'smith'"),
        ("heater --compare smit", "--compare: .*did you mean 'smith'"),
        ("heater --compare {structure=pid}", "--compare: .*not a TOML table"),
        ("heater --plant 'num=[1], den=[1, -1]'", "--plant: den is unstable"),
        ("heater --plant 'num=[1, 1], den=[1]'", "--plant: den must"),
        ("heater --plant 'num=[1], den=[1], dealy=3'", "did you mean 'delay'"),
        ("heater --plant 'num=[1], den=[1e-320, 1, 1]'", "below 1e-30"),
        ("heater --plant 'num=[1], den=[1e-20, 1, 1]'", "too far apart in size"),
        ("heater --noise nan", "--noise: "),
        ("heater --gain-factor 0", "--gain-factor: "),
        ("heater --dead-time-uncertainty 20", "--dead-time-uncertainty: "),
        ("heater --step 500", "--step: puts the set point at 600"),
        ("heater --duration 1e9", "more than 5,000,000 scans"),
        ("heater --duration 0.01", "under two scans"),
        ("heater --duration 10 --load-time 20", "--load-time: the run ends at 10 s"),
        ("heater --load-period 5", "only a sine"),
        ("heater --plot picture.txt", "use .png"),
        ("heater --duration 1 --plot /no/such/place.svg", "choose another place"),
    ],
)
def test_refusals(simulate, options, words):
    with pytest.raises(UserError, match=words):
        simulate(options)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_passes_the_check_and_its_commands_run(example, monkeypatch):
    monkeypatch.chdir(ROOT)
    deadtime("check", example, "--offline")
    heading = example.read_text(encoding="utf-8").replace("\\\n#", "")
    commands = re.findall(r"^# +deadtime (simulate .*)", heading, re.MULTILINE)
    assert len(commands) >= 2
    for command in commands:
        results = json.loads(deadtime(*shlex.split(command), "--json"))["results"]
        assert all(r["margins"]["stable"] != ("as-printed" in command) for r in results)
