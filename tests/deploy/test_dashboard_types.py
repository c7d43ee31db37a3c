"""The dashboards against Grafana's schema. Their queries run in test_prometheus.py."""

import json
import re
from pathlib import Path

import yaml

from tests.deploy.tools import DEPLOY, attempt
from tests.support import require

HERE = Path(__file__).parent
DASHBOARDS = {path.stem: path.read_text("utf-8") for path in DEPLOY.glob("grafana/dashboards/*")}


def test_dashboards_have_grafanas_types_and_mistakes_do_not(tmp_path):
    compiler = HERE / "node_modules/typescript/bin/tsc"
    require(compiler.exists(), "@grafana/schema", "npm install --no-package-lock in tests/deploy")
    mistakes = {
        "wrong_option": DASHBOARDS["fleet"].replace('"graphMode"', '"graphMood"', 1),
        "wrong_member": DASHBOARDS["loop"].replace('"stepAfter"', '"stepLater"', 1),
        "wrong_type": DASHBOARDS["loop"].replace('"w": 24', '"w": "24"', 1),
    }
    for name, text in (DASHBOARDS | mistakes).items():
        (tmp_path / f"{name}.ts").write_text(
            f"import type {{ DashboardFile }} from {json.dumps(str(HERE / 'dashboard'))};\n"
            f"export const dashboard: DashboardFile = {text};",
            "utf-8",
        )
    flags = "--noEmit --strict --skipLibCheck --lib es2020 --module preserve --pretty false"
    output = attempt("node", compiler, *flags.split(), *tmp_path.iterdir(), cwd=tmp_path).stdout
    assert set(re.findall(r"(\w+)\.ts\(\d+,\d+\): error", output)) == set(mistakes), output


def test_the_schema_is_that_of_the_grafana_that_is_deployed():
    schema = json.loads((HERE / "package.json").read_text())["devDependencies"]["@grafana/schema"]
    compose = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
    assert compose["services"]["grafana"]["image"] == f"grafana/grafana:{schema}"


def test_panels_do_not_overlap_and_links_lead_to_a_dashboard():
    dashboards = [json.loads(text) for text in DASHBOARDS.values()]
    for dashboard in dashboards:
        cells = [
            (x, y)
            for at in (panel["gridPos"] for panel in dashboard["panels"])
            for x in range(at["x"], at["x"] + at["w"])
            for y in range(at["y"], at["y"] + at["h"])
        ]
        assert len(cells) == len(set(cells))
        assert len({panel["id"] for panel in dashboard["panels"]}) == len(dashboard["panels"])
    linked = set(re.findall(r"/d/([\w-]+)", "".join(DASHBOARDS.values())))
    assert linked
    assert linked <= {dashboard["uid"] for dashboard in dashboards}
