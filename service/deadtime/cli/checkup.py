"""What `deadtime check` looks at, and how it reports."""

import asyncio
import math
import time
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from deadtime.cli.wording import printable, say, table
from deadtime.config.designs import design_all
from deadtime.config.load import load_config
from deadtime.config.tables import DEVICE_ROLES, LOOP_ROLES, Config
from deadtime.errors import ConfigError
from deadtime.fieldbus.inspection import Inspection, Reading, inspect, is_outside, looks_wrong
from deadtime.fieldbus.link import Batch, Link, LinkError, open_link
from deadtime.fieldbus.tags import Tag
from deadtime.schema import child

_HEARTBEAT_SECONDS = 1.0
_ALIVE_SECONDS = 2.5
_ROLES = LOOP_ROLES | DEVICE_ROLES


class _Use(NamedTuple):
    place: str
    role: str
    tag: Tag

    def __str__(self) -> str:
        return f"{self.place}.{self.role}"


@dataclass
class _Findings:
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


async def check_config(path: Path, offline: bool) -> None:
    """Prints the report. Raises a ConfigError with every problem, if there is one."""
    config = load_config(path)
    found = _Findings(warnings=list(config.warnings))
    _check_service(config, found)
    _check_designs(config, found)
    checks = []
    for name, device in config.devices.items():
        try:
            checks.append(_DeviceCheck(config, name, open_link(device.settings)))
        except ConfigError as error:
            found.problems += [f"{child('devices', name)}: {line}" for line in error.problems]
    if not offline:
        await asyncio.gather(*(check.run() for check in checks))
    for check in checks:
        if not offline:
            check.show()
        found.problems += check.problems
        found.warnings += check.warnings
        found.warnings += [f"{check.place}: {warning}" for warning in check.link.warnings]
    for warning in found.warnings:
        say(f"warning: {warning}")
    if found.problems:
        raise ConfigError(*map(printable, found.problems))
    done = "no device was contacted" if offline else "every tag was read and nothing was written"
    say(f"ok: {_counted(len(config.loops), 'loop')}; {done}")


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _check_service(config: Config, found: _Findings) -> None:
    for read in (config.service.credentials, config.service.tls_context):
        try:
            read()
        except ConfigError as error:
            found.problems += error.problems


def _check_designs(config: Config, found: _Findings) -> None:
    try:
        tunings = design_all(config)
    except ConfigError as error:
        found.problems += error.problems
        return
    for name, tuning in tunings.items():
        warnings = tuning.warnings if tuning else ()
        found.warnings += [f"{child('loops', name)}.controller: {text}" for text in warnings]


