"""What ties one loop of a config to another: cascades, and feed-forward from each other's MV."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from deadtime.config.tables import LoopConfig
from deadtime.schema import child, nearest

_OF_A_VALVE = ("mv", "applied_mv", "permit")


def with_inherited_limits(
    table: dict[str, Any], tables: Mapping[str, dict[str, Any]]
) -> dict[str, Any]:
    """An outer loop's MV has the range and the unit of the inner set point, unless it names any."""
    name = table.get("output_to")
    inner = tables.get(name) if isinstance(name, str) else None
    if inner is None:
        return table
    limits = inner.get("setpoint_range", inner.get("pv_range"))
    inherited = {"mv_range": limits, "mv_unit": inner.get("unit", "")}
    return {key: value for key, value in inherited.items() if value is not None} | table


def cascade_problems(
    tables: Mapping[str, dict[str, Any]], loops: Mapping[str, LoopConfig]
) -> Iterator[str]:
    drivers: dict[str, str] = {}
    for name, table in tables.items():
        if "output_to" not in table:
            continue
        place, inner = f"{child('loops', name)}.output_to", table["output_to"]
        for key in (key for key in _OF_A_VALVE if key in table):
            yield f"{child('loops', name)}.{key}: a loop with output_to has no valve; remove one"
        if not isinstance(inner, str) or inner not in tables:
            yield f"{place}: no loop is named {inner!r:.60}; {nearest(inner, tables)}"
        elif cycle := _cycle_from(name, tables):
            yield f"{place}: the loops drive each other ({cycle}); give the innermost an mv tag"
        elif drivers.setdefault(inner, name) != name:
            yield f"{place}: {drivers[inner]!r} drives {inner!r} already; keep one of the two"
        elif "setpoint" in tables[inner]:
            yield f"{place}: {inner!r} takes its set point from a tag; remove that tag"
        elif name in loops and inner in loops:
            own, (low, high) = loops[name].settings.mv_range, loops[inner].settings.setpoint_limits
            if own[0] < low or own[1] > high:
                yield (
                    f"{child('loops', name)}.mv_range: reaches outside the set points of "
                    f"{inner!r}, {low:g} to {high:g}; narrow it, or leave it out"
                )


def coupled(loops: Mapping[str, LoopConfig]) -> dict[str, LoopConfig]:
    """Each loop of a cascade with what it needs of the other, so that a reload sees it change."""
    joined = dict(loops)
    for name, loop in loops.items():
        if inner := loop.output_to:
            joined[name] = replace(joined[name], inner_range=loops[inner].settings.pv_range)
            joined[inner] = replace(joined[inner], driven_by=name)
    return joined


def feed_forward_warnings(loops: Mapping[str, LoopConfig]) -> Iterator[str]:
    owners = {
        (loop.device, loop.tags[role].cells()): name
        for name, loop in loops.items()
        for role in ("mv", "applied_mv")
        if role in loop.tags
    }
    fed_by = {
        name: owners.get((loop.device, loop.tags["disturbance"].cells()))
        for name, loop in loops.items()
        if "disturbance" in loop.tags and loop.settings.disturbance_model
    }
    for name in fed_by:
        if cycle := _cycle(name, fed_by):
            yield (
                f"{child('loops', name)}.disturbance: these loops feed forward each other's MV "
                f"({cycle}), and their joint stability is not checked; a small model error can "
                "make them unstable, so try the feed-forward on one loop first"
            )


def _cycle_from(name: str, tables: Mapping[str, dict[str, Any]]) -> str | None:
    targets = {key: table["output_to"] for key, table in tables.items() if "output_to" in table}
    return _cycle(name, {key: to for key, to in targets.items() if isinstance(to, str)})


def _cycle(start: str, following: Mapping[str, str | None]) -> str | None:
    """The names on the way from `start` back to it, if there is such a way."""
    way = {start: None}
    name = following.get(start)
    while name is not None and name not in way:
        way[name] = None
        name = following.get(name)
    return " to ".join([*way, start]) if name == start else None
