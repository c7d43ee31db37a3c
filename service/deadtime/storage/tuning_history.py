"""A loop's past tunings: how the list grows, and how two lists are joined."""

from deadtime.loop.events import UNASKED
from deadtime.storage.records import TUNINGS_KEPT, HistoryEntry, StoredLoop
from deadtime.tuning.result import Tuning


def parsed(entry: HistoryEntry) -> Tuning | None:
    """None if it is damaged."""
    try:
        return Tuning.model_validate_json(entry.tuning)
    except ValueError:
        return None


def extended(
    history: tuple[HistoryEntry, ...], entry: HistoryEntry, keep: int | None = None
) -> tuple[HistoryEntry, ...]:
    """With the entry added under the next id, and the oldest that can be spared dropped.

    It never drops the one with the id `keep`, nor the last that a person put in use.
    """
    entries = [*history, entry._replace(id=history[-1].id + 1 if history else 1)]
    if len(entries) > TUNINGS_KEPT:
        accepted = next((old.id for old in entries[::-1] if old.source not in UNASKED), None)
        entries.remove(next(old for old in entries if old.id not in (keep, accepted)))
    return tuple(entries)


def merged(on_disk: StoredLoop, own: StoredLoop, *, own_tuning: bool) -> StoredLoop:
    """For a loop that has run without its stored state: its present, after the stored history."""
    history, in_use = on_disk.history, None if own_tuning else on_disk.in_use
    for entry in own.history:
        same = next((old for old in history if old[1:] == entry[1:]), None)
        wanted = own_tuning and entry.id == own.in_use
        if same is None and (wanted or entry.source != "config"):
            history = extended(history, entry, keep=in_use)
            same = history[-1]
        if same and wanted:
            in_use = same.id
    tables = own if own_tuning else on_disk
    return tables._replace(
        wiring=own.wiring,
        saved=own.saved,
        revision=max(own.revision, on_disk.revision),
        history=history,
        in_use=in_use,
    )
