"""`deadtime check`: the commissioning tool. It validates, reads every tag, and never writes."""

from pathlib import Path
from typing import Annotated

import typer


def check(
    config: Annotated[Path, typer.Argument(help="The config file.")],
    offline: Annotated[bool, typer.Option("--offline", help="Connect to nothing.")] = False,
) -> None:
    """Validate a config, then connect and read every tag. Writes nothing."""
    import asyncio

    from deadtime.cli.checkup import check_config

    asyncio.run(check_config(config, offline))
