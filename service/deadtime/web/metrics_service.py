"""The metrics of the daemon and of its devices."""

import importlib.metadata
from collections.abc import Iterator, Sequence
from itertools import accumulate

from prometheus_client.metrics_core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    InfoMetricFamily,
    Metric,
)

from deadtime.daemon.alarms import OF_THE_SERVICE
from deadtime.daemon.service import Daemon
from deadtime.daemon.stats import DeviceStats, Histogram

VERSION = importlib.metadata.version("deadtime")


def service_families(daemon: Daemon) -> Iterator[Metric]:
    yield InfoMetricFamily("deadtime_build", "The daemon's version.", {"version": VERSION})
    alarms = GaugeMetricFamily(
        "deadtime_service_alarm", "1 while the daemon itself has this alarm.", labels=["alarm"]
    )
    active = daemon.alarms
    for code in OF_THE_SERVICE:
        alarms.add_metric([code.value], code in active)
    yield alarms
    shelved = GaugeMetricFamily(
        "deadtime_service_alarm_shelved",
        "1 while an operator has shelved this alarm of the daemon or of a device.",
        labels=["alarm", "device"],
    )
    rows = daemon.service_alarms.listed()
    # `deadtime_service_alarm` has one series for all sources, and a shelved one silences its alert.
    calling = {row["code"] for row in rows if row["active"] and row["shelved_until"] is None}
    for row in rows:
        is_partly_shelved = row["code"] in calling and row["code"] in OF_THE_SERVICE
        if row["shelved_until"] is not None and not is_partly_shelved:
            shelved.add_metric([row["code"], row["source"]], 1)
    yield shelved


def device_families(devices: Sequence[tuple[str, DeviceStats]]) -> list[Metric]:
    by = ["device"]
    up = GaugeMetricFamily("deadtime_device_up", "1 while the device answers.", labels=by)
    scans = CounterMetricFamily("deadtime_scans", "Scans completed.", labels=by)
    missed = CounterMetricFamily("deadtime_scans_missed", "Scans skipped as too late.", labels=by)
    errors = CounterMetricFamily(
        "deadtime_link_errors", "Links lost and connections that failed.", labels=by
    )
    duration = HistogramMetricFamily(
        "deadtime_scan_duration_seconds", "Time to read, compute and write.", labels=by
    )
    lateness = HistogramMetricFamily(
        "deadtime_scan_lateness_seconds", "Time from a scan's deadline to its start.", labels=by
    )
    for name, device in devices:
        up.add_metric([name], device.up)
        scans.add_metric([name], device.scans)
        missed.add_metric([name], device.missed)
        errors.add_metric([name], device.link_errors)
        duration.add_metric([name], _buckets(device.duration), device.duration.total)
        lateness.add_metric([name], _buckets(device.lateness), device.lateness.total)
    return [up, scans, missed, errors, duration, lateness]


def _buckets(histogram: Histogram) -> list[tuple[str, float]]:
    bounds = [*map(str, histogram.bounds), "+Inf"]
    return list(zip(bounds, accumulate(histogram.counts), strict=True))
