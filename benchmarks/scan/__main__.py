"""Measure the scan path. From the checkout, on a quiet Linux machine:

    python -m benchmarks.scan                  # everything
    python -m benchmarks.scan cpu --layout modbus --seconds 5

It needs the test extra, libmodbus and node-opcua (see tests/peers). The table is Markdown. The exit
status is 1 if a required figure is missed or could not be measured.
"""

import argparse
import os
import platform
import re
import signal
import sys
from pathlib import Path

import psutil
import pytest

from benchmarks.scan.api import BenchmarkError
from benchmarks.scan.rows import ROWS, Line
from benchmarks.scan.servers import LAYOUTS, Site


def positive(text):
    if not 0 < float(text) < 1e6:
        raise ValueError(text)
    return float(text)


def read_options():
    parser = argparse.ArgumentParser(
        "python -m benchmarks.scan",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)}; default: all")
    add("--layout", action="append", choices=LAYOUTS, help="may be repeated; default: all")
    add("--seconds", type=positive, default=30.0, help="of each measurement; default: 30")
    add("--minutes", type=positive, default=20.0, help="of the memory run; default: 20")
    add("--unpinned", action="store_true", help="do not confine what is measured to one core")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"no row is named {', '.join(unknown)}; choose from {', '.join(ROWS)}")
    options.layouts = options.layout or list(LAYOUTS)
    return options


def hardware():
    named = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return (
        f"{named[1] if named else platform.machine()}, {os.cpu_count()} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, Linux {platform.release()}, "
        f"Python {platform.python_version()}; {psutil.cpu_percent(1):.0f} % busy beforehand"
    )


def measured(name, site, options):
    try:
        psutil.cpu_times_percent()
        for line in ROWS[name](site, options):
            # A virtual machine whose cores are taken away misses scans, whatever it runs.
            stolen = psutil.cpu_times_percent().steal
            note = f"; the host withheld {stolen:.0f} % of the CPU" if stolen >= 2 else ""
            yield line._replace(measured=line.measured + note)
    except (BenchmarkError, pytest.skip.Exception) as error:
        yield Line(name, f"not measured: {error}", "", met=False)


def main():
    options = read_options()
    # So that the servers and the daemon are ended too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print(f"{hardware()}.")
    all_met = True
    with Site(pinned=not options.unpinned) as site:
        where = "any core" if site.core is None else "one core, with its workers"
        print(f"What is measured runs on {where}, for {options.seconds:g} s at a time.\n")
        print("| figure | measured | target | met |\n|---|---|---|---|", flush=True)
        for name in options.rows or ROWS:
            for line in measured(name, site, options):
                met = "yes" if line.met else "no"
                print(f"| {line.figure} | {line.measured} | {line.target} | {met} |", flush=True)
                all_met &= line.met or not line.required
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())
