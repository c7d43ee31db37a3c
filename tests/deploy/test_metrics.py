"""The metrics page of a real daemon on the emulator, read with prometheus-client's own parser."""

import asyncio
import json
import math
import re
from types import SimpleNamespace

import pytest
from prometheus_client.parser import text_string_to_metric_families

from deadtime.config.load import load_config
from deadtime.daemon.service import Daemon
from deadtime.daemon.stats import DeviceStats
from deadtime.loop.alarm_table import Alarm
from deadtime.loop.commands import (
    AbortTest,
    SelectMode,
    SetSetpoint,
    StartTest,
)
from deadtime.loop.core import LoopCore
from deadtime.loop.settings import LoopSettings
from deadtime.loop.signals import Signals
from deadtime.loop.status import snapshot_of
from deadtime.tuning.design import design
from deadtime.tuning.result import Margins
from deadtime.tuning.settings import PidSettings
from deadtime.web import metrics
from deadtime.web.metrics import Metrics
from plant_emulator.emulator import Emulator
from tests.deploy.tools import DEPLOY, run

ODD = 'a "b" \\n {c="d"} 1 °Ç'
TUNED = """
model = { gain = 2, time_constants = [3, 0.5], dead_time = 1.25 }
controller = { structure = "smith" }
"""


def loop_table(name, register, more=""):
    return (
        f'[loops.{json.dumps(name)}]\ndevice = "plc"\nscan = 0.02\nunit = "m\\n\\"3\\""\n'
        f'pv = "holding:{register}"\nmv = "holding:{register + 2}"\npv_range = [-50, 150]\n{more}\n'
    )


class Page:
    def __init__(self, data):
        self.text = data.decode()
        families = text_string_to_metric_families(self.text)
        self.samples = [sample for family in families for sample in family.samples]

    def all(self, name, **labels):
        name = f"deadtime_{name}"
        return [s for s in self.samples if s.name == name and labels.items() <= s.labels.items()]

    def __call__(self, name, **labels):
        [sample] = self.all(name, **labels)
        return sample.value


async def page_of(daemon):
    return Page(await Metrics(daemon).render())


def stand_in(**daemon):
    """With a shelved alarm, since only then has that metric a series."""
    shelved = {"code": "no_link", "source": ODD, "active": True, "shelved_until": 1.0}
    return SimpleNamespace(service_alarms=SimpleNamespace(listed=lambda: [shelved]), **daemon)


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.01)


@pytest.fixture
async def plant():
    at_rest = {"num": [2], "den": [3, 1], "delay": 1, "pv": 20, "mv": 40}
    settings = {"modbus": {"listen": "127.0.0.1:0"}, "plants": {"A": at_rest, "B": at_rest}}
    async with Emulator(settings) as emulator:
        yield emulator


@pytest.fixture
async def daemon(plant, tmp_path):
    path = tmp_path / "deadtime.toml"
    device = f'[devices.plc]\nurl = "{plant.url("modbus")}"\ntimeout = 10\n'
    path.write_text(device + loop_table("A", 100, TUNED) + loop_table(ODD, 200), "utf-8")
    daemon = Daemon(load_config(path))
    await daemon.start()
    await until(lambda: daemon.ready)
    yield daemon
    await daemon.stop()


@pytest.fixture
def unscanned():
    """All that Metrics reads of a daemon, as it is before the first scan."""
    core = LoopCore(Signals(LoopSettings(scan=1, pv_range=(0, 1))), None)
    loop = SimpleNamespace(core=core, snapshot=lambda: snapshot_of(core), device="plc")
    return stand_in(loops={"A": loop}, devices={"plc": DeviceStats()}, alarms={})


async def test_it_shows_the_plant_the_model_and_the_margins(daemon):
    page, margins = await page_of(daemon), daemon.loops["A"].status()["margins"]
    expected = {
        "pv": 20,
        "setpoint": 20,
        "mv": 40,
        "prediction": 20,
        "disturbance": 0,
        "mode": 0,
        "pv_span": 200,
        "mv_span": 100,
        "model_gain": 2,
        "model_lag_seconds": 3.5,
        "model_dead_time_seconds": 1.25,
        "max_sensitivity": margins["ms"],
        "gain_margin": margins["gain_factors"][1],
    }
    assert {name: page(name, loop="A") for name in expected} == pytest.approx(expected, abs=1e-6)
    assert 0 < page("delay_margin_seconds", loop="A") <= (margins["delay_rise"] or math.inf)
    assert math.isnan(page("model_gain", loop=ODD))
    assert math.isnan(page("max_sensitivity", loop=ODD))
    assert page("device_up", device="plc") == 1


async def test_it_passes_promtool_and_odd_names_stay_text(daemon):
    page = await page_of(daemon)
    assert await asyncio.to_thread(run, "promtool", "check", "metrics", input=page.text) == ""
    [info] = page.all("loop_info", loop=ODD)
    expected = {"device": "plc", "unit": 'm\n"3"', "mv_unit": "%", "structure": "robust"}
    assert info.labels == {"loop": ODD, **expected}


async def test_health_and_outcomes_are_counted(daemon):
    await daemon.submit(ODD, StartTest(amplitude=5, max_deviation=30), "test")
    await daemon.submit(ODD, AbortTest(), "test")
    await daemon.submit("A", SelectMode("auto"), "test")
    await daemon.submit("A", SetSetpoint(150), "test")
    await until(lambda: daemon.loops["A"].snapshot().performance.seconds_at_limit > 0)
    page = await page_of(daemon)
    assert page("mode", loop="A") == 1
    assert page("mv_travel_total", loop="A") >= 60
    assert 0 < page("limit_seconds_total", loop="A") <= page("auto_seconds_total", loop="A")
    assert (
        0 < page("integrated_error_total", loop="A") <= 130.1 * page("auto_seconds_total", loop="A")
    )
    assert page("autotunes_total", loop=ODD, outcome="aborted") == 1
    assert page("autotunes_total", loop=ODD, outcome="failed") == 0


