"""Self-tuning control of processes with long dead time.

The three names exported here are the whole Python interface; the subpackages are internal.
"""

from typing import TYPE_CHECKING

from deadtime.errors import CommandError, ConfigError

if TYPE_CHECKING:
    from deadtime.loop.public import Loop

__all__ = ["CommandError", "ConfigError", "Loop"]


def __getattr__(name: str) -> object:
    # Loop brings numpy and scipy, which the operator's commands should not wait for.
    if name == "Loop":
        from deadtime.loop.public import Loop

        return Loop
    raise AttributeError(f"module 'deadtime' has no attribute {name!r}")
