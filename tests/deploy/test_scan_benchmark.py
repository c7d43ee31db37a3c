"""The scan benchmark still runs. Its figures need a quiet machine, so none is judged here."""

import re
import sys

import pytest

from tests.deploy.tools import attempt
from tests.peers.libmodbus import LibModbus
from tests.support import ROOT


@pytest.mark.slow
def test_it_measures_a_real_daemon_under_its_background():
    with LibModbus():
        pass  # skips if libmodbus is missing
    arguments = "-m benchmarks.scan lateness --layout modbus --seconds 3 --unpinned"
    printed = attempt(sys.executable, *arguments.split(), cwd=ROOT).stdout
    assert re.search(r"\| Lateness .* \| [\d.]+ ms, timer [\d.]+ ms", printed), printed
