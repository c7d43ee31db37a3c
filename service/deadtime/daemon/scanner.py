"""Holds all running loops, their scan groups and their devices, and changes that set."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping

from deadtime.config.tables import Config
from deadtime.daemon.cascades import couple, step_order
from deadtime.daemon.device import Device
from deadtime.daemon.environment import now
from deadtime.daemon.fingerprints import wiring_of
from deadtime.daemon.group import ScanGroup
from deadtime.daemon.running_loop import RunningLoop
from deadtime.daemon.services import Services
from deadtime.errors import ConfigError
from deadtime.fieldbus.link import Link
from deadtime.fieldbus.settings import DeviceSettings
from deadtime.schema import child

# Seconds. While other loops are being scanned, new ones are built for this long at a time.
_BUILD_SECONDS = 0.005
# Seconds. A scan computes for a quarter of the fastest period without a break, within these bounds.
_SHORTEST_SLICE, _LONGEST_SLICE = 0.001, 0.025


class Scanner:
    def __init__(self, services: Services, open_link: Callable[[DeviceSettings], Link]) -> None:
        self._services, self._open_link = services, open_link
        self.loops: dict[str, RunningLoop] = {}
        self.devices: dict[str, Device] = {}
        self.groups: dict[tuple[str, float], ScanGroup] = {}

    def group_of(self, loop: RunningLoop) -> ScanGroup | None:
        return self.groups.get((loop.device, loop.settings.scan))

    def new_links(self, config: Config) -> dict[str, Link]:
        """Links for the devices that are new or changed. It blocks, and raises ConfigError."""
        links, problems = {}, []
        for name in dict.fromkeys(loop.device for loop in config.loops.values()):
            known = self.devices.get(name)
            if known is None or known.config != config.devices[name]:
                try:
                    links[name] = self._open_link(config.devices[name].settings)
                except ConfigError as error:
                    place = f"{config.path}: {child('devices', name)}"
                    problems += [f"{place}: {problem}" for problem in error.problems]
        if problems:
            raise ConfigError(*problems)
        return links

    async def release(self, loops: Collection[RunningLoop], config: Config) -> None:
        """Retire these loops. A health tag that `config` still uses is not cleared."""
        by_group: defaultdict[ScanGroup | None, list[RunningLoop]] = defaultdict(list)
        for loop in loops:
            by_group[self.group_of(loop)].append(loop)
        await asyncio.gather(
            *(
                group.release(own, {loop for loop in own if not _goes_on(loop, config)})
                for group, own in by_group.items()
                if group
            )
        )

    async def build(self, names: Collection[str], make: Callable[[str], RunningLoop]) -> None:
        """Each loop takes its predecessor's place as it is made, so that no command is lost."""
        pause_at = now() + _BUILD_SECONDS
        for name in names:
            self.loops[name] = make(name)
            if self.groups and now() > pause_at:
                await asyncio.sleep(_BUILD_SECONDS)
                pause_at = now() + _BUILD_SECONDS

    async def run(
        self, config: Config, links: Mapping[str, Link], shared: Collection[str] = ()
    ) -> None:
        """Scan the loops of `config`, all of which are built. Unchanged groups go on as they are.

        `shared` are the devices that another daemon with our state directory writes to.
        """
        self.loops = {name: self.loops[name] for name in config.loops}
        self._services.trends.expect(len(self.loops))
        members: defaultdict[tuple[str, float], list[RunningLoop]] = defaultdict(list)
        fastest: dict[str, float] = {}
        for loop in sorted(self.loops.values(), key=lambda loop: step_order(loop.config, config)):
            if loop.config.output_to:
                couple(loop, self.loops[loop.config.output_to])
            scan = loop.settings.scan
            members[loop.device, scan].append(loop)
            fastest[loop.device] = min(scan, fastest.get(loop.device, scan))

        idle = [self.groups.pop(key) for key in list(self.groups) if key not in members]
        await asyncio.gather(*(group.halt() for group in idle))
        unused = [self.devices.pop(name) for name in list(self.devices) if name not in fastest]
        await asyncio.gather(
            *(device.stop() for device in unused),
            *(self._connect(name, config, link) for name, link in links.items()),
        )
        slice_seconds = min(max(min(fastest.values()) / 4, _SHORTEST_SLICE), _LONGEST_SLICE)
        for name, scan in fastest.items():
            device = self.devices[name]
            device.slice_seconds = slice_seconds
            device.set_fastest_scan(scan)
            device.shared |= name in shared
            device.start()
        changed = []
        for (name, scan), own in members.items():
            if (name, scan) not in self.groups:
                group = ScanGroup(scan, self.devices[name], self._services)
                self.groups[name, scan] = group
            if name in links or own != self.groups[name, scan].loops:
                changed.append(self.groups[name, scan].assign(own))
        await asyncio.gather(*changed)

    async def stop(self) -> None:
        for loop in self.loops.values():
            loop.leaving = True
        await asyncio.gather(*(group.stop() for group in self.groups.values()))
        await asyncio.gather(*(device.stop() for device in self.devices.values()))

    async def _connect(self, name: str, config: Config, link: Link) -> None:
        if name in self.devices:
            await self.devices[name].reconfigure(config.devices[name], link)
        else:
            self.devices[name] = Device(name, config.devices[name], link, self._services.alarms)


def _goes_on(loop: RunningLoop, config: Config) -> bool:
    new = config.loops.get(loop.name)
    if new is None or wiring_of(config, new).output != loop.saver.stored.wiring.output:
        return False
    return new.tags.get("health") == loop.config.tags.get("health")
