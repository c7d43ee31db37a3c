"""What all running loops share."""

from collections.abc import Callable
from dataclasses import dataclass

from deadtime.daemon.alarms import ServiceAlarms
from deadtime.daemon.environment import Runner
from deadtime.daemon.journal import Journal
from deadtime.daemon.shift import Shift
from deadtime.daemon.studies import Studies
from deadtime.daemon.trend_memory import TrendMemory
from deadtime.storage.store import Store


@dataclass(frozen=True)
class Services:
    store: Store
    fits: Runner
    studies: Studies
    alarms: ServiceAlarms
    journal: Journal
    trends: TrendMemory
    shift: Shift
    unix_time: Callable[[], float]
    has_engineer: Callable[[], bool]
