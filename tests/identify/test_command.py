"""`deadtime identify` from file to model, on plants whose truth is known."""

import json
import subprocess
import sys
import tomllib
from datetime import datetime, timedelta

import numpy as np
import pytest
from typer.testing import CliRunner

from deadtime.cli.main import app
from deadtime.control.model import Model
from deadtime.errors import UserError
from plant_emulator.process import Plant

COLUMNS = ("--mv", "mv", "--pv", "pv")


def step_test(plant, count):
    for k in range(count):
        mv = 40 if count // 10 <= k < count // 2 else 30
        yield k * plant.scan, mv, plant.pv
        plant.step(mv)


def heater(scan=0.5, **faults):
    return Plant([2], [20, 1], 7, scan, pv=60, mv=30, noise=0.05, **faults)


def assert_is_the_heater(model):
    assert not model["integrating"]
    assert model["gain"] == pytest.approx(2, rel=0.03)
    assert max(model["time_constants"]) == pytest.approx(20, rel=0.1)
    assert model["dead_time"] + sum(model["time_constants"]) == pytest.approx(27, rel=0.03)


def save(path, rows, header="t,mv,pv"):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]), "utf-8")
    return str(path)


def identify(*arguments):
    return CliRunner().invoke(app, ["identify", *arguments], catch_exceptions=False)


def test_the_output_is_config_and_the_plot_keeps_names_as_text(tmp_path):
    name = r"$\bad$ 温度"
    file = save(tmp_path / "log.csv", step_test(heater(), 600), f"t,mv,{name}")
    plot = tmp_path / "fit.svg"
    result = identify(file, "--mv", "mv", "--pv", name, "--period", "0.5", "--plot", str(plot))
    model = Model(**tomllib.loads(result.stdout)["loops"]["NAME"]["model"])
    assert_is_the_heater(model.as_table())
    assert name in plot.read_text("utf-8")


def test_a_historian_export(tmp_path):
    """Uneven stamps, newest first, bad cells, decimal commas, a title and a code page."""
    rng = np.random.default_rng(3)
    rows, last_mv = [], None
    for time, mv, pv in step_test(heater(0.1), 4000):
        if mv != last_mv or rng.random() < 0.1:
            stamp = datetime(2024, 1, 31, 23, 58) + timedelta(seconds=time)
            reading = "Bad" if rng.random() < 0.03 else f"{pv:.2f}".replace(".", ",")
            rows.append(f"{stamp:%d.%m.%Y %H:%M:%S,%f};{mv};{reading}")
        last_mv = mv
    file = tmp_path / "export.csv"
    file.write_text("\r\n".join(["Ofen 3", "Zeit;mv;°C", *rows[::-1], "Ende"]), "cp1252")
    result = identify(str(file), "--mv", "mv", "--pv", "°C", "--time", "zeit", "--json")
    answer = json.loads(result.stdout)
    assert_is_the_heater(answer["model"])
    assert answer["data"]["rows"] == len(rows)
    assert "'Bad' is not a number" in answer["warnings"][0]
    assert answer["warnings"][0] in result.stderr


def test_a_historian_that_stores_only_changes_keeps_the_dead_time(tmp_path):
    stored = []
    for time, mv, pv in step_test(heater(0.1), 4000):
        if not stored or mv != stored[-1][1] or abs(pv - stored[-1][2]) > 0.8:
            stored.append((time, mv, pv))
    result = identify(save(tmp_path / "log.csv", stored), *COLUMNS, "--time", "t", "--json")
    model = json.loads(result.stdout)["model"]
    assert len(stored) < 60
    assert_is_the_heater(model)
    assert model["dead_time"] == pytest.approx(7, abs=0.5)


@pytest.mark.parametrize(
    "rows",
    [step_test(heater(dead=True), 400), ((t, 30, pv) for t, _, pv in step_test(heater(), 400))],
    ids=["dead plant", "steady MV"],
)
def test_data_that_supports_no_model_is_refused_but_plotted(tmp_path, rows):
    file, plot = save(tmp_path / "log.csv", rows), tmp_path / "data.png"
    with pytest.raises(UserError, match=r"log\.csv: the data supports no model: .+; .+"):
        identify(file, *COLUMNS, "--time", "t", "--plot", str(plot))
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ((), "either --time"),
        (("--time", "t", "--period", "1"), "either --time"),
        (("--period", "0"), "--period"),
        (("--period", "nan"), "--period"),
        (("--period", "1", "--time-unit", "min"), "--period is in seconds"),
        (("--period", "1", "--plot", "fit.csv"), r"\.png"),
        (("--period", "1"), "none.csv: No such file"),
    ],
)
def test_mistaken_options(tmp_path, options, cause):
    with pytest.raises(UserError, match=cause):
        identify(str(tmp_path / "none.csv"), *COLUMNS, *options)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_a_million_rows_fit_in_a_gigabyte(tmp_path):
    start = datetime(2024, 1, 31, 23, 58)
    file = tmp_path / "long.csv"
    with file.open("w") as out:
        out.write("t;mv;pv;quality\n")
        for time, mv, pv in step_test(heater(0.001), 1_000_000):
            row = f"{mv:.2f};{pv:.4f};Good\n".replace(".", ",")
            out.write(f"{start + timedelta(seconds=time):%d.%m.%Y %H:%M:%S.%f};{row}")
    script = (
        "import sys, time; from deadtime.cli.main import app; app(standalone_mode=False)\n"
        "peak = open('/proc/self/status').read().split('VmHWM:')[1].split()[0]\n"
        "print(time.process_time(), peak, file=sys.stderr)"
    )
    command = [sys.executable, "-c", script, "identify", file, *COLUMNS, "--time", "t", "--json"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    seconds, kibibytes = map(float, run.stderr.split()[-2:])
    print(f"{seconds:.1f} s of CPU, {kibibytes * 1024 / 1e6:.0f} MB")
    assert_is_the_heater(json.loads(run.stdout)["model"])
    assert kibibytes * 1024 < 1e9
