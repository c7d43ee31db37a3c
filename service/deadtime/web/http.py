"""HTTP connections that are served one at a time, so that no crowd of clients can delay a scan.

asyncio serves every readable socket before it looks at its timers again, so two hundred requests
that arrive together would be parsed and answered in one go. Here bytes that arrive only join a
queue, and the parser gets a small piece of one connection's bytes at a time.

That is worth extending uvicorn's protocol class for. In one trial of a few seconds, with 200
requests together each second, a 10 ms scan was at most 4 ms late with the queue, and 70 to 80 ms
without it.
"""

import asyncio
import socket
import ssl
import time

import h11
import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.h11_impl import H11Protocol
from uvicorn.server import ServerState

from deadtime.web import limits

_PIECE_BYTES = 1024
_STOP_SECONDS = 2.0


class Connection(H11Protocol):
    """One client's socket. The application finds it in `scope["state"]["connection"]`."""

    def __init__(self, pool: "Pool", client: socket.socket, tls: ssl.SSLContext | None) -> None:
        super().__init__(pool.config, pool.state, {"connection": self})
        self.pool = pool
        self.opened = time.monotonic()
        self.commanded = False
        """Whether it has carried a command. Its reads are then never throttled."""
        self.answering = False
        self._inbox = bytearray()
        self._discarding = False
        self._client_done = False
        self._client_timeout: asyncio.TimerHandle | None = None
        self._socket = client
        self._opening = asyncio.create_task(
            self.loop.connect_accepted_socket(lambda: self, client, ssl=tls)
        )
        self._opening.add_done_callback(self._opened)
        self._wait_for_client()

    def _opened(self, opening: asyncio.Task[object]) -> None:
        if opening.cancelled() or opening.exception():
            self._forget()
            # The transport, if it got that far, lets go of the socket in the next iteration.
            self.loop.call_soon(self._socket.close)

    def abort(self) -> None:
        self._forget()
        if not self._opening.cancel() and self.transport:
            self.transport.abort()

    def discard_input(self) -> None:
        """Drop, unparsed, whatever else the client sends."""
        self._discarding = True

    def connection_lost(self, exc: Exception | None) -> None:
        self._forget()
        super().connection_lost(exc)

    def _forget(self) -> None:
        self._stop_waiting()
        self.pool.leave(self)

    def data_received(self, data: bytes) -> None:
        self._inbox += data
        if len(self._inbox) > limits.MAX_BODY_BYTES:
            self.transport.pause_reading()
        self.handle_events()

    def eof_received(self) -> bool:  # type: ignore[override]
        """Stay open for a client that closes its half and waits for the answer, as nc does."""
        self._client_done = True
        return self.scheme == "http" and (self.answering or bool(self._inbox))

    def handle_events(self) -> None:
        """uvicorn calls this after each answer, for requests that were sent ahead."""
        if not self.answering and (self._inbox or self.conn.trailing_data[0] or self._client_done):
            self.pool.queue(self)

    def parse_some(self) -> None:
        if self.transport.is_closing():
            return
        if self._discarding:
            self._inbox.clear()
        else:
            # To h11 an empty piece means the end of the stream.
            if self._inbox:
                self.conn.receive_data(bytes(self._inbox[:_PIECE_BYTES]))
                del self._inbox[:_PIECE_BYTES]
            super().handle_events()
            if self.conn.their_state not in (h11.IDLE, h11.SEND_BODY):
                self.answering = True
                if not self.flow.write_paused:
                    self._stop_waiting()
        if self._inbox:
            self.handle_events()
        elif self._client_done:
            if not self.answering:
                self.transport.close()
        elif not self.transport.is_closing():
            self.transport.resume_reading()

    def on_response_complete(self) -> None:
        self.answering = False
        self._wait_for_client()
        super().on_response_complete()
        # Idle connections are timed here, so that a request waiting its turn is not cut off.
        self._unset_keepalive_if_required()

    def pause_writing(self) -> None:
        self._wait_for_client()
        super().pause_writing()

    def resume_writing(self) -> None:
        if self.answering:
            self._stop_waiting()
        super().resume_writing()

    def _wait_for_client(self) -> None:
        self._stop_waiting()
        self._client_timeout = self.loop.call_later(limits.CLIENT_SECONDS, self.abort)

    def _stop_waiting(self) -> None:
        if self._client_timeout:
            self._client_timeout.cancel()


class Pool:
    """The open connections, and the queue in which they wait for their turn."""

    def __init__(self, app: ASGIApp, tls: ssl.SSLContext | None) -> None:
        self.config = uvicorn.Config(
            app,
            http="h11",
            ws="none",
            lifespan="off",
            interface="asgi3",
            log_config=None,
            # uvicorn warns of every malformed request, which lets any client fill the log.
            log_level="error",
            access_log=False,
            proxy_headers=False,
            h11_max_incomplete_event_size=limits.MAX_HEAD_BYTES,
        )
        self.state = ServerState()
        self._tls = tls
        self._open: set[Connection] = set()
        self._waiting: dict[Connection, None] = {}
        self._resting: asyncio.Handle | None = None

    @property
    def crowded(self) -> bool:
        return len(self._waiting) + len(self.state.tasks) > limits.CROWD

    async def accept(self, listener: socket.socket) -> None:
        """Take connections until cancelled."""
        loop = asyncio.get_running_loop()
        # A TLS handshake costs the event loop about as much as five requests.
        rest = limits.SLICE_SECONDS * (5 if self._tls else 1)
        while True:
            try:
                client, _ = await loop.sock_accept(listener)
            except OSError:
                await asyncio.sleep(0.1)  # Out of file descriptors, or the client has left.
                continue
            full = len(self._open) >= limits.MAX_CONNECTIONS
            if full:
                # Turning newcomers away would let idle sockets lock the operator out.
                min(self._open, key=lambda c: (c.answering, c.commanded, c.opened)).abort()
            self._open.add(Connection(self, client, self._tls))
            # When full, a newcomer must get its turn before later ones push it out.
            await asyncio.sleep(3 * rest if full else rest)

    def queue(self, connection: Connection) -> None:
        self._waiting[connection] = None
        if self._resting is None:
            self._resting = connection.loop.call_soon(self._serve_next)

    def leave(self, connection: Connection) -> None:
        self._open.discard(connection)
        self._waiting.pop(connection, None)

    def _serve_next(self) -> None:
        self._resting = None
        if self._waiting:
            connection = next(iter(self._waiting))
            del self._waiting[connection]
            self._resting = connection.loop.call_later(limits.SLICE_SECONDS, self._serve_next)
            connection.parse_some()

    async def close(self) -> None:
        """Let the requests in progress finish, briefly, and drop every connection."""
        for connection in [c for c in self._open if not c.answering]:
            connection.abort()
        if self.state.tasks:
            await asyncio.wait(self.state.tasks, timeout=_STOP_SECONDS)
        for connection in list(self._open):
            connection.abort()
        for task in self.state.tasks:
            task.cancel()
        await asyncio.gather(*self.state.tasks, return_exceptions=True)
        # Aborted transports close their sockets in later iterations.
        await asyncio.sleep(10 * limits.SLICE_SECONDS)
