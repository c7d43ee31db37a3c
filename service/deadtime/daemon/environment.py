"""All that the daemon takes from the world outside, so that a simulation can stand in for it."""

import asyncio
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, TypeVar

from deadtime.daemon.workers import Workers
from deadtime.fieldbus.link import Link
from deadtime.fieldbus.protocols import open_link
from deadtime.fieldbus.settings import DeviceSettings
from deadtime.storage.statedir import StateDir

T = TypeVar("T")


class Runner(Protocol):
    """Runs slow calculations off the scan path."""

    async def run(self, job: Callable[[], T]) -> T:
        """The job's result or its UserError. Any other end, a crash included, is a TuningError."""

    async def close(self) -> None: ...


def _fit_workers() -> Runner:
    return Workers(size=2 if (os.cpu_count() or 1) > 2 else 1, niceness=5, can_wait=True)


def _design_workers() -> Runner:
    return Workers(size=1, niceness=2)


def _learning_workers() -> Runner:
    return Workers(size=1, niceness=8, can_wait=True)


def _preview_workers() -> Runner:
    return Workers(size=1, niceness=15, time_limit=120.0, can_wait=True)


@dataclass(frozen=True)
class Environment:
    open_link: Callable[[DeviceSettings], Link] = open_link
    open_state: Callable[[Path], StateDir] = StateDir
    # Each kind of job has its own workers, so that a retune does not wait behind the fits of many
    # relay tests, nor either of them behind learning or a reader's preview.
    fit_workers: Callable[[], Runner] = _fit_workers
    design_workers: Callable[[], Runner] = _design_workers
    learning_workers: Callable[[], Runner] = _learning_workers
    preview_workers: Callable[[], Runner] = _preview_workers
    unix_time: Callable[[], float] = time.time
    trend_write_seconds: float = 10.0
    """A crash loses at most this much of the trend, and the row that had not ended."""


def now() -> float:
    """Monotonic seconds, by the event loop's clock."""
    return asyncio.get_running_loop().time()