class _DeviceCheck:
    def __init__(self, config: Config, name: str, link: Link) -> None:
        self.link = link
        self.place = child("devices", name)
        self.problems: list[str] = []
        self.warnings: list[str] = []
        self._device = config.devices[name]
        self._rows: list[tuple[str, ...]] = []
        self._timings: list[str] = []
        # In the daemon's batches: one for each scan period, the device's tags in the fastest.
        self._scans: defaultdict[float, list[_Use]] = defaultdict(list)
        for loop_name, loop in config.loops.items():
            if loop.device == name:
                uses = (_Use(child("loops", loop_name), *item) for item in loop.tags.items())
                self._scans[loop.settings.scan] += uses
        own = {role: getattr(self._device, role) for role in DEVICE_ROLES}
        self._counters = [_Use(self.place, role, tag) for role, tag in own.items() if tag]
        if self._counters:
            self._scans[min(self._scans, default=math.inf)] += self._counters

    async def run(self) -> None:
        try:
            await self.link.connect()
            await self._read_all()
            await self._watch_counters()
        except LinkError as error:
            self.problems.append(f"{self.place}: {error}")
        finally:
            await self.link.close()

    def show(self) -> None:
        say(f"{self.place}  {self._device.settings.url}{'' if self._rows else '  not read'}")
        if self._rows:
            table([("  TAG", "ADDRESS", "TYPE", "VALUE", "ROUND TRIP", "STATUS"), *self._rows])
        for line in self._timings:
            say(f"  {line}")
        say()

    async def _plan(self, read: list[_Use], written: list[_Use]) -> tuple[Batch, dict[_Use, str]]:
        batch = await self.link.plan([use.tag for use in read], [use.tag for use in written])
        return batch, {written[index]: why for index, why in batch.unwritable.items()}

    async def _read_all(self) -> None:
        plans = []
        beats = [use for use in self._counters if _ROLES[use.role].written]
        _, unwritable = await self._plan([], beats)
        for scan, uses in sorted(self._scans.items()):
            written = [use for use in uses if _ROLES[use.role].written and use not in beats]
            batch, refused = await self._plan(uses, written)
            unwritable |= refused
            plans.append((scan, uses, batch))
        busy = at_best = 0.0
        for scan, uses, batch in plans:
            inspection = await inspect(self.link, batch, [use.tag for use in uses])
            # The daemon writes the heartbeat in a request of its own, after the rest.
            inspection.writes += len(beats)
            for use, reading in zip(uses, inspection.readings, strict=True):
                self._judge(use, reading, unwritable.get(use))
            self._timings.append(_timing(scan, inspection))
            busy += inspection.with_writes(inspection.read_seconds) / scan
            at_best += inspection.with_writes(inspection.best_seconds) / scan
        remedy = "use a longer scan, put the tags side by side, or spread the loops over devices"
        load = f"{self.place}: reading and writing would take {busy:.0%} of the time"
        if at_best > 1:
            self.problems.append(f"{load}, so the scan period is not feasible; {remedy}")
        elif busy > 0.5:
            self.warnings.append(f"{load}, so scans may be missed; {remedy}")

    def _judge(self, use: _Use, reading: Reading, unwritable: str | None) -> None:
        tag, status, note = use.tag, "good", ""
        serious = True
        if reading.fault:
            status, note = f"bad: {reading.fault.partition(';')[0]}", reading.fault
        elif looks_wrong(tag, reading.value):
            status, note = "looks wrong", _doubt(tag, reading.value)
            # An output may rest outside its limits, and a signal may decay to nearly nothing.
            serious = bool(_better_orders(reading)) or (
                use.role in ("pv", "setpoint") and is_outside(tag, reading.value)
            )
        if reading.by_byte_order:
            orders = ", ".join(f"{k} {value:.7g}" for k, value in reading.by_byte_order.items())
            better = " or ".join(f'"{order}"' for order in _better_orders(reading))
            status += f" ({orders})"
            note += f". In each byte order: {orders}" + f"; try byte_order = {better}" * bool(
                better
            )
        if unwritable and not reading.fault:
            self.problems.append(f"{use}: {tag}: not writable: {unwritable}")
            status = "not writable"
        if note:
            (self.problems if serious else self.warnings).append(f"{use}: {tag}: {note}")
        round_trip = f"{1000 * reading.round_trip:.1f} ms"
        name = f"  {str(use).partition('.')[2]}"
        self._rows.append(
            (name, str(tag), reading.type or "-", _value(reading), round_trip, status)
        )

    async def _watch_counters(self) -> None:
        batch = await self.link.plan([use.tag for use in self._counters], [])
        first = await batch.read()
        moved: set[str] = set()
        good = {use.role for k, use in enumerate(self._counters) if k not in batch.faults}
        watch = {"heartbeat": _HEARTBEAT_SECONDS, "plc_alive": _ALIVE_SECONDS}
        started = time.monotonic()
        while any(time.monotonic() < started + watch[role] for role in good - moved):
            await asyncio.sleep(0.1)
            pairs = zip(self._counters, first, await batch.read(), strict=True)
            moved |= {use.role for use, old, new in pairs if abs(new - old) > 0}
        if "heartbeat" in moved:
            self.warnings.append(
                f"{self.place}.heartbeat: it is changing, so something writes it; a second daemon "
                "would not take over"
            )
        if "plc_alive" in good - moved:
            # With a long scan the daemon allows a slower counter.
            certain = 3 * min(self._scans) <= _ALIVE_SECONDS
            (self.problems if certain else self.warnings).append(
                f"{self.place}.plc_alive: unchanged for {_ALIVE_SECONDS:g} s, and loops hold "
                "when it stops; check that the PLC is running"
            )


def _timing(scan: float, inspection: Inspection) -> str:
    reads, writes = inspection.reads, inspection.writes
    took = f"{_counted(reads, 'read')} in {1000 * inspection.read_seconds:.1f} ms"
    if math.isinf(scan):
        return took
    share = inspection.with_writes(inspection.read_seconds) / scan
    verdict = "feasible" if share <= 0.5 else "tight"
    if inspection.with_writes(inspection.best_seconds) > scan:
        verdict = "not feasible"
    with_writes = f"with {_counted(writes, 'write')} about {share:.0%} of the period"
    return f"scan {scan:g} s: {took}, {with_writes}: {verdict}"


def _value(reading: Reading) -> str:
    if reading.fault:
        return "-"
    if reading.tag.kind == "bool":
        return str(bool(reading.value)).lower()
    return f"{reading.value:.{7 if reading.tag.kind == 'real' else 12}g}"


def _doubt(tag: Tag, value: float) -> str:
    if tag.span and is_outside(tag, value):
        cause = f"is well outside [{tag.span[0]:g}, {tag.span[1]:g}]"
    else:
        cause = "is of an unlikely size"
    return f"{value:.7g} {cause}; check the address, the type, the scaling and the range"


def _better_orders(reading: Reading) -> list[str]:
    orders = reading.by_byte_order.items()
    return [order for order, value in orders if not looks_wrong(reading.tag, value)]
