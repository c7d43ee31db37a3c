"""Reads the config file, and reports all its mistakes together."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from deadtime.config import couplings
from deadtime.config.conflicts import find_conflicts
from deadtime.config.designs import design_problems
from deadtime.config.invisible import find_invisible
from deadtime.config.protection import weakened_security
from deadtime.config.service import ServiceSettings
from deadtime.config.tables import (
    DEVICE_ROLES,
    LOOP_ROLES,
    MAX_LOOPS,
    Config,
    DeviceConfig,
    LoopConfig,
    Role,
)
from deadtime.errors import ConfigError
from deadtime.fieldbus.settings import DeviceSettings
from deadtime.fieldbus.tag_parsing import parse_tag
from deadtime.fieldbus.tags import Tag
from deadtime.loop.settings import WIRING_KEYS, LoopSettings
from deadtime.schema import Span, child, nearest, parse
from deadtime.tomlfile import read_toml

_SECTIONS = ("service", "devices", "loops")
_MAX_NAME = 100
_MAX_REPORTED = 200
_SHORTEST_SCAN = 0.001
_WITHOUT_LOOP_RANGE = ("disturbance", "flow", "operating_point")
_SPAN: TypeAdapter[tuple[float, float]] = TypeAdapter(Span)


def load_config(path: Path | str, wired: bool = True) -> Config:
    """Raises ConfigError. Unless `wired`, devices and tags may be left out."""
    return _Reader(Path(path), wired).read()


class _Reader:
    def __init__(self, path: Path, wired: bool) -> None:
        self._path = path
        self._wired = wired
        self._problems: list[str] = []
        self._warnings: list[str] = []
        # Tags are checked even when their device or loop has other mistakes.
        self._devices: dict[str, DeviceSettings | None] = {}
        self._tags: list[tuple[str, DeviceSettings, str, Tag]] = []

    def read(self) -> Config:
        root = read_toml(self._path)
        for key in root:
            if key not in _SECTIONS:
                self._problems.append(f"{child('', key)}: unknown table; {nearest(key, _SECTIONS)}")
        if isinstance(root.get("loops"), dict) and len(root["loops"]) > MAX_LOOPS:
            raise ConfigError(
                f"{self._path}: {len(root['loops']):,} loops are more than the {MAX_LOOPS:,} that "
                "one daemon takes; split them between daemons"
            )
        base = self._path.absolute().parent
        service = ServiceSettings()
        with self._noting():
            service = parse(ServiceSettings, root.get("service", {}), "service")
        service = service.resolved(base)
        devices = {
            name: device
            for name, table in self._entries(root, "devices")
            if (device := self._device(name, table, base, service.state_dir))
        }
        tables = dict(self._entries(root, "loops"))
        loops = {
            name: loop
            for name, table in tables.items()
            if (loop := self._loop(name, couplings.with_inherited_limits(table, tables)))
        }
        self._problems += couplings.cascade_problems(tables, loops)
        if not root.get("loops"):
            self._problems.append("no loops; add a [loops.NAME] table (`deadtime init` writes one)")
        self._problems += find_conflicts(devices, self._tags)
        # Such a character may well be the cause of a mistake. Without one it may be meant.
        (self._problems if self._problems else self._warnings).extend(find_invisible(root))
        if self._problems:
            self._problems += design_problems(loops)
            raise self._report()
        loops = couplings.coupled(loops)
        self._warnings += couplings.feed_forward_warnings(loops)
        used = {loop.device for loop in loops.values()}
        self._warnings += [
            f"{child('devices', name)}: no loop uses it" for name in devices if name not in used
        ]
        return Config(self._path.absolute(), service, devices, loops, tuple(self._warnings))

    def _report(self) -> ConfigError:
        problems = [f"{self._path}: {problem}" for problem in self._problems[:_MAX_REPORTED]]
        if (more := len(self._problems) - _MAX_REPORTED) > 0:
            problems.append(f"{self._path}: and {more:,} more mistakes")
        return ConfigError(*problems)

    @contextmanager
    def _noting(self) -> Iterator[None]:
        try:
            yield
        except ConfigError as error:
            self._problems += error.problems

    def _entries(self, root: dict[str, Any], section: str) -> Iterator[tuple[str, dict[str, Any]]]:
        entries = root.get(section, {})
        if not isinstance(entries, dict):
            self._problems.append(f"{section}: write each as a table, [{section}.NAME]")
            return
        for name, table in entries.items():
            place = child(section, name)
            if not (name.strip(". ") and name.isprintable() and len(name) <= _MAX_NAME):
                self._problems.append(
                    f"{place:.120}: not a usable name; give 1 to {_MAX_NAME} printable characters"
                )
            if isinstance(table, dict):
                yield name, table
            else:
                self._problems.append(f"{place}: should be a table; put it under [{section}.NAME]")

    def _device(
        self, name: str, table: dict[str, Any], base: Path, state_dir: Path
    ) -> DeviceConfig | None:
        place = child("devices", name)
        own = {key: value for key, value in table.items() if key not in DEVICE_ROLES}
        settings = None
        with self._noting():
            settings = parse(DeviceSettings, own, place, DEVICE_ROLES).resolved(base, state_dir)
            self._warnings += weakened_security(place, settings)
        self._devices[name] = stand_in = settings or _by_url_alone(table)
        tags = self._read_tags(table, DEVICE_ROLES, stand_in, place, {})
        return DeviceConfig(settings, **tags) if settings else None

    def _loop(self, name: str, table: dict[str, Any]) -> LoopConfig | None:
        place = child("loops", name)
        own = {key: value for key, value in table.items() if key not in WIRING_KEYS}
        settings = None
        with self._noting():
            settings = parse(LoopSettings, own, place, WIRING_KEYS)
        device = self._device_of(table, place)
        spans = {key: _span(table, settings, key) for key in ("pv_range", "mv_range")}
        tags = self._read_tags(table, LOOP_ROLES, self._devices.get(device), place, spans)
        if "permit" in table and "applied_mv" not in table:
            self._problems.append(
                f"{place}.permit: needs applied_mv, to follow while the PLC has control; add it"
            )
        if settings is None:
            return None
        self._check_signals(table, settings, place)
        self._warnings += [
            f"{place}.{role}: has no range, so a sensor's fault code would be taken for a "
            "reading; give the tag range = [low, high]"
            for role in _WITHOUT_LOOP_RANGE
            if role in tags and tags[role].range is None
        ]
        return LoopConfig(device, settings, tags, table.get("output_to"))

    def _device_of(self, table: dict[str, Any], place: str) -> str:
        if self._wired:
            needed = ("device", "pv", "output_to" if "output_to" in table else "mv")
            missing = [key for key in needed if key not in table]
            self._problems += [f"{place}.{key}: missing; add it" for key in missing]
        device = table.get("device")
        if isinstance(device, str) and device in self._devices:
            return device
        if device is not None and (self._wired or self._devices):
            remedy = nearest(device, self._devices) if self._devices else "add [devices.NAME]"
            self._problems.append(f"{place}.device: no device is named {device!r:.60}; {remedy}")
        return ""

    def _read_tags(
        self,
        table: dict[str, Any],
        roles: Mapping[str, Role],
        device: DeviceSettings | None,
        place: str,
        spans: Mapping[str, tuple[float, float]],
    ) -> dict[str, Tag]:
        tags: dict[str, Tag] = {}
        for key, role in roles.items():
            if device is None or key not in table:
                continue
            span = spans[role.span] if role.span else None
            with self._noting():
                tags[key] = parse_tag(
                    table[key],
                    device,
                    role.kind,
                    span=span,
                    written=role.written,
                    valve=role.span == "mv_range",
                    place=f"{place}.{key}",
                )
                self._tags.append((place, device, key, tags[key]))
        return tags

    def _check_signals(self, table: dict[str, Any], settings: LoopSettings, place: str) -> None:
        if problem := settings.unsupported_by(settings.controller, "flow" in table):
            self._problems.append(f"{place}.{problem}")
        if not self._wired:
            return
        if settings.scan < _SHORTEST_SCAN:
            self._problems.append(f"{place}.scan: use {_SHORTEST_SCAN:g} s or more")
        for key, tag in (("disturbance_model", "disturbance"), ("nominal_flow", "flow")):
            if key in table and tag not in table:
                self._problems.append(f"{place}.{key}: needs the {tag} tag; add it")
        follows_tag = settings.schedule is not None and settings.schedule.by == "operating_point"
        if follows_tag and "operating_point" not in table:
            self._problems.append(f"{place}.schedule.by: needs the operating_point tag; add it")
        if "operating_point" in table and not follows_tag:
            self._warnings.append(
                f'{place}.operating_point: has no effect; add a schedule by "operating_point"'
            )
        if "disturbance" in table and not settings.disturbance_model:
            self._warnings.append(
                f"{place}.disturbance: has no effect; add disturbance_model for feed-forward"
            )
        if "flow" in table and settings.model and not settings.nominal_flow:
            self._warnings.append(
                f"{place}.flow: the model's dead time is taken to hold at the first flow that is "
                "read while the process runs; add nominal_flow"
            )


def _by_url_alone(table: dict[str, Any]) -> DeviceSettings | None:
    with suppress(ValidationError):
        return DeviceSettings(url=table.get("url", ""))
    return None


def _span(table: dict[str, Any], settings: LoopSettings | None, key: str) -> tuple[float, float]:
    """A loop's range, or a harmless one where that is among its mistakes."""
    if settings:
        return settings.pv_range if key == "pv_range" else settings.mv_range
    with suppress(ValidationError):
        return _SPAN.validate_python(table.get(key))
    return 0.0, 100.0
