"""The figures. Each function measures one group of them and yields lines of the table."""

import json
import statistics
import subprocess
import time
from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from benchmarks.scan.api import BenchmarkError
from benchmarks.scan.daemon import Daemon
from benchmarks.scan.servers import LAYOUTS, LOOPS, Setup

# What two runs of the same work may differ by.
_NOISE = 1.15


class Line(NamedTuple):
    figure: str
    measured: str
    target: str
    met: bool
    required: bool = True


@cache
def _steady(site, setup, seconds):
    with Daemon(site, setup) as daemon:
        daemon.to_auto()
        daemon.settle()
        return daemon.measure(seconds)


def _cost(site, setup, seconds):
    window = _steady(site, setup, seconds)
    return window.cpu / window.scans / setup.loops


def _rival(site, *arguments):
    process = site.spawn("benchmarks.scan.rivals", *arguments, stdout=subprocess.PIPE)
    printed, _ = process.communicate()
    if process.returncode:
        raise BenchmarkError(f"the {arguments[0]} ended with status {process.returncode}")
    return json.loads(printed)


@cache
def _rival_cost(site, rival, setup, seconds):
    url = site.fresh_url(setup)
    return _rival(site, rival, setup.layout, url, setup.loops, setup.scan, seconds)


def _required(layout):
    return Setup(layout, LOOPS[layout][0])


def cpu(site, options):
    for layout in options.layouts:
        setup = _required(layout)
        # A script that goes tag by tag has a node for each value.
        tag_by_tag = _required("nodes" if layout == "arrays" else layout)
        script = _rival_cost(site, "script", tag_by_tag, options.seconds)
        floor = _rival_cost(site, "floor", setup, options.seconds)
        daemon = _cost(site, setup, options.seconds)
        alone = _cost(site, replace(setup, background=False), options.seconds)
        yield Line(
            f"CPU per loop and scan, {setup.loops:,} loops, {LAYOUTS[layout]}",
            f"{script / daemon:.1f} times less: daemon {daemon * 1e6:.1f} µs "
            f"({alone * 1e6:.1f} with no background), script {script * 1e6:.0f} µs, "
            f"floor {floor * 1e6:.1f} µs (the libraries' own batched calls)",
            "8 times less than the script (aim: 20)",
            script >= 8 * daemon,
        )


def capacity(site, options):
    for layout in options.layouts:
        for loops, required in zip(LOOPS[layout], (True, False), strict=True):
            figure = f"{loops:,} loops at 100 ms, {LAYOUTS[layout]}"
            try:
                window = _steady(site, Setup(layout, loops), options.seconds)
            except BenchmarkError as error:
                yield Line(figure, f"not measured: {error}", "", False, required)
                continue
            yield Line(
                figure,
                f"{window.missed_share:.1%} of {window.scans + window.missed} scans missed, "
                f"{window.load:.0%} of the core ({window.beside})",
                "under 1 % missed" if required else "(aim: under 1 % missed)",
                window.missed_share < 0.01,
                required,
            )


def _percentiles(values):
    cuts = statistics.quantiles(values, n=100, method="inclusive")
    return 1e3 * cuts[49], 1e3 * cuts[98]


def lateness(site, options):
    timer_median, timer = _percentiles(_rival(site, "timer", 0.01, options.seconds))
    for layout in (layout for layout in options.layouts if layout != "arrays"):
        with Daemon(site, Setup(layout, loops=1, scan=0.01), "benchmarks.scan.probe") as daemon:
            daemon.to_auto()
            daemon.settle()
            window = daemon.measure(options.seconds)
            median, late = _percentiles(daemon.latenesses(window))
        yield Line(
            f"Lateness of one loop at 10 ms, 99th percentile, {LAYOUTS[layout]}",
            f"{late:.2f} ms, timer {timer:.2f} ms; medians {median:.2f} and {timer_median:.2f} ms; "
            f"{window.missed_share:.1%} missed ({window.beside})",
            "twice a bare asyncio timer's (aim: the same)",
            late <= 2 * timer,
        )


