"""What the daemon is compared with. Each runs as a process of its own, and prints JSON:

python -m benchmarks.scan.rivals (script | floor) LAYOUT URL LOOPS SCAN SECONDS
python -m benchmarks.scan.rivals timer SCAN SECONDS
"""

import asyncio
import json
import logging
import struct
import sys
import time
from contextlib import asynccontextmanager
from urllib.parse import urlsplit

from asyncua import Client, ua
from pymodbus.client import AsyncModbusTcpClient
from simple_pid import PID

from benchmarks.scan.addresses import LEVEL, MV_REGISTER, NAMESPACE, array_name, node_name

_FLOATS_PER_READ, _FLOATS_PER_WRITE = 62, 61


def _controllers(loops):
    return [
        PID(0.3, 0.05, 0, LEVEL, sample_time=None, output_limits=(0, 100), starting_output=LEVEL)
        for _ in range(loops)
    ]


@asynccontextmanager
async def modbus(url, loops, layout):
    """Gives two coroutine functions, each of which scans all loops once: script and floor."""
    address = urlsplit(url)
    controllers = _controllers(loops)

    async def read(first, count):
        words = (await client.read_holding_registers(2 * first, count=2 * count)).registers
        return struct.unpack(f">{count}f", struct.pack(f">{2 * count}H", *words))

    async def write(first, values):
        words = struct.unpack(f">{2 * len(values)}H", struct.pack(f">{len(values)}f", *values))
        reply = await client.write_registers(MV_REGISTER + 2 * first, list(words))
        assert not reply.isError(), reply

    async def script():
        for k, controller in enumerate(controllers):
            [pv] = await read(k, 1)
            await write(k, [controller(pv)])

    async def floor():
        values = []
        for k in range(0, loops, _FLOATS_PER_READ):
            values += await read(k, min(_FLOATS_PER_READ, loops - k))
        for k in range(0, loops, _FLOATS_PER_WRITE):
            await write(k, values[k : k + _FLOATS_PER_WRITE])

    async with AsyncModbusTcpClient(address.hostname, port=address.port) as client:
        yield {"script": script, "floor": floor}


@asynccontextmanager
async def opcua(url, loops, layout):
    controllers = _controllers(loops)

    def plain(value):
        return ua.DataValue(ua.Variant(value, ua.VariantType.Float), StatusCode=None)

    async def script():
        for pv, mv, controller in zip(pvs, mvs, controllers, strict=True):
            await mv.write_value(plain(controller(await pv.read_value())))

    async def floor():
        await client.write_values(mvs, [plain(value) for value in await client.read_values(pvs)])

    def nodes(role):
        names = [node_name(role, k) for k in range(loops)]
        names = [array_name(role, loops)] if layout == "arrays" else names
        return [client.get_node(ua.NodeId(name, index)) for name in names]

    async with Client(url, timeout=30, watchdog_intervall=30) as client:
        index = await client.get_namespace_index(NAMESPACE)
        pvs, mvs = nodes("PV"), nodes("MV")
        yield {"script": script, "floor": floor}


async def deadlines(scan, seconds):
    """Wakes on a grid, skipping the deadlines that are past. Gives each lateness."""
    start = due = time.monotonic()
    while due < start + seconds:
        due += scan
        await asyncio.sleep(due - time.monotonic())
        lateness = max(0.0, time.monotonic() - due)
        due += lateness // scan * scan
        yield lateness


async def scan_cost(rival, layout, url, loops, scan, seconds):
    async with (modbus if layout == "modbus" else opcua)(url, loops, layout) as rivals:
        await rivals[rival]()
        scans, cpu = 0, time.process_time()
        async for _ in deadlines(scan, seconds):
            await rivals[rival]()
            scans += 1
        return (time.process_time() - cpu) / scans / loops


async def timer(scan, seconds):
    return [lateness async for lateness in deadlines(scan, seconds)]


if __name__ == "__main__":
    logging.getLogger("asyncua").setLevel(logging.ERROR)
    match sys.argv[1:]:
        case ["timer", scan, seconds]:
            work = timer(float(scan), float(seconds))
        case [rival, layout, url, loops, scan, seconds]:
            work = scan_cost(rival, layout, url, int(loops), float(scan), float(seconds))
        case _:
            sys.exit(__doc__)
    print(json.dumps(asyncio.run(work)))
