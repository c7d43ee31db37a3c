"""A Modbus device, or a gateway with several units, on one connection."""

from collections.abc import Sequence
from typing import cast

from deadtime.fieldbus.link import Batch, LinkError, silence
from deadtime.fieldbus.modbus.reader import Reader
from deadtime.fieldbus.modbus.units import Units
from deadtime.fieldbus.modbus.wire import Wire
from deadtime.fieldbus.modbus.writer import Writer
from deadtime.fieldbus.settings import DeviceSettings
from deadtime.fieldbus.tags import ModbusTag, Tag


class ModbusLink:
    def __init__(self, settings: DeviceSettings) -> None:
        silence("pymodbus")
        self._settings = settings
        self._units = Units(settings)
        self._wire: Wire | None = None

    @property
    def warnings(self) -> list[str]:
        return []

    async def connect(self) -> None:
        await self.close()
        self._units.reconnected()
        self._wire = Wire(self._settings, self._units.revive)
        try:
            await self._wire.open()
        except BaseException:
            await self.close()
            raise

    async def close(self) -> None:
        if self._wire:
            self._wire.shut()
            self._wire = None

    async def plan(self, reads: Sequence[Tag], writes: Sequence[Tag]) -> Batch:
        if self._wire is None:
            raise LinkError("the link is closed")
        read_tags, write_tags = cast(list[ModbusTag], reads), cast(list[ModbusTag], writes)
        return _ModbusBatch(read_tags, write_tags, self._wire, self._units, self._settings)


class _ModbusBatch:
    def __init__(
        self,
        reads: Sequence[ModbusTag],
        writes: Sequence[ModbusTag],
        wire: Wire,
        units: Units,
        settings: DeviceSettings,
    ) -> None:
        self.faults: dict[int, str] = {}
        # Modbus has no way to ask whether a register takes a write.
        self.unwritable: dict[int, str] = {}
        self._reads, self._wire, self._units = reads, wire, units
        self._reader = Reader(reads, wire, units, settings)
        self._writer = Writer(writes, wire, units, settings)
        one_per_unit = {tag.unit_id: tag for tag in reversed([*reads, *writes])}
        self._probes = [units.use(unit, t.table, t.address) for unit, t in one_per_unit.items()]

    async def read(self) -> list[float]:
        if self._units.silent:
            await self._units.probe(self._wire, self._probes)
        values, self.faults = await self._reader.read()
        return values

    async def write(self, values: Sequence[float]) -> dict[int, str]:
        if self._units.silent and not self._reads:
            await self._units.probe(self._wire, self._probes)
        return await self._writer.write(values)

    def resolution(self, index: int) -> float:
        return self._writer.encoder.resolution(index)

    def counts_to(self, index: int) -> int:
        return self._writer.encoder.counts_to(index)

    def type_name(self, index: int) -> str:
        return self._reads[index].type.name

    def requests(self) -> tuple[int, int]:
        return self._reader.requests(), self._writer.requests()
