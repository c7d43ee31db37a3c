"""The OPC UA server, from a client's side."""

import math
from contextlib import asynccontextmanager

import pytest
from asyncua import Client, ua

from plant_emulator.emulator import Emulator
from tests.emulator.rig import config, until


@asynccontextmanager
async def connected(**habits):
    async with Emulator(config(opcua=habits), real_time=False) as emulator:  # noqa: SIM117
        async with client_of(emulator) as client:
            yield emulator, client


def client_of(emulator):
    return Client(emulator.url("opcua"), timeout=30, watchdog_intervall=60)


def bare(value, kind=ua.VariantType.Float):
    return ua.DataValue(ua.Variant(value, kind), StatusCode=None)


async def test_a_written_mv_moves_the_plant_and_is_logged():
    async with connected() as (emulator, client):
        pv, mv = client.get_node("ns=2;s=A.PV"), client.get_node("ns=2;s=A.MV")
        await mv.write_value(53.0)
        await client.get_node("ns=2;s=A.StepLoad").write_value(1.0)
        assert await pv.read_value() == 20
        emulator.advance(0.1)
        assert await pv.read_value() == 28
        assert emulator.writes[0] == (0, "opcua", "A", "mv", 53)
        with pytest.raises(ua.uaerrors.BadNotWritable):
            await pv.write_value(1.0)
        with pytest.raises(ua.uaerrors.BadOutOfRange):
            await client.get_node("ns=2;s=A.StepLoad").write_value(math.nan)
        with pytest.raises(ua.uaerrors.BadNodeIdUnknown):
            await client.get_node("ns=2;s=B.MV").write_value(1.0)
        assert len(emulator.writes) == 2

        await client.get_node("ns=2;s=A.BadStatus").write_value(True)
        reading = await pv.read_data_value(raise_on_bad_status=False)
        assert (reading.Value.Value, reading.StatusCode.name) == (28, "BadSensorFailure")
        emulator["A"]["bad_status"] = False
        await client.get_node("ns=2;s=A.Lost").write_value(True)
        emulator.advance(0.1)
        assert math.isnan(await pv.read_value())


async def test_a_strict_server():
    habits = ("refuse_timestamps", "refuse_double", "refuse_subscriptions")
    limits = {"max_nodes": 2, "max_sessions": 1}
    async with connected(**dict.fromkeys(habits, True), **limits) as (emulator, client):
        mv = client.get_node("ns=2;s=A.MV")
        with pytest.raises(ua.uaerrors.BadWriteNotSupported):
            await mv.write_value(1.0, ua.VariantType.Float)
        with pytest.raises(ua.uaerrors.BadTypeMismatch):
            await mv.write_value(bare(2.0, ua.VariantType.Double))
        with pytest.raises(ua.uaerrors.BadTooManyOperations):
            await client.write_values([mv] * 3, [bare(3.0)] * 3)
        await mv.write_value(bare(4.0))
        assert emulator.written("mv", "A") == [4]

        assert await client.read_values([client.get_node(f"i={i}") for i in (11705, 11707)]) == [
            2,
            2,
        ]
        with pytest.raises(ua.uaerrors.BadTooManyOperations):
            await client.read_values([mv] * 3)
        with pytest.raises(ua.uaerrors.BadTooManySubscriptions):
            await client.create_subscription(100, None)
        with pytest.raises(ua.uaerrors.BadTooManySessions):
            await client_of(emulator).connect()


async def test_a_restart_keeps_the_port_and_the_tags_and_can_shift_the_namespace():
    async with Emulator(config(opcua={}), real_time=False) as emulator:
        url = emulator.url("opcua")
        emulator["A"]["mv"] = 61
        await emulator.restart(namespace_index=4)
        assert emulator.url("opcua") == url
        assert emulator.address("opcua", "mv", "A") == "nsu=urn:plant-emulator;s=A.MV"
        async with client_of(emulator) as client:
            assert await client.get_namespace_index("urn:plant-emulator") == 4
            assert await client.get_node("ns=4;s=A.MV").read_value() == 61
            with pytest.raises(ua.uaerrors.BadNodeIdUnknown):
                await client.get_node("ns=2;s=A.MV").read_value()


async def test_a_viewer_can_browse_and_subscribe():
    seen = []

    class Viewer:
        def datachange_notification(self, node, value, data):
            seen.append(value)

    async with connected() as (emulator, client):
        pv = await client.nodes.objects.get_child(["2:A", "2:PV"])
        subscription = await client.create_subscription(20, Viewer())
        await subscription.subscribe_data_change(pv)
        await until(lambda: seen)
        emulator["A"]["mv"] = 55
        emulator.advance(0.1)
        await until(lambda: len(seen) > 1)
        await subscription.delete()
    assert seen == [20, 30]
