"""Where each loop's signals are, for the servers, the daemon and its rivals alike."""

from tests.peers.node_opcua import NAMESPACE

LEVEL = 50.0
"""The servers move every PV around this, and every MV starts here."""

MAX_MODBUS_LOOPS = 10_000
MV_REGISTER = 2 * MAX_MODBUS_LOOPS
HEARTBEAT_REGISTER = 4 * MAX_MODBUS_LOOPS


def node_name(role, k):
    return f"{role}{k}"


def array_name(role, loops):
    return f"{role}sOf{loops}"


def tag(layout, role, k, loops):
    """As the daemon's config spells it."""
    if layout == "modbus":
        return f'"holding:{2 * k + (MV_REGISTER if role == "MV" else 0)}"'
    if layout == "nodes":
        return f'"nsu={NAMESPACE};s={node_name(role, k)}"'
    return f'{{ address = "nsu={NAMESPACE};s={array_name(role, loops)}", index = {k} }}'


def heartbeat(layout):
    return f"holding:{HEARTBEAT_REGISTER}" if layout == "modbus" else f"nsu={NAMESPACE};s=Heartbeat"
