"""Once a second: raises the alarms that no single scan can, and ends shelving that is due."""

import asyncio
from collections import deque

from deadtime.daemon.alarms import ServiceAlarm, ServiceAlarms
from deadtime.daemon.device import Device
from deadtime.daemon.scanner import Scanner

_WINDOW_SECONDS = 10
# The shares of missed scans in the window at which `overload` is raised and cleared.
_TOO_MANY, _FEW_AGAIN = 0.1, 0.03
# With a slow scan, one or two misses would already be such a share.
_FEWEST = 3


async def watch_devices(scanner: Scanner, alarms: ServiceAlarms) -> None:
    counts: dict[Device, deque[tuple[int, int]]] = {}
    while True:
        counts = {
            device: counts.get(device) or deque([(0, 0)], _WINDOW_SECONDS + 1)
            for device in scanner.devices.values()
        }
        for device, past in counts.items():
            name = device.name
            past.append((device.overruns, device.stats.scans))
            missed, made = (new - old for new, old in zip(past[-1], past[0], strict=True))
            overload = None
            share = _FEW_AGAIN if alarms.stands(ServiceAlarm.OVERLOAD, name) else _TOO_MANY
            if missed >= max(_FEWEST, share * (missed + made)):
                overload = (
                    f"{missed} of the last {missed + made} scans of {name} were skipped, as the "
                    "daemon or the device is too slow; use a longer scan or fewer loops"
                )
            alarms.report(ServiceAlarm.OVERLOAD, overload, name)
            warnings = device.link.warnings
            expiry = f"{name}: {'; '.join(warnings)}" if warnings else None
            alarms.report(ServiceAlarm.CERTIFICATE, expiry, name)
        alarms.end_due_shelving()
        for loop in scanner.loops.values():
            if (annunciator := loop.core.alarms.annunciator).entries:
                annunciator.end_due_shelving()
        await asyncio.sleep(1.0)
