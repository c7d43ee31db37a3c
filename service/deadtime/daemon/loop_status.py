"""What the API shows of a running loop, beyond the status of its core."""

from typing import Any

from deadtime.daemon.alarms import ServiceAlarm, ServiceAlarms
from deadtime.loop.core import LoopCore
from deadtime.loop.status import describe_margins, describe_tuning, status_of
from deadtime.storage.records import StoredLoop
from deadtime.storage.tuning_history import parsed


def status(core: LoopCore, device: str, alarms: ServiceAlarms) -> dict[str, Any]:
    found = status_of(core)
    # Whoever commands this loop should know that the command will not outlive a restart.
    if text := alarms.text(ServiceAlarm.STORAGE):
        found["alarms"].append(ServiceAlarm.STORAGE.value)
        found["alarm_details"][ServiceAlarm.STORAGE.value] = text
    found["device"] = device
    found["alarm_list"] = listed_alarms(core, device, alarms)
    return found


def listed_alarms(core: LoopCore, device: str, alarms: ServiceAlarms) -> list[dict[str, Any]]:
    """An alarm of the whole device is listed as the device has it, with a `source`."""
    if not core.alarms.annunciator.entries:
        return []
    shared = {row["code"]: row for row in alarms.listed(device)}
    return [row | shared.get(row["code"], {}) for row in core.alarms.listed()]


def history(core: LoopCore, stored: StoredLoop) -> list[dict[str, Any]]:
    """The stored tunings, newest first, without any that is damaged."""
    return [
        {
            **{key: getattr(entry, key) for key in ("id", "time", "who", "source")},
            **describe_tuning(tuning),
            "margins": describe_margins(tuning),
            "in_use": core.tuning is not None and entry.id == stored.in_use,
        }
        for entry in reversed(stored.history)
        if (tuning := parsed(entry))
    ]
