"""The units behind one connection: their replies are checked, and a silent one is set aside."""

import struct
import time
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, takewhile
from weakref import WeakValueDictionary

from deadtime.fieldbus.link import LinkError
from deadtime.fieldbus.modbus.wire import Request, Wire, is_gateway_fault
from deadtime.fieldbus.settings import DeviceSettings

READ_FUNCTIONS = {"coil": 1, "discrete": 2, "holding": 3, "input": 4}
_REQUESTS = {function: f"a read from {table}" for table, function in READ_FUNCTIONS.items()}
_REQUESTS |= dict.fromkeys((5, 15), "a write to coil") | dict.fromkeys(
    (6, 16), "a write to holding"
)
_EXCEPTIONS = {
    1: "illegal function; check the table, or the device's write_function",
    2: "illegal data address; check the address, which is 0-based, and the type's length",
    3: "illegal data value; check the address and the value, or lower max_registers",
    4: "device failure; check the device",
    5: "still working on a request; try a request_pause",
    6: "device busy; try a request_pause",
    10: "the gateway has no path to it; check unit_id",
    11: "it does not answer the gateway; check unit_id and the wiring",
}


@dataclass(frozen=True, slots=True)
class Failure:
    reason: str
    # The device understood the request and said no, so one of its addresses may be the cause.
    refused: bool = False


@dataclass(frozen=True)
class Probe:
    """The smallest read of a unit. The batches that use the unit keep it alive."""

    request: Request


@dataclass(slots=True)
class _Backoff:
    wait: float = 0.0
    retry_at: float = 0.0


class Units:
    """Lives as long as the link, so that a unit which owes a reply is known after a reconnect."""

    def __init__(self, settings: DeviceSettings) -> None:
        self._timeout = settings.timeout
        # On RTU a probe holds the line for two time-outs, so it is made less often.
        rtu = settings.scheme != "modbus-tcp"
        self._first_wait = self._timeout * (6 if rtu else 1)
        self._longest_wait = max(5.0, 5 * self._first_wait)
        self._probes: WeakValueDictionary[int, Probe] = WeakValueDictionary()
        self._backoffs: dict[int, _Backoff] = {}
        self.silent: dict[int, Failure] = {}

    def reconnected(self) -> None:
        self._probes.clear()
        self._backoffs.clear()

    def use(self, unit: int, table: str, address: int) -> Probe:
        pdu = struct.pack(">BHH", READ_FUNCTIONS[table], address, 1)
        # Any reply will do, a refusal too.
        return self._probes.setdefault(unit, Probe(Request(unit, pdu, b"", 0)))

    def revive(self, unit: int) -> None:
        self.silent.pop(unit, None)

    async def ask(self, wire: Wire, requests: Sequence[Request]) -> list[bytes | Failure]:
        """For each request its good reply, or why there is none."""
        results: list[bytes | Failure] = []
        while len(results) < len(requests):
            if failure := self.silent.get(requests[len(results)].unit):
                results.append(failure)
                continue
            rest = (requests[k] for k in range(len(results) + 1, len(requests)))
            series = chain([requests[len(results)]], takewhile(self._is_for_live_unit, rest))
            replies, unanswered = await wire.ask(series, self._timeout)
            results += replies
            if unanswered:
                results.append(self._no_reply(requests[len(results)]))
            elif not (request := requests[len(results) - 1]).is_answered_by(replies[-1]):
                results[-1] = self._bad_reply(wire, request, replies[-1])
        return results

    def _is_for_live_unit(self, request: Request) -> bool:
        return request.unit not in self.silent

    def _no_reply(self, request: Request) -> Failure:
        asked = f"{_REQUESTS[request.pdu[0]]}:{int.from_bytes(request.pdu[1:3])}"
        return self._set_aside(
            request.unit,
            f"unit {request.unit} gave no valid reply in {self._timeout:g} s to {asked}; "
            "check unit_id, the address and the wiring, or raise timeout",
        )

    def _bad_reply(self, wire: Wire, request: Request, reply: bytes) -> Failure:
        if is_gateway_fault(reply):
            return self._set_aside(request.unit, f"unit {request.unit}: {_EXCEPTIONS[reply[1]]}")
        if len(reply) == 2 and reply[0] == request.pdu[0] | 0x80:
            meaning = _EXCEPTIONS.get(reply[1], "see the device's manual")
            return Failure(f"Modbus exception {reply[1]}: {meaning}", reply[1] not in (5, 6))
        wire.keep_quiet()
        return Failure("the reply does not match the request; check the line, or any gateway")

    def _set_aside(self, unit: int, reason: str) -> Failure:
        failure = self.silent[unit] = Failure(reason)
        self._require_one_alive()
        return failure

    async def probe(self, wire: Wire, probes: list[Probe]) -> None:
        """Ask the silent units whether they are back: at once, then ever less often."""
        for probe in probes:
            unit = probe.request.unit
            if unit not in self.silent or not self._due(unit):
                continue
            # The other units wait meanwhile. On TCP a reply still counts when they have gone on.
            others = self._any_alive()
            brief = others and not wire.rtu and wire.round_trip
            patience = min(self._timeout, 0.01 + 3 * wire.round_trip) if brief else self._timeout
            replies, unanswered = await wire.ask(iter([probe.request]), patience)
            if not (unanswered or is_gateway_fault(replies[0])):
                # That may have been the reply it owed, with the probe's own still to come.
                wire.keep_quiet()
                self.revive(unit)
            elif others:
                break
        self._require_one_alive()

    def _due(self, unit: int) -> bool:
        """The wait outlasts a revival, or a unit that answers only probes would eat every scan."""
        backoff, now = self._backoffs.setdefault(unit, _Backoff()), time.monotonic()
        if now < backoff.retry_at:
            return False
        if now > backoff.retry_at + self._longest_wait:
            backoff.wait = 0.0
        backoff.wait = min(self._longest_wait, max(2 * backoff.wait, self._first_wait))
        backoff.retry_at = now + backoff.wait
        return True

    def _any_alive(self) -> bool:
        return any(unit not in self.silent for unit in self._probes)

    def _require_one_alive(self) -> None:
        if self._probes and not self._any_alive():
            first = self.silent[min(self._probes)].reason
            raise LinkError(first if len(self._probes) == 1 else f"no unit answers: {first}")
