"""The Modbus server, from the side of raw frames and of mbpoll."""

import asyncio
import shutil
import struct
from contextlib import asynccontextmanager

import pytest

from deadtime.errors import UserError
from plant_emulator.emulator import Emulator
from tests.emulator.rig import GAIN_OF_TWO, config, port, until
from tests.support import require


@asynccontextmanager
async def wire(emulator):
    reader, writer = await asyncio.open_connection("127.0.0.1", port(emulator, "modbus"))
    try:
        async with asyncio.timeout(30):
            yield reader, writer
    finally:
        writer.close()


def frame(request, unit=1):
    pdu = bytes.fromhex(request)
    return struct.pack(">HHHB", 7, 0, len(pdu) + 1, unit) + pdu


async def ask(emulator, request, unit=1):
    async with wire(emulator) as (reader, writer):
        writer.write(frame(request, unit))
        length = struct.unpack(">HHHB", await reader.readexactly(7))[2]
        return (await reader.readexactly(length - 1)).hex()


def serving(plant=None, **habits):
    return Emulator(config(plant, modbus=habits), real_time=False)


async def mbpoll(*arguments):
    require(shutil.which("mbpoll"), "mbpoll", "apt install mbpoll")
    process = await asyncio.create_subprocess_exec(
        "mbpoll", "-0", "-1", "-B", "-o", "10", *arguments, stdout=asyncio.subprocess.PIPE
    )
    output = (await process.communicate())[0].decode()
    assert process.returncode == 0, output
    return [float(line.split()[1]) for line in output.splitlines() if line.startswith("[")]


async def drive_with_mbpoll(emulator, *target):
    await mbpoll("-t", "4:float", "-r", "102", *target, "52.5")
    emulator.advance(0.1)
    assert await mbpoll("-t", "3:float", "-r", "100", "-c", "3", *target) == [25, 52.5, 52.5]
    await mbpoll("-t", "0", "-r", "102", *target, "1")
    assert await mbpoll("-t", "1", "-r", "100", "-c", "3", *target) == [1, 0, 1]
    assert [(w.role, w.value) for w in emulator.writes] == [("mv", 52.5), ("tune_trigger", 1)]


async def test_mbpoll_over_tcp():
    async with serving() as emulator:
        await drive_with_mbpoll(emulator, "-p", str(port(emulator, "modbus")), "127.0.0.1")


async def test_mbpoll_over_a_serial_line(tmp_path):
    require(shutil.which("socat"), "socat", "apt install socat")
    ends = tmp_path / "plc", tmp_path / "master"
    line = await asyncio.create_subprocess_exec(
        "socat", *(f"pty,raw,echo=0,link={e}" for e in ends)
    )
    try:
        await until(lambda: all(end.exists() for end in ends))
        async with serving(serial=str(ends[0])) as emulator:
            assert emulator.url("modbus") == f"modbus-rtu://{ends[0]}"
            await emulator.restart()
            await drive_with_mbpoll(emulator, "-m", "rtu", "-P", "none", str(ends[1]))
    finally:
        line.terminate()
        await line.wait()


async def test_rtu_over_tcp():
    async with serving(framing="rtu") as emulator, wire(emulator) as (reader, writer):
        assert emulator.url("modbus").startswith("modbus-rtu-tcp://127.0.0.1:")
        writer.write(bytes.fromhex("01 03 0000 0001 840a"))
        assert await reader.readexactly(7) == bytes.fromhex("01 03 02 0000 b844")


@pytest.mark.parametrize(
    ("habits", "pv"),
    [
        ({}, "41a00000"),
        ({"byte_order": "CDAB"}, "000041a0"),
        ({"byte_order": "BADC"}, "a0410000"),
        ({"byte_order": "DCBA"}, "0000a041"),
        ({"type": "float64", "byte_order": "CDAB"}, "0000000000004034"),
        ({"type": "int16", "raw_range": [-1000, 1000]}, "fda8"),
        ({"type": "uint32", "raw_range": [0, 1_000_000]}, "00030d40"),
    ],
)
async def test_types_byte_orders_and_scaling(habits, pv):
    width = len(pv) // 4
    async with serving(**habits) as emulator:
        assert (await ask(emulator, f"03 0064 {width:04x}"))[4:] == pv
        await ask(emulator, f"10 {100 + width:04x} {width:04x} {2 * width:02x} {pv}")
        assert emulator.written("mv", "A") == [pytest.approx(20)]
        address = f"holding:{100 + width}"
        expected = {"address": address, **habits} if habits else address
        assert emulator.address("modbus", "mv", "A") == expected


