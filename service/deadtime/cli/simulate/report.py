"""A simulation's summary as a table."""

from typing import Any

from deadtime.cli import wording
from deadtime.cli.wording import Json, quantity, say

_INDEX_NAMES = {
    "iae": "IAE",
    "ise": "ISE",
    "itae": "ITAE",
    "itse": "ITSE",
    "total_variation": "MV total variation",
    "rise_time": "rise time, s",
    "overshoot_pct": "overshoot, %",
    "peak_error": "peak error",
    "settling_time": "settling time, s",
    "final_error": "final error",
}


def show(found: Json) -> None:
    scenario, results = found["scenario"], found["results"]
    say(f"{found['loop']}: {_scenario_text(scenario)}")
    say(f"process: {wording.settings({k: _listed(v) for k, v in scenario['plant'].items()})}")
    say()
    rows = [["", *(result["label"] for result in results)]]
    for part, title in (("setpoint", "set-point step"), ("load", "load")):
        if results[0][part]:
            rows.append([title, *("" for _ in results)])
            rows += [
                [f"  {_INDEX_NAMES[key]}", *(_index(key, result[part]) for result in results)]
                for key in results[0][part]
            ]
    rows.append(["margins on this process", *("" for _ in results)])
    columns = [_margins(result, scenario) for result in results]
    rows += [[f"  {name}", *(column[name] for column in columns)] for name in columns[0]]
    wording.table(rows)
    say()
    for result in results:
        say(f"{result['label']}: {wording.settings(result['controller'])}")
        wording.table(wording.schedule_rows(result.get("schedule")))
        for warning in result["warnings"]:
            say(f"  warning: {warning}")


def _listed(value: Any) -> Any:
    return list(value) if isinstance(value, tuple) else value


def _scenario_text(scenario: Json) -> str:
    parts = [f"set point {scenario['pv']:g} to {scenario['pv'] + scenario['step']:g} at 0 s"]
    if load := scenario["load"]:
        size = f"{load['size']:g}" + (" per s" if load["kind"] == "ramp" else "")
        period = f", period {load['period']:g} s," if load["period"] else ""
        parts.append(
            f"{load['kind']} load of {size}{period} at the {load['where']} from {load['time']:g} s"
        )
    if scenario["noise"]:
        parts.append(f"noise {scenario['noise']:g}")
    return "; ".join([*parts, f"until {scenario['duration']:g} s"])


def _index(key: str, values: Json) -> str:
    return f"{values[key]:.1f}" if key == "overshoot_pct" and values[key] else quantity(values[key])


def _margins(result: Json, scenario: Json) -> dict[str, str]:
    margins, test = result["margins"], result["small_gain"]
    low, high = margins["gain_factors"]
    figures = {
        "Ms": margins["ms"],
        "Mt": margins["mt"],
        "gain margin, lower": low,
        "gain margin, upper": high,
        "delay margin, longer, s": margins["delay_rise"],
        "delay margin, shorter, s": margins["delay_fall"],
    }
    cells = {"stable": "yes" if margins["stable"] else "NO"}
    for name, value in figures.items():
        cells[name] = "-" if not margins["stable"] else "any" if value is None else quantity(value)
    if scenario["uncertainty"]:
        verdict = "proven stable" if test and test["passed"] else "not proven"
        cells["small-gain test"] = f"{test['peak']:.3g}, {verdict}" if test else "-"
    return cells
