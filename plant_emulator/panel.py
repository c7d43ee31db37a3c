"""The PLC's own operator panel: it reads or sets a tag of a running emulator, over Modbus TCP."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from deadtime.errors import UserError
from deadtime.schema import nearest
from plant_emulator.plc import Plc
from plant_emulator.registers import Slot, lay_out
from plant_emulator.settings import EmulatorSettings, ModbusSettings, split_listen

_NOT_READY = (
    "the PLC is not ready to hand back; check that the daemon runs and that `deadtime status` "
    "shows the loop in track"
)


class Panel:
    """A tag is named `PLANT.TAG`, or `TAG` for one of the device. Every method raises UserError."""

    def __init__(self, settings: EmulatorSettings) -> None:
        modbus = settings.modbus if settings.opcua else settings.modbus or ModbusSettings()
        if modbus is None or modbus.serial or modbus.framing != "tcp":
            raise UserError(
                "--get and --set need a Modbus TCP server; give the config a plain [modbus] table"
            )
        self._modbus = modbus
        self._slots = {
            f"{point.plant}.{point.tag.role}" if point.plant else point.tag.role: slot
            for point, slot in lay_out(Plc(settings), modbus).items()
        }

    def get(self, name: str) -> float:
        slot = self._slot(name)
        with self._connection() as client:
            return _read(client, slot)

    def set(self, assignment: str) -> None:
        """`assignment` is `NAME=VALUE`."""
        name, value = _parsed(assignment)
        slot = self._slot(name)
        if not (slot.point.tag.writable and slot.point.tag.takes(value)):
            raise UserError(f"{name} does not take {value:g}; see docs/reference/emulator.md")
        # The real button does nothing unless the PLC is ready, and here no lamp would show why.
        plant, _, role = name.rpartition(".")
        if role == "hand_back" and value and not self.get(f"{plant}.ready"):
            raise UserError(_NOT_READY)
        with self._connection() as client:
            _write(client, slot, value, self._modbus.write_function == 6)

    def _slot(self, name: str) -> Slot:
        if name not in self._slots:
            raise UserError(f"there is no tag {name!r}; {nearest(name, self._slots)}")
        return self._slots[name]

    @contextmanager
    def _connection(self) -> Iterator[ModbusTcpClient]:
        host, port = split_listen(self._modbus.listen)
        try:
            with ModbusTcpClient(host, port=port, retries=0) as client:
                yield client
        except ModbusException:
            raise UserError(
                f"no emulator answers at {self._modbus.listen}; start it with the same config"
            ) from None


def _parsed(assignment: str) -> tuple[str, float]:
    name, _, text = assignment.rpartition("=")
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not (name and math.isfinite(value)):
        raise UserError(f"--set {assignment!r} is not TAG=NUMBER; write it like TIC101.step_load=5")
    return name, value


def _read(client: ModbusTcpClient, slot: Slot) -> float:
    unit = slot.unit_id or 1
    if slot.is_coil:
        return float(_checked(client.read_coils(slot.address, device_id=unit)).bits[0])
    reply = client.read_holding_registers(slot.address, count=slot.width, device_id=unit)
    return slot.decode(list(_checked(reply).registers))


def _write(client: ModbusTcpClient, slot: Slot, value: float, one_by_one: bool) -> None:
    unit, registers = slot.unit_id or 1, slot.encode(value)
    if one_by_one and len(registers) > 1:
        raise UserError("--set cannot write so wide a value with function 6; remove write_function")
    if slot.is_coil:
        _checked(client.write_coil(slot.address, bool(value), device_id=unit))
    elif one_by_one:
        _checked(client.write_register(slot.address, registers[0], device_id=unit))
    else:
        _checked(client.write_registers(slot.address, registers, device_id=unit))


def _checked(reply: ModbusPDU) -> ModbusPDU:
    if reply.isError():
        raise UserError("the emulator refused the request; check that it runs with the same config")
    return reply
