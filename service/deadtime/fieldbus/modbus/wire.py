"""One Modbus request at a time, on pymodbus's transports and framers.

pymodbus's own transaction layer is left out: it sends a request again, even with `retries=0`, when
a reply has the wrong function code, and it takes a late RTU reply for the next request's answer.
"""

import asyncio
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU
from pymodbus.transport import CommParams, CommType, ModbusProtocol

from deadtime.fieldbus.link import LinkError, not_connected
from deadtime.fieldbus.settings import DeviceSettings


@dataclass(slots=True)
class Request:
    """A good reply starts with `head` and is `size` bytes long."""

    unit: int
    pdu: bytes
    head: bytes
    size: int

    def is_answered_by(self, reply: bytes) -> bool:
        return len(reply) == self.size and reply.startswith(self.head)


@dataclass(slots=True)
class _Series:
    """Requests of which each is sent when the one before has its reply."""

    request: Request
    rest: Iterator[Request]
    patience: float
    ended: asyncio.Future[None]
    sent: float = 0.0
    timer: asyncio.TimerHandle | None = None
    replies: list[bytes] = field(default_factory=list)
    waiting: bool = False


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
        # By unit: the number of a request that is no longer waited for, and its deadline.
        self._overdue: dict[int, tuple[int, float]] = {}
        self._series: _Series | None = None
        self._askers = 0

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
        self._end_series()

    def keep_quiet(self) -> None:
        """On RTU, where replies carry no number, let a stray one pass before the next request."""
        if self.rtu:
            self._quiet_until = self.loop.time() + self._settings.timeout

    async def ask(self, requests: Iterator[Request], patience: float) -> tuple[list[bytes], bool]:
        """Send the first request and as many more as can follow at once, each of them once.

        Gives the replies, of which only the last can be a bad one, and whether one more request
        was sent and got none.
        """
        self._askers += 1
        try:
            async with self._turn:
                if self._quiet_until:
                    await self._wait_for_quiet()
                if not self.transport:
                    raise LinkError(self._lost)
                series = _Series(next(requests), requests, patience, self.loop.create_future())
                await self._run(series)
        finally:
            self._askers -= 1
        if series.waiting and not self.transport:
            raise LinkError(self._lost)
        return series.replies, series.waiting

    async def _run(self, series: _Series) -> None:
        self._series = series
        self._send_next(series, series.request)
        self._watch(series)
        try:
            await series.ended
        finally:
            self._series = None
            if series.timer:
                series.timer.cancel()
            if series.waiting:
                deadline = series.sent + self._settings.timeout
                self._overdue[series.request.unit] = self._transaction, deadline
                self.keep_quiet()
            elif self._pause:
                self._quiet_until = max(self._quiet_until, self.loop.time() + self._pause)

    def _send_next(self, series: _Series, request: Request) -> None:
        series.request, series.sent, series.waiting = request, self.loop.time(), True
        self._transaction = self._framer.next_transaction_id(self._transaction)
        self.send(self._framer.encode(request.pdu, request.unit, self._transaction))

    def _take(self, series: _Series, reply: bytes, line_is_clear: bool) -> None:
        """Going on from here, and not from the asking task, halves the cost of a request."""
        series.replies.append(reply)
        series.waiting = False
        free = line_is_clear and self._askers == 1 and not self._pause
        if free and series.request.is_answered_by(reply) and (request := next(series.rest, None)):
            self._send_next(series, request)
        else:
            self.round_trip = self.loop.time() - series.sent
            self._end_series()

    def _end_series(self) -> None:
        if self._series and not self._series.ended.done():
            self._series.ended.set_result(None)

    def _watch(self, series: _Series, sent: float | None = None, last_look: bool = False) -> None:
        """One timer serves a whole series: it moves on if the series has."""
        due = series.sent + series.patience
        if sent != series.sent:
            series.timer = self.loop.call_at(due, self._watch, series, series.sent)
        elif last_look:
            self._end_series()
        else:
            # If this process was held up, the device is not to blame: look a little longer.
            grace = min(self.loop.time() - due, 0.1)
            series.timer = self.loop.call_later(grace, self._watch, series, sent, True)

    async def _wait_for_quiet(self) -> None:
        give_up = self._quiet_until + 3 * self._settings.timeout
        while self.transport and (wait := self._quiet_until - self.loop.time()) > 0:
            if self._quiet_until > give_up:
                raise LinkError("the line is never quiet; look for a second master, or for noise")
            await asyncio.sleep(wait)
        self._quiet_until = 0.0
        if self.rtu:
            self.recv_buffer = b""

    def callback_data(self, data: bytes, addr: object = None) -> int:
        used = 0
        while used < len(data):
            series = self._series if self._series and not self._series.ended.done() else None
            if self.rtu and series is None:
                self.keep_quiet()
                return len(data)
            size, unit, transaction, pdu = self._framer.decode(data[used:])
            if not size:
                break
            used += size
            if not pdu:
                continue
            if series and unit == series.request.unit and transaction == self._transaction:
                self._take(series, pdu, used == len(data))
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
        self._end_series()

    def callback_new_connection(self) -> ModbusProtocol:
        return self
