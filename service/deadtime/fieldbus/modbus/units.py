"""The units behind one connection: their replies are checked, and a silent one is set aside."""

import struct
import time
from dataclasses import dataclass

from deadtime.fieldbus.link import LinkError
from deadtime.fieldbus.modbus.wire import Wire
from deadtime.fieldbus.settings import DeviceSettings

_EXCEPTIONS = {
    1: "illegal function; check the table, or the device's write_function",
    2: "illegal data address; check the address, which is 0-based, and the type's length",
    3: "illegal data value; check the address and the value, or lower max_registers",
    4: "device failure; check the device",
    5: "still working on a request; try a request_pause",
    6: "device busy; try a request_pause",
    10: "the gateway has no path to this unit; check unit_id",
    11: "the unit does not answer the gateway; check unit_id and the wiring",
}


@dataclass(frozen=True, slots=True)
class Failure:
    reason: str
    # The device understood the request and said no, so one of its addresses may be the cause.
    refused: bool = False


@dataclass(slots=True)
class _Silence:
    failure: Failure
    retry_at: float = 0.0
    wait: float = 0.0


class Units:
    """Lives as long as the link, so that a unit which owes a reply is known after a reconnect."""

    def __init__(self, settings: DeviceSettings) -> None:
        self._timeout = settings.timeout
        self._probes: dict[int, bytes] = {}
        self.silent: dict[int, _Silence] = {}

    def reconnected(self) -> None:
        self._probes.clear()
        for silence in self.silent.values():
            silence.retry_at = 0.0

    def add(self, unit: int, read_function: int, address: int) -> None:
        self._probes.setdefault(unit, struct.pack(">BHH", read_function, address, 1))

    def heard(self, unit: int) -> None:
        """A late reply shows that the unit is there: give it a full time-out at the next scan."""
        self.silent.pop(unit, None)

    async def ask(
        self, wire: Wire, unit: int, request: bytes, head: bytes, size: int
    ) -> bytes | Failure:
        """The reply, which must start with `head` and be `size` bytes long."""
        if unit in self.silent:
            return self.silent[unit].failure
        reply = await wire.ask(unit, request, self._timeout)
        if reply is not None and len(reply) == size and reply.startswith(head):
            return reply
        if reason := self._absence(reply, unit):
            failure = Failure(reason)
            self.silent[unit] = _Silence(failure)
            self._require_one_alive()
            return failure
        if reply and len(reply) == 2 and reply[0] == request[0] | 0x80:
            meaning = _EXCEPTIONS.get(reply[1], "see the device's manual")
            return Failure(f"Modbus exception {reply[1]}: {meaning}", reply[1] not in (5, 6))
        wire.keep_quiet()
        return Failure("the reply does not match the request; check the line, or any gateway")

    async def probe(self, wire: Wire, units: frozenset[int]) -> None:
        """Ask the silent ones among `units` whether they are back, ever less often."""
        for unit, silence in list(self.silent.items()):
            if unit not in units or time.monotonic() < silence.retry_at:
                continue
            # The other units wait meanwhile. On TCP a reply that comes later still counts.
            brief = not wire.rtu and wire.round_trip and self._probes.keys() - self.silent.keys()
            patience = min(self._timeout, 0.01 + 3 * wire.round_trip) if brief else self._timeout
            longest = max(5.0, self._timeout * (30 if wire.rtu else 5))
            silence.wait = min(longest, max(2 * silence.wait, self._timeout * (1 + 5 * wire.rtu)))
            silence.retry_at = time.monotonic() + silence.wait
            if not self._absence(await wire.ask(unit, self._probes[unit], patience), unit):
                # That may have been the reply it owed, with the probe's own still to come.
                wire.keep_quiet()
                self.heard(unit)
                continue
            if self._probes.keys() - self.silent.keys():
                break
        self._require_one_alive()

    def _absence(self, reply: bytes | None, unit: int) -> str | None:
        if reply is None:
            remedy = "check unit_id and the wiring, or raise timeout"
            return f"unit {unit} gave no valid reply in {self._timeout:g} s; {remedy}"
        if len(reply) == 2 and reply[0] & 0x80 and reply[1] in (10, 11):
            return f"unit {unit}: {_EXCEPTIONS[reply[1]]}"
        return None

    def _require_one_alive(self) -> None:
        if self._probes and self._probes.keys() <= self.silent.keys():
            first = self.silent[min(self._probes)].failure.reason
            raise LinkError(first if len(self._probes) == 1 else f"no unit answers: {first}")
