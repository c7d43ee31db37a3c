"""Puts the API's answers into words and tables for a terminal."""

import json
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from itertools import zip_longest
from typing import Any

from rich.cells import cell_len

Json = Mapping[str, Any]

_NOTHING = "-"


def say(text: str = "") -> None:
    print(printable(text), flush=True)


def printable(text: str) -> str:
    """Names and units are users' text: none of it may steer the terminal."""
    safe = "".join(c if c.isprintable() or c in "\n\xa0" else ascii(c)[1:-1] for c in text)
    encoding = sys.stdout.encoding or "utf-8"
    return safe.encode(encoding, "backslashreplace").decode(encoding)


def table(rows: Sequence[Sequence[str]]) -> None:
    """Print columns. Nothing is cut or wrapped, so that a line can be searched and copied."""
    cells = [[printable(cell).replace("\n", " ") for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (c + " " * (width - cell_len(c)) for c, width in zip(row, widths, strict=True))
        print("  ".join(padded).rstrip())


def quantity(value: float | None, unit: str = "", span: Sequence[float] | None = None) -> str:
    """A reading to about a ten-thousandth of its span, or any other number to four figures."""
    if value is None:
        return _NOTHING
    if span is None:
        return f"{float(f'{value:.4g}'):g} {unit}".rstrip()
    decimals = max(0, 4 - math.ceil(math.log10(span[1] - span[0])))
    return f"{value:z.{decimals}f} {unit}".rstrip()


def in_pv_units(status: Json, key: str) -> str:
    if key == "pv" and status["pv"] is None:
        return "bad"
    return quantity(status[key], status["unit"], status["pv_range"])


def in_mv_units(status: Json, key: str) -> str:
    return quantity(status[key], status["mv_unit"], status["mv_range"])


def settings(value: Any) -> str:
    """A table as `key=value` words, in the spelling that `deadtime set --controller` takes."""
    if isinstance(value, Mapping):
        return " ".join(_words(value, "")) or _NOTHING
    if isinstance(value, list):
        return f"[{', '.join(map(settings, value))}]"
    if isinstance(value, float):
        return quantity(value)
    if value is None:
        return _NOTHING
    return value if isinstance(value, str) else json.dumps(value)


def _words(values: Json, prefix: str) -> Iterable[str]:
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from _words(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}={settings(value)}"


def change(old: Any, new: Any) -> str:
    """An audit entry's two values. Of two tables, only what differs."""
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        keys = [key for key in {**old, **new} if old.get(key) != new.get(key)]
        return ", ".join(f"{key} {change(old.get(key), new.get(key))}" for key in keys) or "none"
    return " -> ".join(f"{v:.7g}" if isinstance(v, float) else settings(v) for v in (old, new))


def model(values: Json | None) -> str:
    if not values:
        return "none"
    parts = [f"gain {quantity(values['gain'])}" + (" per s, integrating" * values["integrating"])]
    if lags := values["time_constants"]:
        label = "time constants" if len(lags) > 1 else "time constant"
        parts.append(f"{label} {' and '.join(quantity(lag, 's') for lag in lags)}")
    parts.append(f"dead time {quantity(values['dead_time'], 's')}")
    if values.get("damping"):
        parts.append(f"damping {quantity(values['damping'])}")
    if values.get("lead"):
        parts.append(f"lead {quantity(values['lead'], 's')}")
    return ", ".join(parts)


def margins(values: Json | None) -> str:
    if not values:
        return _NOTHING
    if values["ms"] is None:
        return "unstable"
    parts = [f"Ms {values['ms']:.2f}"]
    if (most := values["gain_factors"][1]) is not None:
        parts.append(f"gain margin {most:.2f}")
    ways = (("delay_rise", "longer"), ("delay_fall", "shorter"))
    delays = [f"{quantity(values[key], 's')} {way}" for key, way in ways if values[key] is not None]
    if delays:
        parts.append(f"delay margin {' or '.join(delays)}")
    return ", ".join(parts)


def tuning_rows(tuning: Json) -> list[tuple[str, str]]:
    return [
        ("model", model(tuning["model"])),
        ("controller", settings(tuning["controller"])),
        ("margins", margins(tuning["margins"])),
        *(("warning", warning) for warning in tuning["warnings"]),
    ]


def schedule_rows(schedule: Json | None) -> list[tuple[str, str]]:
    if not schedule:
        return []
    caution = ""
    if schedule["caution"]:
        caution = f", {schedule['caution']:.0%} cautious since no point is near"
    rows = [("schedule", f"by {schedule['by']}, now at {quantity(schedule['at'])}{caution}")]
    for point, gap in zip_longest(schedule["points"], schedule["between"]):
        notes = " (in use)" * (point["at"] == schedule["in_use"])
        notes += " (fallen back)" * point["fallen_back"]
        rows.append(
            (f"  at {quantity(point['at'])}", f"{model(point['model'])}; {point['source']}{notes}")
        )
        rows += [("  between", margins(gap["margins"]))] if gap else []
    return rows


def adaptation_rows(adaptation: Json | None) -> list[tuple[str, str]]:
    if not adaptation:
        return []
    rows = [("learning", f"{adaptation['mode']}, {adaptation['state']}")]
    if last := adaptation["last"]:
        rows.append(
            ("  last fit", f"{last['outcome']}: {last.get('reason') or model(last['model'])}")
        )
    if proposal := adaptation["proposal"]:
        found = proposal["evidence"]
        misfits = f"misfit {found['misfit']:.0%} against {found['present_misfit']:.0%}"
        rows.append(("  proposed", f"{model(proposal['model'])}; {misfits}"))
    return rows


def progress(values: Json) -> str:
    switches = f", switch {values['switches']}" if values.get("switches") else ""
    return f"{values['fraction']:.0%} after {values['elapsed']:.0f} s{switches}: {values['phase']}"


def local_time(unix_seconds: float) -> str:
    return f"{datetime.fromtimestamp(unix_seconds):%Y-%m-%d %H:%M:%S}"
