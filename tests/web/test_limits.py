"""Oversized bodies, slow clients and floods, over real sockets."""

import asyncio
import contextlib
import itertools
import time
from collections import Counter

import pytest

from deadtime.web import limits
from tests.web.rig import path, running, until

GET = b"GET %s HTTP/1.1\r\nHost: localhost\r\n\r\n"
PUT = b"PUT /api/v1/loops/TIC/mv HTTP/1.1\r\nHost: localhost\r\n%s\r\n\r\n"


@pytest.fixture
async def connect(rig):
    writers = []

    async def open_one(data=b""):
        reader, writer = await rig.open_socket()
        writers.append(writer)
        writer.write(data)
        return reader, writer

    yield open_one
    for writer in writers:
        writer.transport.abort()


async def read_status(reader):
    head = await reader.readuntil(b"\r\n\r\n")
    await reader.readexactly(int(head.partition(b"content-length: ")[2].split()[0]))
    return int(head.split()[1])


async def closed(reader):
    with contextlib.suppress(ConnectionError):
        await asyncio.wait_for(reader.read(), 60)
    return True


async def test_an_oversized_body_is_refused_before_it_is_read(rig, connect):
    reader, _ = await connect(PUT % b"Content-Length: 999999999999")
    assert await read_status(reader) == 413

    async def chunks():
        for _ in range(100):
            yield b" " * 10_000

    for content in (b" " * 5_000_000, chunks()):
        assert (await rig.http.put(path("TIC", "mv"), content=content)).status_code == 413
    fits = b'{"value": 42}'.ljust(limits.MAX_BODY_BYTES)
    assert (await rig.http.put(path("TIC", "mv"), content=fits + b" ")).status_code == 413
    assert (await rig.http.put(path("TIC", "mv"), content=fits)).status_code == 200


async def test_what_is_not_http_gets_400(connect):
    for data in (b"\x16\x03\x01 hello\r\n\r\n", GET % (b"/" + b"x" * 2 * limits.MAX_HEAD_BYTES)):
        reader, _ = await connect(data)
        assert await reader.readline() == b"HTTP/1.1 400 Bad Request\r\n"


async def test_a_client_may_close_its_half_and_wait(rig, connect):
    reader, writer = await connect(PUT % b"Content-Length: 13" + b'{"value": 42}')
    writer.write_eof()
    assert await read_status(reader) == 200
    assert await closed(reader)


async def test_a_slow_client_is_cut_off(rig, connect, monkeypatch):
    monkeypatch.setattr(limits, "CLIENT_SECONDS", 0.2)
    unfinished = [b"", b"GET / HT", PUT % b"Content-Length: 20" + b'{"value": 42}']
    for reader, _ in [await connect(data) for data in unfinished]:
        assert await closed(reader)
    assert rig.plc.written("mv", "P0") == []


async def test_a_client_that_reads_nothing_is_cut_off(connect, monkeypatch):
    monkeypatch.setattr(limits, "CLIENT_SECONDS", 0.2)
    _, writer = await connect(GET % b"/openapi.json" * 1000)

    def reset():
        writer.write(b" ")
        return writer.is_closing()

    await until(reset)


async def test_idle_sockets_cannot_lock_the_operator_out(rig, connect, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CONNECTIONS", 20)
    monkeypatch.setattr(limits, "CLIENT_SECONDS", 600)
    idle = [await connect(b"GET / HT") for _ in range(30)]
    assert (await rig.http.put(path("TIC", "mv"), json={"value": 42})).status_code == 200
    assert all([await closed(reader) for reader, _ in idle[:11]])


async def test_one_client_is_never_throttled(rig, monkeypatch):
    monkeypatch.setattr(limits, "READ_BURST", 0)
    for _ in range(40):
        assert (await rig.http.get("/api/v1/loops")).status_code == 200
    for value in range(40):
        assert (await rig.http.put(path("TIC", "mv"), json={"value": value})).status_code == 200


async def test_a_flood_is_refused_while_commands_and_probes_pass(rig, connect, monkeypatch):
    monkeypatch.setattr(limits, "READ_BURST", 5)
    monkeypatch.setattr(limits, "READS_PER_SECOND", 1)
    seen = Counter()

    async def flood():
        reader, writer = await connect()
        while True:
            writer.write(GET % b"/api/v1/loops")
            seen[await read_status(reader)] += 1

    flooders = [asyncio.create_task(flood()) for _ in range(20)]
    await until(lambda: seen[429] > 20)
    fresh = {"Connection": "close"}
    for value in range(5):
        reply = await rig.http.put(path("TIC", "mv"), json={"value": value}, headers=fresh)
        assert reply.status_code == 200
        for url in (path("TIC"), "/healthz"):
            assert (await rig.http.get(url, headers=fresh)).status_code == 200
    for flooder in flooders:
        flooder.cancel()
    assert set(seen) == {200, 429}


async def test_commands_in_progress_are_limited(rig, monkeypatch):
    monkeypatch.setattr(limits, "MAX_COMMANDS_IN_PROGRESS", 1)
    # The first of these waits for a worker process to start.
    table = {"structure": "pid", "kp": 0.1}
    sends = [rig.http.put(path("TIC", "controller"), json=table) for _ in range(4)]
    assert {reply.status_code for reply in await asyncio.gather(*sends)} == {200, 429}


@contextlib.contextmanager
def iterations():
    """A clock that counts the event loop's iterations: in each, a due scan would get its turn."""
    count = itertools.count()
    loop = asyncio.get_running_loop()
    now = [0]

    def tick():
        nonlocal handle
        now[0] = next(count)
        handle = loop.call_soon(tick)

    handle = loop.call_soon(tick)
    yield lambda: now[0]
    handle.cancel()


def watch_statuses(rig, monkeypatch, clock, cost=0.0):
    served = type(rig.daemon.loops["TIC"])
    status, calls = served.status, Counter()

    def watched(self):
        calls[clock()] += 1
        time.sleep(cost)
        return status(self)

    monkeypatch.setattr(served, "status", watched)
    return calls


async def test_requests_that_arrive_together_are_served_one_at_a_time(rig, connect, monkeypatch):
    clients = [await connect() for _ in range(30)]
    await rig.http.get("/healthz")
    with iterations() as clock:
        calls = watch_statuses(rig, monkeypatch, clock)
        for _, writer in clients:
            writer.write(GET % path("TIC").encode() * 3)
        assert {await read_status(reader) for reader, _ in clients * 3} == {200}
    assert (calls.total(), max(calls.values())) == (90, 1)


async def test_the_list_of_loops_is_made_in_turns_and_shared(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_LONGEST_SLICE_SECONDS", limits.SLICE_SECONDS)
    loops = {name: {} for name in ["TIC", *map(str, range(59))]}
    async with running(tmp_path, loops) as rig:
        with iterations() as clock:
            calls = watch_statuses(rig, monkeypatch, clock, cost=limits.SLICE_SECONDS / 2)
            replies = await asyncio.gather(*(rig.http.get("/api/v1/loops") for _ in range(8)))
    assert all(list(reply.json()) == list(loops) for reply in replies)
    assert max(calls.values()) <= 2
    assert calls.total() <= 4 * len(loops)
