"""`deadtime demo`: the emulator and the daemon together, with no config."""

import os
from typing import Annotated

import typer

from deadtime.cli.platform import require_linux


def demo(
    listen: Annotated[
        str, typer.Option(help="Where to serve the faceplate, the API and the metrics.")
    ] = "127.0.0.1:9760",
) -> None:
    """Tune and control two emulated processes, show one learning, and serve until Ctrl-C."""
    require_linux("demo")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    print("Starting a soft PLC with two processes, and the daemon.", flush=True)

    import asyncio
    import logging

    from deadtime.cli.demo.stage import run_demo
    from deadtime.daemon.log import logging_to_stderr

    with logging_to_stderr(logging.ERROR):
        asyncio.run(run_demo(listen))
