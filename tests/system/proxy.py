"""A TCP relay between a daemon and a PLC, on which a test can spoil the link."""

import asyncio
import contextlib
import random
from urllib.parse import urlsplit


class Proxy:
    """Faults: "dropped", "silent", "deaf" (only replies are lost), "late", "short", "garbled"."""

    def __init__(self, url, seed=0):
        self._target = urlsplit(url)
        self._random = random.Random(seed)
        self._relays = set()
        self.fault = None
        self.lateness = 1.0
        self.on_request = None

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", 0)
        port = self._server.sockets[0].getsockname()[1]
        self.url = f"{self._target.scheme}://127.0.0.1:{port}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.spoil("dropped")
        await asyncio.gather(*self._relays, return_exceptions=True)
        await self._server.wait_closed()

    def spoil(self, fault):
        self.fault = fault
        if fault == "dropped":
            for relay in self._relays:
                relay.cancel()

    def _accept(self, reader, writer):
        if self.fault == "dropped":
            writer.close()
            return
        relay = asyncio.create_task(self._relay(reader, writer))
        self._relays.add(relay)
        relay.add_done_callback(lambda _: (self._relays.discard(relay), writer.close()))

    async def _relay(self, client_reader, client):
        with contextlib.suppress(OSError):
            reader, server = await asyncio.open_connection("127.0.0.1", self._target.port)
            replies = asyncio.create_task(self._pass_replies(reader, client))
            try:
                while data := await client_reader.read(65536):
                    if self.on_request:
                        self.on_request(data)
                    if self.fault != "silent":
                        server.write(data)
            finally:
                replies.cancel()
                server.close()

    async def _pass_replies(self, reader, client):
        with contextlib.suppress(OSError):
            while data := await reader.read(65536):
                if self.fault == "late":
                    await asyncio.sleep(self.lateness)
                elif self.fault == "short":
                    data = data[: self._random.randrange(1, max(2, len(data)))]
                elif self.fault == "garbled":
                    data = self._random.randbytes(len(data))
                if self.fault not in ("silent", "deaf") and not client.is_closing():
                    client.write(data)
        client.close()
