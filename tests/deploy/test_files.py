"""Each deployment file through its own linter, and the promises that no linter knows of."""

import re
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from deadtime.config.designs import design_all
from deadtime.config.load import load_config
from tests.deploy.tools import DEPLOY, dockerfile, pins, run
from tests.support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
MANIFESTS = sorted(DEPLOY.glob("kubernetes/*.yaml"))
KUBERNETES = {
    resource["kind"]: resource
    for path in MANIFESTS
    for resource in yaml.safe_load_all(path.read_text("utf-8"))
}


def test_dockerfile():
    run("hadolint", ROOT / "Dockerfile")
    last = dict(dockerfile())
    pod = KUBERNETES["StatefulSet"]["spec"]["template"]["spec"]["securityContext"]
    assert last["USER"] == f"{pod['runAsUser']}:{pod['runAsGroup']}" != "0:0"
    assert re.fullmatch(r"PYTHON=python:\d+\.\d+\.\d+-[\w-]+", last["ARG"])


def test_every_direct_dependency_has_a_pin_that_it_allows():
    project, pinned = PROJECT["project"], pins()
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    for group in [*groups, PROJECT["build-system"]["requires"]]:
        for needed in map(Requirement, group):
            name = canonicalize_name(needed.name)
            assert name in pinned, f"add {name} to constraints.txt"
            assert pinned[name] in needed.specifier


def test_compose_file():
    run("check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml")
    for service in COMPOSE.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        mounts = [volume.split(":")[0] for volume in service["volumes"]]
        assert all((DEPLOY / mount).is_dir() for mount in mounts if mount.startswith("."))


def test_compose_services_name_each_other_rightly():
    def first(path, key):
        return yaml.safe_load((DEPLOY / path).read_text())[key][0]

    def address(name):
        return f"{name}:{COMPOSE[name]['ports'][0].rpartition(':')[2]}"

    scrape = first("prometheus/prometheus.yml", "scrape_configs")
    assert scrape["static_configs"] == [{"targets": [address("deadtime")]}]
    source = first("grafana/provisioning/datasources/prometheus.yaml", "datasources")
    assert source["url"] == f"http://{address('prometheus')}"
    provider = first("grafana/provisioning/dashboards/deadtime.yaml", "providers")
    mount = f"./grafana/dashboards:{provider['options']['path']}:ro"
    assert mount in COMPOSE["grafana"]["volumes"]


def test_kubernetes_manifests():
    output = run("kubernetes-validate", "--strict", *MANIFESTS)
    assert output.count(" passed for resource ") == len(KUBERNETES), output
    group = KUBERNETES["StatefulSet"]["spec"]
    assert group["replicas"] == 1
    image = group["template"]["spec"]["containers"][0]["image"]
    assert image.endswith(f":{PROJECT['project']['version']}")


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(KUBERNETES["ConfigMap"]["data"]["deadtime.toml"], id="kubernetes"),
        pytest.param((DEPLOY / "compose/deadtime.toml").read_text("utf-8"), id="compose"),
    ],
)
def test_shipped_config_loads_and_fits_the_image(text, tmp_path):
    path = tmp_path / "deadtime.toml"
    path.write_text(text, "utf-8")
    config = load_config(path)
    design_all(config)
    image = dict(dockerfile())
    assert not config.warnings
    assert config.service.port == int(image["EXPOSE"])
    assert config.service.state_dir == Path(image["VOLUME"])


def test_systemd_unit(tmp_path):
    unit = tmp_path / "deadtime.service"
    text = (DEPLOY / "systemd" / unit.name).read_text()
    unit.write_text(text.replace("/opt/deadtime/bin", str(Path(sys.executable).parent)))
    # An unknown key is only a message, with exit status 0.
    assert unit.name not in run("systemd-analyze", "verify", unit)
    run("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)


def test_prometheus_config_and_rules():
    for name in ("prometheus.yml", "local.yml"):
        run("promtool", "check", "config", "--lint-fatal", DEPLOY / "prometheus" / name)
    run("promtool", "test", "rules", DEPLOY / "prometheus/alerts.test.yml")


def test_every_alert_says_what_to_do_and_is_seen_to_fire():
    groups = yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"]
    rules = [rule for group in groups for rule in group["rules"]]
    tests = yaml.safe_load((DEPLOY / "prometheus/alerts.test.yml").read_text())["tests"]
    fired = {c["alertname"] for test in tests for c in test["alert_rule_test"] if c["exp_alerts"]}
    assert fired == {rule["alert"] for rule in rules}
    assert all(rule["annotations"]["action"] for rule in rules)
