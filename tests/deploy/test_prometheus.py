"""A real Prometheus, with the shipped config and rules, on the running demo."""

import json
import math
import re
import shutil
import sys
import time

import httpx
import pytest
import yaml

from tests.deploy.tools import DEPLOY, answers, program, run, running, wait_for
from tests.support import free_port

pytestmark = pytest.mark.slow

DASHBOARDS = [json.loads(path.read_text("utf-8")) for path in DEPLOY.glob("grafana/dashboards/*")]


class Prometheus:
    def __init__(self, client, target):
        self._client = client
        self.target = target

    def get(self, route, **parameters):
        reply = self._client.get(f"/api/v1/{route}", params=parameters).json()
        assert reply["status"] == "success", (parameters, reply)
        return reply["data"]

    def now(self, expression):
        return [float(row["value"][1]) for row in self.get("query", query=expression)["result"]]

    def panel(self, target, variables):
        """The numbers that Grafana would get for one query."""
        expression = fill(target["expr"], variables)
        if target.get("instant"):
            return self.now(expression)
        end = time.time()
        rows = self.get("query_range", query=expression, start=end - 60, end=end, step=1)["result"]
        return [float(value) for row in rows for _, value in row["values"]]

    def choices(self, variable, variables):
        query = fill(variable["query"], variables)
        selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", query).groups()
        values = self.get(f"label/{label}/values", **{"match[]": selector})
        assert values, query
        return [*values, variable["allValue"]] if variable.get("includeAll") else values


def fill(text, variables):
    return re.sub(r"\$(\w+)", lambda match: variables[match[1]], text)


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    server = program("prometheus")
    folder = tmp_path_factory.mktemp("prometheus")
    target, listen = f"127.0.0.1:{free_port()}", f"127.0.0.1:{free_port()}"
    config = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
    config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    config["scrape_configs"][0]["static_configs"] = [{"targets": [target]}]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    shutil.copy(DEPLOY / "prometheus/alerts.yml", folder)
    flags = "--config.file=prometheus.yml", "--storage.tsdb.path=data", "--log.level=warn"
    with (
        running(sys.executable, "-m", "deadtime", "demo", "--listen", target, cwd=folder) as demo,
        running(server, *flags, f"--web.listen-address={listen}", cwd=folder) as process,
        httpx.Client(base_url=f"http://{listen}", trust_env=False) as client,
    ):
        wait_for(lambda: answers(f"http://{listen}/-/ready"), demo, process)
        prometheus = Prometheus(client, target)
        scraped_thrice = "count_over_time((deadtime_device_up == 1)[1m:1s]) >= 3"
        wait_for(lambda: len(prometheus.now(scraped_thrice)) == 2, demo, process)
        yield prometheus


def panel_results(prometheus):
    """For every query of every dashboard, with every choice of its variables."""
    for dashboard in DASHBOARDS:
        settings = [{"__range": "1h", "__rate_interval": "20s"}]
        for variable in dashboard["templating"]["list"]:
            if variable["type"] == "query":
                settings = [
                    chosen | {variable["name"]: value}
                    for chosen in settings
                    for value in prometheus.choices(variable, chosen)
                ]
        for variables in settings:
            for panel in dashboard["panels"]:
                for target in panel.get("targets", ()):
                    yield fill(target["expr"], variables), prometheus.panel(target, variables)


def test_every_dashboard_query_has_data_from_the_start(prometheus):
    results = dict(panel_results(prometheus))
    assert len(results) > 50
    assert [query for query, values in results.items() if not values] == []


def test_the_live_page_passes_promtool(prometheus):
    page = httpx.get(f"http://{prometheus.target}/metrics", trust_env=False).text
    assert "deadtime_pv{" in page
    assert run("promtool", "check", "metrics", input=page) == ""


def test_once_the_demo_has_tuned_every_query_has_numbers_and_no_alert_fires(prometheus):
    wait_for(lambda: len(prometheus.now("deadtime_auto_seconds_total > 2")) == 2, seconds=300)
    assert [q for q, values in panel_results(prometheus) if all(map(math.isnan, values))] == []
    rules = [rule for group in prometheus.get("rules")["groups"] for rule in group["rules"]]
    assert {rule["health"] for rule in rules} == {"ok"}
    assert [rule["name"] for rule in rules if rule["state"] == "firing"] == []
