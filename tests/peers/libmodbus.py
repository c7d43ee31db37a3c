"""Launches the libmodbus server, over TCP or on a virtual serial line."""

import fcntl
import mmap
import shutil
import struct
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.peers.process import Peer
from tests.support import free_port, require

_SIZE = 65536
_STARTS = {"holding": 0, "input": 2 * _SIZE, "coil": 4 * _SIZE, "discrete": 5 * _SIZE}
_COUNTERS = 6 * _SIZE


class LibModbus(Peer):
    """Every table has `addresses` entries. TCP answers any unit id, a serial line only 1.

    `moving=(address, count)` makes that many floats in the holding registers wander around 50.
    The memory outlives `stop()`.
    """

    def __init__(self, *, serial=False, addresses=_SIZE, moving=(0, 0)):
        include = Path("/usr/include/modbus")
        have = include.is_dir() and shutil.which("cc")
        require(have, "libmodbus or a C compiler", "apt-get install libmodbus-dev gcc")
        require(not serial or shutil.which("socat"), "socat", "apt-get install socat")
        self._cleanup = ExitStack()
        folder = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory()))
        program, source = folder / "server", Path(__file__).with_name("modbus_server.c")
        subprocess.run(
            ["cc", "-O1", f"-I{include}", source, "-o", program, "-lmodbus", "-lm"], check=True
        )
        self._file = self._cleanup.enter_context((folder / "memory").open("w+b"))
        self._file.truncate(_COUNTERS + 8)
        self._memory = self._cleanup.enter_context(mmap.mmap(self._file.fileno(), 0))
        if serial:
            where, theirs = self._cleanup.enter_context(serial_line(folder))
            self.url = f"modbus-rtu://{theirs}"
        else:
            where = self.port = free_port()
            self.url = f"modbus-tcp://127.0.0.1:{self.port}"
        self._command = list(map(str, (program, self._file.name, addresses, *moving, where)))

    def start(self):
        self._launch(self._command)

    def __exit__(self, *_):
        self.stop()
        self._cleanup.close()

    @contextmanager
    def _locked(self):
        fcntl.flock(self._file, fcntl.LOCK_EX)
        try:
            yield self._memory
        finally:
            fcntl.flock(self._file, fcntl.LOCK_UN)

    def get(self, address, form="f"):
        """The value at "holding:0", as the `struct` format `form` in the order ABCD."""
        table, number = address.split(":")
        with self._locked() as memory:
            if table in ("coil", "discrete"):
                return bool(memory[_STARTS[table] + int(number)])
            count = struct.calcsize(f">{form}") // 2
            words = struct.unpack_from(f"={count}H", memory, _STARTS[table] + 2 * int(number))
        values = struct.unpack(f">{form}", struct.pack(f">{count}H", *words))
        return values[0] if len(values) == 1 else list(values)

    def set(self, address, value, form="f"):
        """A list goes to consecutive addresses."""
        table, number = address.split(":")
        values = value if isinstance(value, list) else [value]
        if table in ("coil", "discrete"):
            start, data = _STARTS[table] + int(number), bytes(map(bool, values))
        else:
            wire = struct.pack(f">{len(values)}{form}", *values)
            words = struct.unpack(f">{len(wire) // 2}H", wire)
            start, data = _STARTS[table] + 2 * int(number), struct.pack(f"={len(words)}H", *words)
        with self._locked() as memory:
            memory[start : start + len(data)] = data

    def counts(self):
        """How many read and write requests have been served."""
        with self._locked() as memory:
            reads, writes = struct.unpack_from("=II", memory, _COUNTERS)
        return {"reads": reads, "writes": writes}


@contextmanager
def serial_line(folder):
    """The two ends of a virtual serial line. It takes no parity."""
    ends = folder / "device", folder / "client"
    with subprocess.Popen(["socat", *(f"pty,raw,echo=0,link={end}" for end in ends)]) as socat:
        try:
            while not all(end.exists() for end in ends):
                if socat.poll() is not None:
                    raise RuntimeError("socat could not make a serial line")
                time.sleep(0.01)
            yield ends
        finally:
            socat.kill()
