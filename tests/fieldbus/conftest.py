import pytest

from tests.peers.libmodbus import LibModbus
from tests.peers.node_opcua import NodeOpcua, node

NUMERIC_TYPES = "SByte Byte Int16 UInt16 Int32 UInt32 Int64 UInt64 Float Double".split()  # noqa: SIM905


@pytest.fixture(scope="package")
def libmodbus():
    with LibModbus(addresses=5000) as plc:
        yield plc


@pytest.fixture(scope="package")
def node_opcua():
    """It takes 10 nodes in a call, has our namespace at index 5, and offers every security."""
    nodes = {name: node(0, name) for name in NUMERIC_TYPES}
    nodes |= {f"N{k}": node(float(k)) for k in range(35)}
    nodes |= {
        "PV": node(20.0, writable=False),
        "MV": node(30.0),
        "Flaky": node(42.0),
        "Bit": node(False, "Boolean"),
        "Text": node("[red]on\x1b[2J", "String"),
        "Array": node([float(k) for k in range(10)]),
        "Bits": node([False] * 4, "Boolean"),
    }
    with NodeOpcua(
        nodes, max_nodes=10, shift=3, security=("None", "Sign", "SignAndEncrypt")
    ) as plc:
        yield plc
