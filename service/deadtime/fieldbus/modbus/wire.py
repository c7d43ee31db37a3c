"""One Modbus request at a time, on pymodbus's transports and framers.

pymodbus's own transaction layer is left out: it sends a request again, even with `retries=0`, when
a reply has the wrong function code, and it takes a late RTU reply for the next request's answer.
"""

import asyncio
from collections.abc import Callable

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU
from pymodbus.transport import CommParams, CommType, ModbusProtocol

from deadtime.fieldbus.link import LinkError, not_connected
from deadtime.fieldbus.settings import DeviceSettings


def is_gateway_fault(reply: bytes) -> bool:
    """A gateway's own answer for a unit that it cannot reach."""
    return len(reply) == 2 and reply[0] > 0x80 and reply[1] in (10, 11)


class Wire(ModbusProtocol):
    """One connection. `on_late` is told of a unit that outlasted our patience but not `timeout`."""

    def __init__(self, settings: DeviceSettings, on_late: Callable[[int], None]) -> None:
        host, port = settings.endpoint
        serial = settings.scheme == "modbus-rtu"
        super().__init__(
            CommParams(
                comm_type=CommType.SERIAL if serial else CommType.TCP,
                timeout_connect=settings.timeout,
                host=host,
                port=port,
                baudrate=settings.baudrate,
                bytesize=8,
                parity=settings.parity,
                stopbits=settings.stop_bits,
            ),
            is_server=False,
        )
        self.rtu = settings.scheme != "modbus-tcp"
        self.round_trip = 0.0
        self._settings = settings
        self._on_late = on_late
        self._framer = (FramerRTU if self.rtu else FramerSocket)(DecodePDU(False))
        # A serial line needs 3.5 characters of silence between frames.
        frame_gap = max(38.5 / settings.baudrate, 0.00175) if serial else 0.0
        self._pause = max(settings.request_pause, frame_gap)
        self._turn = asyncio.Lock()
        self._opened = asyncio.Event()
        self._lost = "the link is closed"
        self._quiet_until = 0.0
        self._transaction = 0
        self._unit = 0
        # By unit: the number of a request that is no longer waited for, and its deadline.
        self._overdue: dict[int, tuple[int, float]] = {}
        self._reply: asyncio.Future[bytes | None] | None = None

    async def open(self) -> None:
        try:
            async with asyncio.timeout(self._settings.timeout):
                # Not `connect()`, which keeps the reason for a failure to itself.
                await self.call_create()
                await self._opened.wait()
        except Exception as error:  # pyserial lets termios and value errors through
            raise not_connected(self._settings, error) from None
        await asyncio.sleep(self._settings.connect_pause)
        # A reply to whoever used this line before may still be on its way.
        self.keep_quiet()

    def shut(self) -> None:
        self.close()
        self._answer(None)

    def keep_quiet(self) -> None:
        """On RTU, where replies carry no number, let a stray one pass before the next request."""
        if self.rtu:
            self._quiet_until = self.loop.time() + self._settings.timeout

    async def ask(self, unit: int, request: bytes, patience: float) -> bytes | None:
        """Send a request once. Gives the reply's PDU, or None if none came in time."""
        async with self._turn:
            if self._quiet_until:
                await self._wait_for_quiet()
            if not self.transport:
                raise LinkError(self._lost)
            self._unit = unit
            self._transaction = self._framer.next_transaction_id(self._transaction)
            self._reply = self.loop.create_future()
            sent = self.loop.time()
            self.send(self._framer.encode(request, unit, self._transaction))
            timer = self.loop.call_at(sent + patience, self._time_out, self._reply, sent + patience)
            reply = None
            try:
                reply = await self._reply
            finally:
                timer.cancel()
                self._reply = None
                if reply is None:
                    self.keep_quiet()
            if reply is None:
                if not self.transport:
                    raise LinkError(self._lost)
                self._overdue[unit] = self._transaction, sent + self._settings.timeout
                return None
            now = self.loop.time()
            self.round_trip = now - sent
            if self._pause:
                self._quiet_until = max(self._quiet_until, now + self._pause)
            return reply

    async def _wait_for_quiet(self) -> None:
        give_up = self._quiet_until + 3 * self._settings.timeout
        while self.transport and (wait := self._quiet_until - self.loop.time()) > 0:
            if self._quiet_until > give_up:
                raise LinkError("the line is never quiet; look for a second master, or for noise")
            await asyncio.sleep(wait)
        self._quiet_until = 0.0
        if self.rtu:
            self.recv_buffer = b""

    def _time_out(self, reply: asyncio.Future[bytes | None], due: float) -> None:
        # If this process was held up, the device is not to blame: look a little longer.
        grace = min(self.loop.time() - due, 0.1)
        self.loop.call_later(grace, lambda: self._answer(None) if reply is self._reply else None)

    def _answer(self, pdu: bytes | None) -> None:
        if self._reply and not self._reply.done():
            self._reply.set_result(pdu)

    def callback_data(self, data: bytes, addr: object = None) -> int:
        used = 0
        while used < len(data):
            if self.rtu and (self._reply is None or self._reply.done()):
                self.keep_quiet()
                return len(data)
            size, unit, transaction, pdu = self._framer.decode(data[used:])
            if not size:
                break
            used += size
            if not pdu:
                continue
            if self._reply and (unit, transaction) == (self._unit, self._transaction):
                self._answer(pdu)
            elif not self.rtu and unit in self._overdue and not is_gateway_fault(pdu):
                awaited, deadline = self._overdue[unit]
                if transaction == awaited and self.loop.time() < deadline:
                    self._on_late(unit)
        return used

    def callback_connected(self) -> None:
        self._opened.set()
        if self.is_closing:  # a serial port that opened after `open` was cancelled
            self.transport.close()

    def callback_disconnected(self, exc: Exception | None) -> None:
        self._lost = "the device closed the connection; check it, and its limit on connections"
        self._answer(None)

    def callback_new_connection(self) -> ModbusProtocol:
        return self
