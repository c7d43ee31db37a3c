"""What an export takes from the state directory. It only reads, and takes no lock on it."""

import contextlib
import io
import json
import math
import sqlite3
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from deadtime.control.model import Floats, Model
from deadtime.errors import UserError
from deadtime.storage import database
from deadtime.storage.records import StoredLoop
from deadtime.storage.sqlite_tools import read_only
from deadtime.tuning.result import Tuning


class AuditedCommand(NamedTuple):
    """An entry of the audit log."""

    time: float
    who: str
    new: Any


class StoredTest(NamedTuple):
    """Each part is None once newer entries have pushed it out of the database."""

    start: AuditedCommand | None = None
    acceptance: AuditedCommand | None = None
    record: Floats | None = None
    """Rows of the time in seconds, the PV and the MV."""


def stored_loop(state_dir: Path, name: str) -> StoredLoop | None:
    """Raises UserError if there is state that cannot be read, since it may hold a newer tuning."""
    path = state_dir / database.FILE_NAME
    try:
        stored = database.read(path).get(name)
        if stored and stored.tuning:
            Tuning.model_validate_json(stored.tuning)
    except database.UnusableFile as error:
        raise UserError(str(error)) from None
    except (OSError, sqlite3.Error, ValueError) as error:
        cause = "its tuning is damaged" if isinstance(error, ValueError) else error
        raise UserError(
            f"{path} may hold an accepted tuning and cannot be read ({cause}); check its rights, "
            "or leave out --config to ask the running daemon"
        ) from None
    return stored


def stored_test(state_dir: Path, name: str, model: Model | None) -> StoredTest:
    """The relay test whose accepted proposal had this model; for None, the loop's last test."""
    # A report is still of use without its test, and says that it lacks one.
    with (
        contextlib.suppress(OSError, sqlite3.Error, ValueError),
        read_only(state_dir / database.FILE_NAME) as connection,
    ):
        acceptance = None
        if model:
            accepted = _audited(connection, name, "autotune_accept")
            table = model.as_table()
            acceptance = next((act for act in accepted if act.new.get("model") == table), None)
            if acceptance is None:
                return StoredTest()
        # A new test discards a waiting proposal, so the last test before an acceptance is its own.
        until = acceptance.time if acceptance else math.inf
        starts = _audited(connection, name, "autotune_start")
        start = next((act for act in starts if act.time <= until), None)
        row = connection.execute(
            "SELECT csv FROM traces WHERE loop = ? AND time <= ? ORDER BY id DESC LIMIT 1",
            [name, until],
        ).fetchone()
        record = row and np.loadtxt(io.StringIO(row[0]), delimiter=",", skiprows=1, ndmin=2)
        return StoredTest(start, acceptance, record)
    return StoredTest()


def _audited(connection: sqlite3.Connection, name: str, action: str) -> list[AuditedCommand]:
    """Newest first. A command that was refused has a text where these have a table."""
    rows = connection.execute(
        "SELECT time, who, new FROM audit WHERE loop = ? AND action = ? ORDER BY id DESC",
        [name, action],
    )
    acts = (AuditedCommand(time, who, json.loads(new)) for time, who, new in rows)
    return [act for act in acts if isinstance(act.new, dict)]
