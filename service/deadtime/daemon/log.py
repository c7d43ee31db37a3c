"""Logging that cannot delay a scan: records are queued, and a thread renders and writes them."""

import contextlib
import logging
import os
import queue
import select
import threading
import time
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

import structlog
from structlog.typing import EventDict, Processor

_STDERR = 2
_QUEUE_LENGTH = 2000
# So many lines of one event are logged in a window of so many seconds, and the rest are counted.
# A lost link gives the same event for every loop of the device at once.
_PER_WINDOW = 50
_WINDOW = 10.0


class _Sink(logging.Handler):
    """Takes the records of structlog and, as a handler, those of the libraries."""

    def __init__(self, render: Processor) -> None:
        super().__init__(logging.WARNING)
        self._render = render
        self._queue: queue.Queue[EventDict | None] = queue.Queue(_QUEUE_LENGTH)
        self._taken: Counter[str] = Counter()
        self._left_out: Counter[str] = Counter()
        self._thread = threading.Thread(target=self._drain, name="log", daemon=True)
        self._thread.start()

    def take(self, _logger: Any, _method: str, record: EventDict) -> EventDict:
        self._put(record, str(record.get("event")))
        raise structlog.DropEvent

    def emit(self, record: logging.LogRecord) -> None:
        level = record.levelname.lower()
        fields = {"event": record.getMessage(), "level": level, "logger": record.name}
        self._put({**fields, "exc_info": record.exc_info}, record.name)

    def finish(self, timeout: float) -> None:
        with contextlib.suppress(queue.Full):
            self._queue.put(None, timeout=timeout)
            self._thread.join(timeout)

    def _put(self, record: EventDict, kind: str) -> None:
        self._taken[kind] += 1
        if self._taken[kind] <= _PER_WINDOW:
            record["timestamp"] = time.time()
            if record.get("exc_info"):
                # Now, while it is the current exception. Only the text is kept: no local variables.
                structlog.processors.format_exc_info(None, "", record)
            with contextlib.suppress(queue.Full):
                return self._queue.put_nowait(record)
        self._left_out[kind] += 1
        return None

    def _drain(self) -> None:
        window_ends = time.monotonic() + _WINDOW
        while True:
            with contextlib.suppress(queue.Empty):
                record = self._queue.get(timeout=max(0.0, window_ends - time.monotonic()))
                if record is None:
                    return self._sum_up()
                self._write(record)
            if time.monotonic() >= window_ends:
                window_ends = time.monotonic() + _WINDOW
                self._sum_up()

    def _sum_up(self) -> None:
        left_out, self._left_out, self._taken = self._left_out, Counter(), Counter()
        if left_out:
            summary = {"event": "log lines left out", "level": "warning", "counts": dict(left_out)}
            self._write({**summary, "timestamp": time.time()})

    def _write(self, record: EventDict) -> None:
        record.pop("exc_info", None)
        moment = datetime.fromtimestamp(record["timestamp"], UTC)
        record["timestamp"] = moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
        line = f"{self._render(None, '', record)!s}\n".encode(errors="backslashreplace")
        # Not sys.stderr: a thread that is stuck holding its lock would hang the exit.
        while line:
            try:
                line = line[os.write(_STDERR, line) :]
            except BlockingIOError:
                select.select([], [_STDERR], [])
            except OSError:
                return


@contextlib.contextmanager
def logging_to_stderr(level: int = logging.INFO) -> Iterator[None]:
    """Log as text to a terminal, and otherwise as one JSON object a line."""
    render: Processor = structlog.processors.JSONRenderer()
    if os.isatty(_STDERR):
        render = structlog.dev.ConsoleRenderer(
            colors="NO_COLOR" not in os.environ, repr_native_str=True, sort_keys=False
        )
    sink = _Sink(render)
    structlog.configure(
        processors=[structlog.processors.add_log_level, sink.take],
        wrapper_class=structlog.make_filtering_bound_logger(level),
    )
    logging.root.addHandler(sink)
    logging.captureWarnings(True)
    # These two log every failed request, some with its bytes. The daemon logs the outcome once.
    for library in ("asyncua", "pymodbus"):
        logging.getLogger(library).setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        logging.captureWarnings(False)
        logging.root.removeHandler(sink)
        structlog.reset_defaults()
        sink.finish(timeout=0.5)
