"""Keeps a loop's state through a restart: in the mapped file at once, in the database soon.

Each save has a revision number, which tells a restart which of the two copies is the newer.
"""

import math
from contextlib import suppress
from typing import NamedTuple

from pydantic import ValidationError

from deadtime.loop.saved import SavedLoop
from deadtime.storage.recent import Slot
from deadtime.storage.records import HistoryEntry, StoredLoop, Wiring
from deadtime.storage.store import Store
from deadtime.storage.tuning_history import extended


class StateSaver:
    __slots__ = ("_store", "slot", "stored")

    def __init__(self, stored: StoredLoop, slot: Slot, store: Store) -> None:
        self.stored, self.slot, self._store = stored, slot, store

    def save(self, saved: SavedLoop) -> None:
        text, short = saved.as_json(), saved.shortened()
        self.stored = stored = self.stored._replace(saved=text, revision=self.stored.revision + 1)
        self.slot.note(stored.revision, stored.wiring, text if short is saved else short.as_json())
        self._store.put(stored)

    def add_tuning(self, time: float, who: str, source: str, text: str) -> None:
        """Note the tuning that is now in use. The next `save` stores it."""
        history = extended(self.stored.history, HistoryEntry(0, time, who, source, text))
        self.stored = self.stored._replace(history=history, in_use=history[-1].id)


class Resumption(NamedTuple):
    saved: SavedLoop
    revision: int
    seconds_away: float
    held_back: bool
    """It was writing the MV, and its tags, ranges or scan have been edited since."""


def resumption(
    stored: StoredLoop | None, slot: Slot, wiring: Wiring, unix_time: float
) -> Resumption | None:
    """What a loop may resume. Empties the slot if what it holds no longer applies.

    After an edit of the wiring the loop is in manual. It keeps its set point only if the PV's
    wiring is unchanged, and restores a test's MV only if the MV's is.
    """
    if stored is None:
        slot.forget()
        return None
    revision, was, saved = _newest(stored, slot)
    if was == wiring:
        return Resumption(saved, revision, unix_time - slot.stamp[0], False)
    slot.forget()
    kept = SavedLoop(
        setpoint=saved.setpoint if was.input == wiring.input else None,
        auto_request=saved.auto_request,
        distrusts_pv=saved.distrusts_pv,
        alarms=saved.alarms,
        listed=saved.listed,
    )
    if was.output == wiring.output:
        test = {"restore_mv": saved.restore_mv, "relay_levels": saved.relay_levels}
        kept = kept.model_copy(update=test)
    return Resumption(kept, revision, math.inf, saved.is_writing)


def _newest(stored: StoredLoop, slot: Slot) -> tuple[int, Wiring, SavedLoop]:
    """Of two equal revisions the database's is taken, since the mapped file's is shortened."""
    noted = slot.noted()
    if noted and noted[0] > stored.revision:
        with suppress(ValidationError):
            return noted[0], noted[1], SavedLoop.model_validate_json(noted[2])
    if not noted or noted[0] != stored.revision:
        slot.forget()
    return stored.revision, stored.wiring, SavedLoop.model_validate_json(stored.saved)