async def test_a_bad_pv_is_no_number_whether_the_sensor_or_the_link_fails(daemon, plant):
    plant["A"]["lost"] = True
    await until(lambda: daemon.loops["A"].snapshot().mode == "hold")
    page = await page_of(daemon)
    assert 'deadtime_pv{loop="A"} NaN\n' in page.text
    assert math.isnan(page("prediction", loop="A"))
    assert page("alarm", loop="A", alarm="bad_pv") == 1
    assert (page("pv", loop=ODD), page("alarm", loop=ODD, alarm="bad_pv")) == (20, 0)

    await plant.stop_servers()
    await until(lambda: Alarm.NO_LINK in daemon.loops[ODD].core.alarms.active)
    page = await page_of(daemon)
    assert math.isnan(page("pv", loop=ODD))
    assert (page("mode", loop=ODD), page("alarm", loop=ODD, alarm="no_link")) == (4, 1)
    assert page("device_up", device="plc") == 0
    assert page("link_errors_total", device="plc") >= 1


async def test_a_removed_loop_vanishes(daemon):
    scraped = Metrics(daemon)
    assert Page(await scraped.render()).all("pv", loop=ODD)
    path = daemon.config.path
    path.write_text(path.read_text("utf-8").replace(loop_table(ODD, 200), ""), "utf-8")
    await daemon.reload()
    samples = Page(await scraped.render()).samples
    assert {sample.labels.get("loop") for sample in samples} == {None, "A"}


async def test_dashboards_and_rules_name_metrics_that_exist_from_the_start(unscanned):
    def named_in(*paths):
        return set(re.findall(r"\bdeadtime_\w+", "".join(p.read_text("utf-8") for p in paths)))

    page = await page_of(unscanned)
    used = named_in(*DEPLOY.glob("grafana/dashboards/*"), DEPLOY / "prometheus/alerts.yml")
    only_when_set = {"deadtime_alarm_shelved", "deadtime_alarm_limit"}
    assert used - only_when_set <= {sample.name for sample in page.samples}
    assert only_when_set <= set(re.findall(r"# TYPE (\w+)", page.text))


async def test_alert_rules_name_only_alarms_that_there_are(unscanned):
    rules = (DEPLOY / "prometheus/alerts.yml").read_text()
    named = {
        code for codes in re.findall(r'alarm[=!~]+"(.*?)"', rules) for code in codes.split("|")
    }
    of_the_service = {s.labels["alarm"] for s in (await page_of(unscanned)).all("service_alarm")}
    assert named
    assert named <= of_the_service | set(Alarm)


async def test_histograms_are_cumulative():
    device = DeviceStats()
    for seconds in (0.001, 0.003, 0.004, 99):
        device.duration.add(seconds)
    page = await page_of(stand_in(loops={}, devices={ODD: device}, alarms={"storage": ""}))
    buckets = {
        s.labels["le"]: s.value for s in page.all("scan_duration_seconds_bucket", device=ODD)
    }
    assert [buckets[le] for le in ("0.0005", "0.001", "0.005", "5.0", "+Inf")] == [0, 1, 3, 3, 4]
    assert page("scan_duration_seconds_count") == 4
    assert page("scan_duration_seconds_sum") == pytest.approx(99.008)
    assert (page("service_alarm", alarm="storage"), page("service_alarm", alarm="rival")) == (1, 0)


async def test_a_large_page_is_made_in_slices_once_for_all_scrapes(unscanned, monkeypatch):
    loops = dict.fromkeys(map(str, range(250)), unscanned.loops["A"])
    devices = dict.fromkeys("abcde", unscanned.devices["plc"])
    scraped = Metrics(stand_in(loops=loops, devices=devices, alarms={}))
    slices, turns = [], []

    def noted(some, lines=metrics.loop_lines):
        assert len(turns) == len(slices), "the event loop had no turn since the last slice"
        slices.append(len(some))
        asyncio.get_running_loop().call_soon(turns.append, None)
        loops.clear()  # as a reload would
        return lines(some)

    monkeypatch.setattr(metrics, "loop_lines", noted)
    first, *others = await asyncio.gather(*(scraped.render() for _ in range(5)))
    assert all(other is first for other in others)
    assert (sum(slices), max(slices)) == (250, metrics.LOOPS_PER_SLICE)
    page = Page(first)
    assert (len(page.all("pv")), len(page.all("device_up"))) == (250, 5)
    assert await asyncio.to_thread(run, "promtool", "check", "metrics", input=page.text) == ""
    assert not Page(await scraped.render()).all("pv")


async def test_a_scrape_that_gives_up_does_not_fail_the_next(unscanned):
    scraped = Metrics(unscanned)
    impatient, patient = (asyncio.create_task(scraped.render()) for _ in range(2))
    await asyncio.sleep(0)
    impatient.cancel()
    assert Page(await patient)("mode", loop="A") == 4


async def test_a_margin_without_a_limit_is_infinite(unscanned):
    core = unscanned.loops["A"].core
    margins = Margins(
        stable=True, ms=1, mt=1, gain_factors=(0, None), delay_rise=None, delay_fall=2.5
    )
    tuning = design(None, PidSettings(structure="pid", kp=1), core.settings.scan)
    core.install(tuning.model_copy(update={"margins": margins}), "controller")
    page = await page_of(unscanned)
    assert 'deadtime_gain_margin{loop="A"} +Inf\n' in page.text
    assert page("delay_margin_seconds") == 2.5
    assert page("loop_info", structure="pid") == 1
