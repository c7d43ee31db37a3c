"""The list of all alarms, in which one cause shows as one alarm."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any

from deadtime.daemon.journal import SAME_CAUSE_WITHIN
from deadtime.loop.alarm_table import OF_THE_DEVICE, Alarm, Kind
from deadtime.loop.alarms import urgency
from deadtime.loop.annunciator import RANK

Row = dict[str, Any]

# So many loops of a device do not get the same fault in the same minute by chance.
_FLOOD = 3


def rows_of_loop(name: str, device: str, listed: list[Row]) -> list[Row]:
    """Without the alarms of its device, and without those that another alarm explains."""
    return [
        row | {"loop": name, "source": device, "loops": 1}
        for row in listed
        if row["code"] not in OF_THE_DEVICE and not row["caused_by"]
    ]


def summary(of_service: Iterable[Row], of_loops: Collection[Row]) -> list[Row]:
    """The most urgent first."""
    rows = [row | {"loop": None, "loops": 0} for row in of_service]
    rows += [row for row in of_loops if not _may_join_flood(row)]
    for burst in _bursts(row for row in of_loops if _may_join_flood(row)):
        is_flood = len(burst) >= _FLOOD
        rows += [burst[0] | {"loop": None, "loops": len(burst)}] if is_flood else burst
    return sorted(rows, key=urgency)


def loops_of_flood(of_loops: Iterable[Row], source: str, code: str, time: float) -> list[str]:
    """The loops for which the summary's row with this source, code and time stands."""
    return [
        row["loop"]
        for burst in _bursts(row for row in of_loops if _may_join_flood(row))
        if (burst[0]["source"], burst[0]["code"], burst[0]["time"]) == (source, code, time)
        for row in burst
    ]


def counts(rows: list[Row]) -> Row:
    """What the faceplate's header shows of a summary. Shelved alarms are counted apart."""
    calling = [row for row in rows if row["shelved_until"] is None]
    new = [row for row in calling if not row["acknowledged"]]
    return {
        "listed": len(calling),
        "unacknowledged": len(new),
        "shelved": len(rows) - len(calling),
        "priority": min((row["priority"] for row in calling), key=RANK.__getitem__, default=None),
        "first": next(iter(calling), None),
    }


def _may_join_flood(row: Row) -> bool:
    return Alarm(row["code"]).kind is not Kind.PROCESS and row["shelved_until"] is None


def _bursts(rows: Iterable[Row]) -> list[list[Row]]:
    """Groups of the alarms that have one device, code and state, and came at about one time."""
    alike: defaultdict[tuple[object, ...], list[list[Row]]] = defaultdict(list)
    for row in sorted(rows, key=lambda row: row["time"]):
        bursts = alike[row["source"], row["code"], row["active"], row["acknowledged"]]
        if not bursts or row["time"] - bursts[-1][0]["time"] > SAME_CAUSE_WITHIN:
            bursts.append([])
        bursts[-1].append(row)
    return [burst for bursts in alike.values() for burst in bursts]
