"""Starts and stops the web server."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator

import structlog

from deadtime.config.service import ServiceSettings
from deadtime.daemon.service import Daemon
from deadtime.errors import UserError
from deadtime.web.access import Access
from deadtime.web.admission import Admission
from deadtime.web.app import create_app
from deadtime.web.http import Pool
from deadtime.web.limits import TimeSlices

log = structlog.get_logger()


@contextlib.asynccontextmanager
async def serving(daemon: Daemon) -> AsyncIterator[None]:
    """Serve the faceplate, the API and the metrics. Raises UserError if that cannot be done."""
    settings = daemon.config.service
    access = Access(daemon)
    slices = TimeSlices()
    pool = Pool(
        Admission(create_app(daemon, access, slices), access, slices), settings.tls_context()
    )
    with _listen(settings) as listener:
        accepting = asyncio.create_task(pool.accept(listener), name="web server")
        log.info("listening", url=settings.url, tokens=access.uses_tokens)
        try:
            yield
        finally:
            accepting.cancel()
            await asyncio.wait([accepting])
            listener.close()
            await pool.close()


def _listen(settings: ServiceSettings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        listener = socket.create_server(
            (settings.host, settings.port),
            family=family,
            backlog=1024,
            dualstack_ipv6=settings.host == "::" and socket.has_dualstack_ipv6(),
        )
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]
        raise UserError(
            f"service.listen: cannot listen on {settings.listen}: {cause}; stop the program that "
            "has the port (another deadtime?) or choose another address"
        ) from None
    # Accepted sockets inherit this. Without it the body of each answer waits 40 ms for the
    # client to acknowledge the head.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    listener.setblocking(False)
    return listener
