"""The state directory: its lock and its two files. Every call blocks."""

import contextlib
import fcntl
import os
import sqlite3
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

from pydantic import ValidationError

from deadtime.loop.saved import SavedLoop
from deadtime.storage import database, journal, recent
from deadtime.storage.database import Database, UnusableFile
from deadtime.storage.recent import RecentFile, Slot
from deadtime.storage.records import (
    AuditEntry,
    Changes,
    Event,
    HistoryEntry,
    StoredAlarms,
    StoredLoop,
)
from deadtime.storage.sqlite_tools import signature
from deadtime.tuning.result import Tuning

TROUBLE = (OSError, sqlite3.Error, UnusableFile)


@dataclass
class Contents:
    loops: dict[str, StoredLoop] = field(default_factory=dict)
    # The designs in use, parsed, by their JSON.
    tunings: dict[str, Tuning] = field(default_factory=dict)
    # Another daemon is writing all this, so its modes and set points are not ours to resume.
    in_use_elsewhere: bool = False
    alarms: list[StoredAlarms] = field(default_factory=list)


class StateDir:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._file = path / database.FILE_NAME
        self._lock: int | None = None
        self._database: Database | None = None
        self._recent: RecentFile | None = None
        self._inode: int | None = None
        # What the file is known to hold.
        self._histories: dict[str, tuple[HistoryEntry, ...]] = {}
        self._refusal: tuple[object, UnusableFile] | None = None

    def load(self) -> Contents:
        """Take the lock if it is free, and read what is there. No file is changed."""
        if self._refusal and self._refusal[0] == signature(self._file):
            raise self._refusal[1].with_traceback(None)
        self.path.mkdir(parents=True, exist_ok=True)
        contents = Contents(in_use_elsewhere=not self.lock())
        try:
            self._read(contents)
        except TROUBLE as problem:
            if contents.in_use_elsewhere:
                return Contents(in_use_elsewhere=True)
            if isinstance(problem, UnusableFile):
                self._refusal = (signature(self._file), problem)
            raise
        self._inode = self._present_inode()
        self._histories = {name: loop.history for name, loop in contents.loops.items()}
        return contents

    def lock(self) -> bool:
        """The lock is on the directory itself, so it needs no file, and no writable disk."""
        if self._lock is not None and os.fstat(self._lock).st_ino != self.path.stat().st_ino:
            self.close()
        if self._lock is None:
            descriptor = os.open(self.path, os.O_RDONLY)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                os.close(descriptor)
                return False
            except OSError:
                pass  # NFS cannot lock a directory. SQLite's own locks still keep the file whole.
            self._lock = descriptor
        return True

    def is_as_loaded(self) -> bool:
        """False if a file has been deleted or replaced. SQLite would go on writing to the old."""
        if self._recent and not self._recent.is_in_place():
            self._recent.close()
            self._recent = None
            return False
        return self.path.is_dir() and self._inode == self._present_inode()

    def slots(self, names: Collection[str]) -> dict[str, Slot]:
        self._recent = self._recent or RecentFile(self.path / recent.FILE_NAME)
        return self._recent.slots(names)

    def copied_slots(self, names: Collection[str]) -> dict[str, Slot]:
        """Copies of the loops' slots, for a directory that cannot be written."""
        with contextlib.suppress(*TROUBLE):
            return recent.read(self.path / recent.FILE_NAME, names)
        return {}

    def write(self, changes: Changes) -> None:
        retuned = [loop for loop in changes.loops if self._histories.get(loop.name) != loop.history]
        try:
            if self._database is None:
                try:
                    self._database = Database(self._file)
                finally:
                    self._inode = self._present_inode()
            self._database.write(changes, retuned)
        except sqlite3.Error as error:
            if database.is_damage(error):
                self.disconnect()
                problem = UnusableFile(self._file, f"is damaged ({error})")
                self._refusal = (signature(self._file), problem)
                raise problem from None
            # A connection that has found the file read-only stays so.
            if error.sqlite_errorcode & 0xFF not in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_FULL):
                self.disconnect()
            raise
        self._histories.update((loop.name, loop.history) for loop in retuned)
        if changes.configured is not None:
            for name in self._histories.keys() - changes.configured:
                del self._histories[name]

    def audit(self, query: journal.Query) -> list[AuditEntry]:
        return database.read_audit(self._file, query)

    def events(self, query: journal.Query) -> list[tuple[Event, int]]:
        return database.read_events(self._file, query)

    def disconnect(self) -> None:
        connected, self._database = self._database, None
        if connected:
            with contextlib.suppress(sqlite3.Error):
                connected.close()

    def close(self) -> None:
        self.disconnect()
        if self._recent:
            self._recent.close()
        if self._lock is not None:
            os.close(self._lock)
        self._lock = self._recent = None

    def _read(self, contents: Contents) -> None:
        contents.loops = database.read(self._file)
        contents.alarms = database.read_alarms(self._file)
        for loop in contents.loops.values():
            try:
                SavedLoop.model_validate_json(loop.saved)
                for entry in loop.history:
                    if entry.id == loop.in_use and entry.tuning not in contents.tunings:
                        contents.tunings[entry.tuning] = Tuning.model_validate_json(entry.tuning)
            except ValidationError:
                cause = f"is damaged (the record of loop {loop.name!r} cannot be read)"
                raise UnusableFile(self._file, cause) from None

    def _present_inode(self) -> int | None:
        return self._file.stat().st_ino if self._file.exists() else None