def memory(site, options):
    with Daemon(site, Setup()) as daemon:
        daemon.to_auto()
        daemon.settle()
        samples = [daemon.resident()]
        for _ in range(20):
            daemon.measure(options.minutes * 60 / 20)
            samples.append(daemon.resident())
    own = [own / 1e6 for own, _ in samples]
    peak = max(map(sum, samples)) / 1e6
    yield Line(
        f"Memory with 1,000 loops over {options.minutes:g} min",
        f"at most {peak:.0f} MB with its workers; the daemon at each quarter "
        f"{', '.join(f'{size:.1f}' for size in own[::5])} MB",
        "400 MB, and within 2 % after the first quarter (aim: 200 MB)",
        peak <= 400 and max(own[5:]) <= 1.02 * own[5],
    )


def start(site, options):
    for layout in (layout for layout in options.layouts if layout != "nodes"):
        with Daemon(site, Setup(layout, 1000, models=10)) as daemon:
            yield Line(
                f"First start, 1,000 loops that share ten models, {LAYOUTS[layout]}",
                f"{daemon.start_seconds:.1f} s",
                "30 s (aim: 5 s)",
                daemon.start_seconds <= 30,
            )
            daemon.to_auto()
            # A restart replays each loop's history, which takes 100 s to fill here.
            daemon.measure(4 * options.seconds)
            for crash in (False, True):
                seconds, designed = daemon.restart(crash=crash)
                yield Line(
                    f"Restart after {'kill -9' if crash else 'SIGTERM'}, until all control",
                    f"{seconds:.1f} s; {'a' if designed else 'no'} worker started for a design",
                    "10 s and no design (aim: 3 s)",
                    seconds <= 10 and not designed,
                )
                daemon.measure(3)


def dead_time(site, options):
    short, long = (
        _cost(
            site, Setup(loops=200, dead_time=0.1 * n, models=1, background=False), options.seconds
        )
        for n in (10, 100_000)
    )
    yield Line(
        "CPU per loop and scan with a dead time of 10 and of 100,000 scans, 200 loops",
        f"{short * 1e6:.1f} and {long * 1e6:.1f} µs",
        "no growth beyond 15 %",
        long <= _NOISE * short,
    )


def scaling(site, options):
    setups = [Setup(loops=loops, scan=0.5, background=False) for loops in (100, 1000, 10_000)]
    costs = [_cost(site, setup, options.seconds) for setup in setups]
    missed = sum(_steady(site, setup, options.seconds).missed for setup in setups)
    yield Line(
        "CPU per loop and scan with 100, 1,000 and 10,000 loops at 500 ms",
        ", ".join(f"{cost * 1e6:.1f}" for cost in costs) + f" µs; {missed} scans missed",
        "no growth beyond 15 %",
        all(more <= _NOISE * fewer for fewer, more in pairwise(costs)),
    )


def overload(site, options):
    setup = Setup(background=False)
    scan = round(_cost(site, setup, options.seconds) * setup.loops / 2, 4)
    with Daemon(site, replace(setup, scan=scan, models=1)) as daemon:
        daemon.to_auto()
        window = daemon.measure(options.seconds)
        controlling = daemon.controlling()
        alarmed = "overload" in daemon.api.get("service")["alarms"]
        waits = []
        for k in range(20):
            began = time.monotonic()
            daemon.api.put("L0", "setpoint", value=50 + k / 100)
            waits.append(time.monotonic() - began)
        stop_seconds = daemon.stop()
    yield Line(
        f"Overload: 1,000 loops at {scan * 1e3:.1f} ms, twice what the core can do",
        f"{window.missed_share:.0%} missed, {'alarm raised' if alarmed else 'no alarm'}; "
        f"{controlling:,} loops still control; commands take at most {max(waits) * 1e3:.0f} ms; "
        f"exit 0 after {stop_seconds:.1f} s",
        "skips, says so, answers and stops",
        window.missed > 0 and alarmed,
    )


ROWS = {
    row.__name__.replace("_", "-"): row
    for row in (cpu, capacity, lateness, start, dead_time, scaling, overload, memory)
}
