"""`deadtime run`: the daemon and its web server, until a signal stops them."""

import gc
import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from deadtime.cli.platform import require_linux

if TYPE_CHECKING:
    import asyncio

    from deadtime.config.tables import Config
    from deadtime.daemon.service import Daemon

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


def run(config: Annotated[Path, typer.Argument(help="The TOML config file.")]) -> None:
    """Run the loops of a config. SIGTERM or Ctrl-C stops them; SIGHUP reloads the file."""
    require_linux("run")
    # Until the event loop takes the signals over there is nothing to wind down.
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda *_: os._exit(0))
    hung_up: list[int] = []
    signal.signal(signal.SIGHUP, lambda number, _: hung_up.append(number))
    # Idle BLAS threads spin, and the matrices here are tiny.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The start makes many objects and little garbage. The daemon turns the collector on again.
    gc.disable()
    # The longest that a scan waits for a thread that logs, stores or reads the config.
    sys.setswitchinterval(0.0005)

    import asyncio

    from deadtime.config.load import load_config
    from deadtime.daemon.log import logging_to_stderr
    from deadtime.daemon.timers import precise_loop

    async def main() -> None:
        stop, reload = asyncio.Event(), asyncio.Event()
        for number in _STOP_SIGNALS:
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, reload.set)
        if hung_up:
            reload.set()
        await serve(loaded, stop, reload)

    with logging_to_stderr():
        loaded = load_config(config)
        precise_loop().run_until_complete(main())
    # Everything is closed. An ordinary exit would wait for a dead device's name look-up.
    os._exit(0)


async def serve(
    config: "Config",
    stop: "asyncio.Event",
    reload: "asyncio.Event | None" = None,
    started: "Callable[[Daemon], object] | None" = None,
) -> None:
    """Run the daemon and its web server until `stop` is set. Raises UserError if they cannot."""
    import asyncio

    from deadtime.daemon.lifecycle import run_until_stopped
    from deadtime.daemon.service import Daemon
    from deadtime.web.server import serving

    daemon = Daemon(config)
    # The port first: a second daemon that cannot have it then touches no PLC.
    async with serving(daemon):
        await run_until_stopped(daemon, stop, reload or asyncio.Event(), started)
