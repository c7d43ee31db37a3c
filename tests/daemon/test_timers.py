import asyncio
import socket
import time

from deadtime.daemon.timers import precise_loop


def test_timers_are_never_early_and_sockets_still_wake_the_loop():
    async def main():
        for seconds in (0.0003, 0.002, 0.06):
            started = time.monotonic()
            await asyncio.sleep(seconds)
            assert time.monotonic() - started >= seconds - 1e-6
        ours, theirs = socket.socketpair()
        with ours, theirs:
            ours.setblocking(False)
            loop = asyncio.get_running_loop()
            loop.call_later(0.01, theirs.send, b"x")
            return await asyncio.wait_for(loop.sock_recv(ours, 1), 60)

    with asyncio.Runner(loop_factory=precise_loop) as runner:
        assert runner.run(main()) == b"x"
