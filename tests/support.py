"""Small things that tests of every layer need."""

import os
import socket
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def require(present, what, install):
    """Skip when an outside peer is missing; fail where the peers were meant to be installed."""
    if not present:
        give_up = pytest.fail if os.environ.get("DEADTIME_REQUIRE_PEERS") else pytest.skip
        give_up(f"{what} is missing: {install}")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
