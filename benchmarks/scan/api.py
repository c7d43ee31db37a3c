"""A client of the daemon's HTTP API that is light enough to send twenty thousand commands."""

import http.client
import json
import time
from contextlib import closing


class BenchmarkError(Exception):
    """The run did not measure what it was meant to."""


class Api(closing):
    """One connection, so one for each thread."""

    def __init__(self, port):
        super().__init__(http.client.HTTPConnection("127.0.0.1", port, timeout=120))
        self._used = 0.0

    def __enter__(self):
        return self

    def send(self, method, path, body=None):
        # The server closes a connection that has been idle for a few seconds.
        if time.monotonic() - self._used > 2:
            self.thing.close()
        try:
            self.thing.request(method, path, body and json.dumps(body))
            reply = self.thing.getresponse()
            data = reply.read()
        except (OSError, http.client.HTTPException) as error:
            self.thing.close()
            raise BenchmarkError(f"{method} {path}: {error!r}") from None
        self._used = time.monotonic()
        if reply.status >= 300:
            raise BenchmarkError(f"{method} {path}: {reply.status} {data[:200]!r}")
        return data

    def get(self, path):
        return json.loads(self.send("GET", f"/api/v1/{path}"))

    def put(self, loop, what, **body):
        self.send("PUT", f"/api/v1/loops/{loop}/{what}", body)
