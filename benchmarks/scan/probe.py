"""`deadtime run CONFIG`, which on SIGUSR1 prints every lateness of its busiest device.

The buckets of the daemon's own histogram are too wide to compare a percentile with.
"""

import json
import signal
import time
from collections import defaultdict

from deadtime.cli.main import main
from deadtime.daemon import stats

samples = defaultdict(list)


class Lateness(stats.Histogram):
    def add(self, seconds):
        samples[self] += time.monotonic(), seconds
        super().add(seconds)


def recording(self, plain=stats.DeviceStats.__init__):
    plain(self, lateness=Lateness())


def report(*_):
    busiest = max(samples.values(), key=len)
    print(json.dumps(list(zip(busiest[::2], busiest[1::2], strict=True))), flush=True)


if __name__ == "__main__":
    stats.DeviceStats.__init__ = recording
    signal.signal(signal.SIGUSR1, report)
    main()
