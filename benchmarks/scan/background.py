"""What else takes the daemon's time: Prometheus, ten faceplates, and someone who keeps tuning."""

import threading
from collections import Counter
from functools import partial

from benchmarks.scan.api import Api, BenchmarkError
from benchmarks.scan.servers import TUNED_LOOPS

SCRAPE_SECONDS = 5
POLL_SECONDS = 1
OVERVIEWS, LOOP_PAGES = 2, 8


class Background:
    """Runs in the benchmark's own threads. It keeps asking while the daemon is away."""

    def __init__(self, port, names):
        self._port = port
        self._stop = threading.Event()
        self._newest = {}
        self.done = Counter()
        self.failures = []
        pages = [self._overview] * OVERVIEWS
        pages += [partial(self._loop_page, k, names[k % len(names)]) for k in range(LOOP_PAGES)]
        jobs = [(page, POLL_SECONDS) for page in pages]
        jobs += [(self._scrape, SCRAPE_SECONDS), (self._tune, POLL_SECONDS)]
        self._threads = [
            threading.Thread(target=self._repeat, args=(job, period, k / len(jobs)))
            for k, (job, period) in enumerate(jobs)
        ]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        for thread in self._threads:
            thread.join()

    def _repeat(self, job, period, pause):
        with Api(self._port) as api:
            while not self._stop.wait(pause):
                pause = period
                try:
                    job(api)
                except BenchmarkError as error:
                    self.failures.append(str(error))

    def _scrape(self, api):
        api.send("GET", "/metrics")
        self.done["scrapes"] += 1

    # The requests of these two are those of the faceplate's own scripts.

    def _overview(self, api):
        for path in ("service", "overview?limit=50"):
            api.get(path)

    def _loop_page(self, page, name, api):
        for path in ("service", f"loops/{name}"):
            api.get(path)
        times = api.get(f"loops/{name}/trend?since={self._newest.get(page, 0)}")["time"]
        if times:
            self._newest[page] = times[-1]

    def _tune(self, api):
        for loop in api.get("overview?search=tuned")["loops"]:
            assert loop["name"] in TUNED_LOOPS
            if loop["mode"] == "manual" and loop["autotune"] != "running":
                api.send("POST", f"/api/v1/loops/{loop['name']}/autotune")
                self.done["fits"] += loop["autotune"] == "ready"
