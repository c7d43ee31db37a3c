"""A small emulator config, and waiting on it."""

import asyncio

ANY_PORT = {"listen": "127.0.0.1:0"}
# With no lag and no dead time, one cycle shows the MV's effect: PV = 20 + 2 (MV - 50).
GAIN_OF_TWO = {"num": [2], "den": [1], "pv": 20, "mv": 50}


def config(plant=None, **servers):
    return {
        "cycle": 0.1,
        "plants": {"A": GAIN_OF_TWO | (plant or {})},
        **{name: keys if "serial" in keys else ANY_PORT | keys for name, keys in servers.items()},
    }


def port(emulator, protocol):
    return int(emulator.url(protocol).rpartition(":")[2])


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.01)
