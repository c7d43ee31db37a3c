"""The daemon's life in a process of its own: systemd, reloads, and the garbage collector."""

import asyncio
import gc
from collections.abc import Callable

import structlog

from deadtime.daemon import systemd
from deadtime.daemon.service import Daemon
from deadtime.errors import UserError

log = structlog.get_logger()


async def run_until_stopped(
    daemon: Daemon,
    stop: asyncio.Event,
    reload: asyncio.Event,
    started: Callable[[Daemon], object] | None = None,
) -> None:
    """Start the daemon, reload it whenever `reload` is set, and stop it when `stop` is."""
    stopping = asyncio.create_task(stop.wait())
    starting = asyncio.create_task(daemon.start())
    helpers = [stopping, starting]
    try:
        while not (await asyncio.wait(helpers, timeout=10, return_when=asyncio.FIRST_COMPLETED))[0]:
            # A first start with hundreds of different models takes minutes to design them.
            systemd.notify("EXTEND_TIMEOUT_USEC=30000000")
        if starting.done():
            starting.result()
            _freeze_heap()
            systemd.notify("READY=1")
            if started:
                started(daemon)
            helpers += [
                asyncio.create_task(_reload_on_request(daemon, reload)),
                asyncio.create_task(_feed_watchdog(daemon)),
                asyncio.create_task(_freeze_after_first_scans(daemon)),
            ]
            await stopping
        log.info("stopping")
    finally:
        systemd.notify("STOPPING=1")
        if starting.cancel():
            await asyncio.wait([starting])
        await daemon.stop()
        for helper in helpers:
            helper.cancel()
        await asyncio.wait(helpers)
    log.info("stopped")


def _freeze_heap() -> None:
    """A full garbage collection stops the scans for up to a second. It skips what is frozen."""
    gc.freeze()
    gc.enable()


async def _freeze_after_first_scans(daemon: Daemon) -> None:
    # The first scans build the plans and the controllers, which last as long as the loops.
    for _ in range(100):
        await asyncio.sleep(0.1)
        _freeze_heap()
        if daemon.ready:
            return


async def _reload_on_request(daemon: Daemon, reload: asyncio.Event) -> None:
    while True:
        await reload.wait()
        reload.clear()
        try:
            await daemon.reload()
            _freeze_heap()
        except UserError as error:
            log.error("reload refused", problems=str(error).splitlines())
        except Exception:
            log.exception("reload failed")


async def _feed_watchdog(daemon: Daemon) -> None:
    while interval := systemd.watchdog_interval():
        if daemon.alive:
            systemd.notify("WATCHDOG=1")
        await asyncio.sleep(interval)