async def test_a_lost_pv_in_an_integer_is_over_range():
    async with serving({"lost": True}, type="int16", raw_range=[0, 27648]) as emulator:
        assert await ask(emulator, "03 0064 0001") == "03027fff"


@pytest.mark.parametrize(
    ("only", "replies"), [(6, ["0600000005", "9001"]), (16, ["8601", "1000000001"])]
)
async def test_a_device_with_one_write_function(only, replies):
    async with serving(write_function=only) as emulator:
        assert [await ask(emulator, r) for r in ("06 0000 0005", "10 0000 0001 02 0005")] == replies
        assert emulator.written("heartbeat") == [5]


@pytest.mark.parametrize(("holes", "reply"), [(False, "0306000041a00000"), (True, "8302")])
async def test_reading_across_a_hole(holes, reply):
    async with serving(holes=holes) as emulator:
        assert await ask(emulator, "03 0063 0003") == reply


async def test_a_refused_block_changes_nothing():
    async with serving() as emulator:
        assert await ask(emulator, "10 0066 0004 08 41a00000 41a00000") == "9002"  # applied_mv
        assert await ask(emulator, "10 006c 0004 08 41a00000 7fc00000") == "9003"  # NaN
        emulator["A"]["refuse_mv"] = True
        assert await ask(emulator, "10 0066 0002 04 41a00000") == "9002"
        assert not emulator.writes
        emulator["A"]["bad_status"] = True
        assert await ask(emulator, "03 0064 0004") == "8304"
        assert await ask(emulator, "03 0066 0002") == "030442480000"


async def test_units_behind_a_gateway():
    table = config(modbus={"holes": True})
    table["plants"]["B"] = GAIN_OF_TWO | {"unit_id": 9}
    async with Emulator(table, real_time=False) as emulator:
        assert emulator.address("modbus", "pv", "B") == {"address": "holding:200", "unit_id": 9}
        replies = [await ask(emulator, "03 00c8 0002", unit) for unit in (9, 1, 5)]
        assert replies == ["030441a00000", "8302", "830b"]


async def test_a_gateway_hangs_up_on_one_client_too_many():
    async with serving(max_connections=1) as emulator:
        async with wire(emulator), wire(emulator) as (second, _):
            assert await second.read() == b""
        await until(lambda: emulator.connections("modbus") == 0)
        assert await ask(emulator, "03 0000 0001") == "03020000"


async def test_a_device_that_needs_a_pause_ignores_an_early_request():
    async with serving(connect_pause=600) as emulator, wire(emulator) as (reader, writer):
        writer.write(frame("06 0000 0005"))
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(reader.read(1), 0.2)
        assert not emulator.writes


async def test_a_restart_asked_for_over_the_wire_drops_the_clients():
    async with serving() as emulator, wire(emulator) as (reader, writer):
        writer.write(frame("06 0002 0001"))
        assert await reader.read() == frame("06 0002 0001")
        while True:
            try:
                assert await ask(emulator, "03 0002 0001") == "03020000"
                break
            except ConnectionRefusedError:
                await asyncio.sleep(0.1)


@pytest.mark.parametrize("protocol", ["modbus", "opcua"])
async def test_a_port_in_use_is_named(protocol):
    async with serving() as first:
        listen = f"127.0.0.1:{port(first, 'modbus')}"
        with pytest.raises(UserError, match=f"cannot serve .*{listen}.*in use"):
            await Emulator(config(**{protocol: {"listen": listen}})).start_servers()
