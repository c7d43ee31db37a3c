"""Reads nodes with requests that are encoded once. An array is read whole, in one piece."""

import time
from collections.abc import Sequence

import numpy as np

from deadtime.fieldbus.codec import Decoder, Field, Layout
from deadtime.fieldbus.opcua import binary, nodes
from deadtime.fieldbus.opcua.session import Session, TooBigError, parse_replies
from deadtime.fieldbus.tags import NodeTag

# A PLC that is still starting adds its namespaces and nodes later.
LOOK_AGAIN_SECONDS = 2.0


class _Shape:
    """What a set of replies held and where. It stands while only values and time stamps change."""

    def __init__(
        self,
        data: bytes,
        results: Sequence[binary.Result],
        members: Sequence[list[int]],
        tags: Sequence[NodeTag],
    ) -> None:
        self.faults: dict[int, str] = {}
        self.types: dict[int, int] = {}
        fields: list[Field] = []
        fixed = bytearray(b"\x01" * len(data))
        for result, indexes in zip(results, members, strict=True):
            for start, stop in ((result.start, result.stop), result.stamps):
                fixed[start:stop] = bytes(stop - start)
            bad = None if binary.is_good(result.status) else nodes.explain(result.status)
            for index in indexes:
                self.types[index] = result.type
                if fault := bad or nodes.mismatch(tags[index], result, written=False):
                    self.faults[index] = fault
                    continue
                raw_type = binary.NUMERIC[result.type]
                start = result.start + (tags[index].index or 0) * raw_type.size
                fields.append((index, start, raw_type, binary.BYTE_ORDER))
        self.layout = Layout(fields)
        self._size = len(data)
        self._places = np.flatnonzero(np.frombuffer(fixed, np.uint8))
        self._frame = self._frame_of(data)

    def _frame_of(self, data: bytes) -> bytes:
        return np.frombuffer(data, np.uint8)[self._places].tobytes()

    def fits(self, data: bytes) -> bool:
        return len(data) == self._size and self._frame_of(data) == self._frame


class _Chunk:
    """One call. It has a shape of its own, so a flickering status costs no more than this one."""

    def __init__(self, body: bytes, members: Sequence[list[int]]) -> None:
        self.body = body
        self.members = members
        self.shape: _Shape | None = None


class Reader:
    def __init__(self, tags: Sequence[NodeTag], session: Session) -> None:
        self._tags, self._session = tags, session
        self._decoder = Decoder(tags)
        self._compile()

    def _compile(self) -> None:
        found, self._missing = nodes.resolve(self._tags, self._session)
        self._look_again_at = time.monotonic() + LOOK_AGAIN_SECONDS
        members = list(found.values())
        self._chunks = []
        for body, count in self._session.read_bodies([binary.read_item(node) for node in found]):
            self._chunks.append(_Chunk(body, members[:count]))
            del members[:count]

    def requests(self) -> int:
        return len(self._chunks)

    def type_name(self, index: int) -> str:
        types = (chunk.shape.types.get(index) for chunk in self._chunks if chunk.shape)
        return next((nodes.type_name(number) for number in types if number), "")

    async def read(self) -> tuple[list[float], dict[int, str]]:
        if self._missing and time.monotonic() > self._look_again_at:
            await self._session.read_namespaces()
            self._look_again_at = time.monotonic() + LOOK_AGAIN_SECONDS
            wanted = (self._tags[index].namespace for index in self._missing)
            if any(uri in self._session.namespaces for uri in wanted):
                self._compile()
        while True:
            try:
                return await self._read_chunks()
            except TooBigError:
                self._compile()

    async def _read_chunks(self) -> tuple[list[float], dict[int, str]]:
        raw = np.full(len(self._tags), np.nan)
        faults = dict(self._missing)
        for chunk in self._chunks:
            reply = await self._session.read(chunk.body, len(chunk.members))
            if chunk.shape is None or not chunk.shape.fits(reply):
                results = parse_replies([reply], [len(chunk.members)])
                chunk.shape = _Shape(reply, results, chunk.members, self._tags)
            chunk.shape.layout.unpack(reply, raw)
            faults.update(chunk.shape.faults)
        return self._decoder.decode(raw, faults), faults
