"""The page that Prometheus scrapes, rendered in slices so that scans run in between."""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4
from prometheus_client.metrics_core import Metric

from deadtime.daemon.service import Daemon
from deadtime.daemon.stats import DeviceStats
from deadtime.web.metrics_loop import loop_families, loop_lines
from deadtime.web.metrics_service import device_families, service_families

# Each slice is about a millisecond of work.
LOOPS_PER_SLICE = 40
DEVICES_PER_SLICE = 2
# Without this pause, a scan would wait for a slice at each of its many round trips.
PAUSE = 0.001

Source = TypeVar("Source")


class Metrics:
    """Reads the daemon at each scrape and keeps no series, so a removed loop is simply gone."""

    content_type = CONTENT_TYPE_PLAIN_0_0_4

    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self._process = ProcessCollector(registry=None)
        self._rendering = asyncio.Lock()
        self._renders = 0
        self._page = b""

    async def render(self) -> bytes:
        """The page. Scrapes that arrive during a render share its result."""
        renders_before = self._renders
        async with self._rendering:
            if self._renders == renders_before:
                self._page = await self._render()
                self._renders += 1
            return self._page

    async def _render(self) -> bytes:
        daemon = self._daemon
        # Copies, because a reload may change either table between two slices.
        loops, devices = list(daemon.loops.items()), list(daemon.devices.items())
        parts = [_text(*self._process.collect(), *service_families(daemon))]
        parts += await _sliced(device_families([]), devices, DEVICES_PER_SLICE, _device_lines)
        parts += await _sliced(loop_families(), loops, LOOPS_PER_SLICE, loop_lines)
        return b"".join(parts)


async def _sliced(
    empty_families: Iterable[Metric],
    sources: Sequence[Source],
    per_slice: int,
    lines: Callable[[Sequence[Source]], Iterable[bytes]],
) -> list[bytes]:
    """Each family's header and then its lines from every slice: the format wants them together."""
    families = [[_text(family)] for family in empty_families]
    for start in range(0, len(sources), per_slice):
        await asyncio.sleep(PAUSE)
        for family, part in zip(families, lines(sources[start : start + per_slice]), strict=True):
            family.append(part)
    return [part for family in families for part in family]


def _device_lines(devices: Sequence[tuple[str, DeviceStats]]) -> list[bytes]:
    """Each family's text after its HELP and TYPE lines."""
    return [_text(family).split(b"\n", 2)[2] for family in device_families(devices)]


@dataclass
class _Collected:
    families: Iterable[Metric]

    def collect(self) -> Iterable[Metric]:
        return self.families


def _text(*families: Metric) -> bytes:
    return generate_latest(_Collected(families))
