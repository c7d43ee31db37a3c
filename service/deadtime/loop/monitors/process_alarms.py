"""High, low and deviation alarms, with a dead band and a delay."""

import math

from deadtime.loop.alarm_table import Alarm
from deadtime.loop.alarms import Alarms
from deadtime.loop.settings import LoopSettings

_LOW = (Alarm.PV_LOW, Alarm.PV_LOW_LOW)


class ProcessAlarms:
    """It is given only good readings. While there are none, its alarms stay as they were."""

    __slots__ = ("_alarms", "_beyond", "_deadband", "_delay", "_limits", "_normal", "texts")

    def __init__(self, settings: LoopSettings, alarms: Alarms) -> None:
        given = settings.alarms
        self._alarms = alarms
        self._limits = limits = {Alarm(code): limit for code, limit in given.limits().items()}
        self._deadband = given.deadband
        # In scans, less a small margin so that a whole number of scans is not rounded up.
        self._delay = given.delay / settings.scan - 1e-9
        self._beyond: dict[Alarm, int] = {}
        """The scans for which the PV has been beyond each limit."""
        self._normal = (
            limits.get(Alarm.PV_LOW, limits.get(Alarm.PV_LOW_LOW, -math.inf)),
            limits.get(Alarm.PV_HIGH, limits.get(Alarm.PV_HIGH_HIGH, math.inf)),
            limits.get(Alarm.DEVIATION, math.inf),
        )
        self.texts = {
            alarm: alarm.text.format(f"{limit:g} {settings.unit}".rstrip())
            for alarm, limit in limits.items()
        }

    def restore(self, alarm: Alarm) -> None:
        """Raise an alarm that was active before a restart, without a new delay."""
        self._beyond[alarm] = 0
        self._alarms.raise_(alarm, self.texts[alarm])

    def add(self, pv: float, error: float, scans: int) -> None:
        """`error` is NaN outside auto. `scans` have passed since the last reading."""
        low, high, deviation = self._normal
        if low < pv < high and not (abs(error) >= deviation or self._beyond):
            return
        alarms, beyond = self._alarms, self._beyond
        for alarm, limit in self._limits.items():
            if alarm is Alarm.DEVIATION:
                excess = abs(error) - limit
            else:
                excess = limit - pv if alarm in _LOW else pv - limit
            if excess >= (-self._deadband if alarm in alarms.active else 0.0):
                beyond[alarm] = beyond[alarm] + scans if alarm in beyond else 0
                if beyond[alarm] >= self._delay:
                    alarms.raise_(alarm, self.texts[alarm])
            elif beyond.pop(alarm, None) is not None:
                alarms.clear(alarm)
