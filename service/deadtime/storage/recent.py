"""The file of each loop's last moments, mapped into memory so that it outlives a kill -9.

Its space is taken in advance, so it goes on working on a full disk. It is never synced: after a
power cut it may be old, and a loop then finds an MV that it does not know and goes to manual.
A scan writes to it through the page cache, so a frozen file system can stall that scan.
"""

import hashlib
import mmap
import os
import struct
import zlib
from collections.abc import Collection
from pathlib import Path

from deadtime.loop.history import MEMORY_BYTES
from deadtime.storage.database import UnusableFile
from deadtime.storage.records import Wiring

FILE_NAME = "recent.bin"
_HEADER = b"deadtime recent 1\n".ljust(64, b"\0")

# A slot: the digest of the loop's name, the time of its last scan, a note, the loop's own memory.
_KEY, _STAMP, _NOTE, _MEMORY = slice(0, 16), slice(16, 24), slice(24, 512), slice(512, None)
SLOT_BYTES = 512 + MEMORY_BYTES
# A note: its checksum and length; then the revision, the wiring and the saved state.
_SEAL = struct.Struct("<IH")
_FIELDS = struct.Struct("<Q16s16s")
_FREE = bytes(16)


class Slot:
    """One loop's part of the file. Without a `view` it is in ordinary memory."""

    __slots__ = ("_view", "in_file", "memory", "stamp")

    def __init__(self, view: memoryview | None = None, *, in_file: bool = False) -> None:
        self._view = view = memoryview(bytearray(SLOT_BYTES)) if view is None else view
        self.in_file = in_file
        self.memory = view[_MEMORY]
        self.stamp = view[_STAMP].cast("d")

    def note(self, revision: int, wiring: Wiring, saved: str) -> None:
        body = _FIELDS.pack(revision, *map(bytes.fromhex, wiring)) + saved.encode()
        size = _NOTE.stop - _NOTE.start
        self._view[_NOTE] = (_SEAL.pack(zlib.crc32(body), len(body)) + body).ljust(size)[:size]

    def noted(self) -> tuple[int, Wiring, str] | None:
        note = bytes(self._view[_NOTE])
        checksum, length = _SEAL.unpack_from(note)
        body = note[_SEAL.size : _SEAL.size + length]
        if len(body) < _FIELDS.size or zlib.crc32(body) != checksum:
            return None
        revision, output, input_ = _FIELDS.unpack_from(body)
        return revision, Wiring(output.hex(), input_.hex()), body[_FIELDS.size :].decode()

    def forget(self) -> None:
        self._view[_STAMP.start :] = bytes(SLOT_BYTES - _STAMP.start)

    @property
    def key(self) -> bytes:
        return bytes(self._view[_KEY])

    def give_to(self, key: bytes) -> None:
        self.forget()
        self._view[_KEY] = key


def read(path: Path, names: Collection[str]) -> dict[str, Slot]:
    """Copies of these loops' slots. The file is not changed."""
    try:
        with path.open("rb") as file:
            if not _has_header(file.fileno(), path):
                return {}
            file.seek(len(_HEADER))
            wanted = {_key(name): name for name in names}
            found = {}
            while len(block := file.read(SLOT_BYTES)) == SLOT_BYTES:
                if name := wanted.get(block[_KEY]):
                    found[name] = Slot(memoryview(bytearray(block)))
            return found
    except FileNotFoundError:
        return {}


class RecentFile:
    """Slots stay where they are, so that adding a loop does not disturb the others."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._slots: list[Slot] = []
        self._descriptor = descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o644)
        try:
            if not _has_header(descriptor, path):
                os.pwrite(descriptor, _HEADER, 0)
            self._map(max(0, os.fstat(descriptor).st_size - len(_HEADER)) // SLOT_BYTES)
        except BaseException:
            self.close()
            raise

    def is_in_place(self) -> bool:
        return self._path.exists() and os.path.samestat(
            os.fstat(self._descriptor), self._path.stat()
        )

    def slots(self, names: Collection[str]) -> dict[str, Slot]:
        """A slot for each of these loops. All others are given up."""
        wanted = {_key(name): name for name in names}
        found: dict[str, Slot] = {}
        spare = []
        for slot in self._slots:
            if (name := wanted.pop(slot.key, None)) is not None:
                found[name] = slot
            else:
                spare.append(slot)
        if len(wanted) > len(spare):
            spare += self._map(len(wanted) - len(spare))
        for slot in spare:
            key = _FREE
            if wanted:
                key, name = wanted.popitem()
                found[name] = slot
            slot.give_to(key)
        return found

    def close(self) -> None:
        """The mappings last as long as a loop refers to them."""
        os.close(self._descriptor)

    def _map(self, count: int) -> list[Slot]:
        if not count:
            return []
        start = len(_HEADER) + len(self._slots) * SLOT_BYTES
        end = start + count * SLOT_BYTES
        # Real zeros: a write to a hole in a mapped file kills the process when the disk is full.
        size = os.fstat(self._descriptor).st_size
        while size < end:
            size += os.pwrite(self._descriptor, bytes(min(end - size, 1 << 20)), size)
        skipped = start % mmap.ALLOCATIONGRANULARITY
        offset = start - skipped
        view = memoryview(mmap.mmap(self._descriptor, end - offset, offset=offset))[skipped:]
        starts = range(0, len(view), SLOT_BYTES)
        slots = [Slot(view[at : at + SLOT_BYTES], in_file=True) for at in starts]
        self._slots += slots
        return slots


def _has_header(descriptor: int, path: Path) -> bool:
    header = os.pread(descriptor, len(_HEADER), 0)
    if header != _HEADER and not _HEADER.startswith(header):
        raise UnusableFile(path, "is damaged or of a newer format", "delete it")
    return header == _HEADER


def _key(name: str) -> bytes:
    return hashlib.sha256(name.encode()).digest()[:16]
