"""An operator's answers to a loop's alarms."""

from dataclasses import dataclass

from deadtime.errors import BadValueError, CommandError
from deadtime.loop.alarm_table import OF_THE_DEVICE, Alarm
from deadtime.loop.commands import Command
from deadtime.loop.core import LoopCore
from deadtime.loop.modes import Mode, Source


@dataclass(frozen=True)
class Acknowledge(Command):
    """Acknowledge one alarm, or all if there is no code. Only latched alarms are cleared by it."""

    code: str | None = None
    action = "acknowledge"
    needs_device = False

    def apply(self, loop: LoopCore) -> None:
        chosen = list(Alarm) if self.code is None else [_alarm(self.code)]
        for row in loop.alarms.listed():
            # Consequences go with their cause, but a latched one needs its own acknowledgement.
            is_part = row["caused_by"] in chosen and not Alarm(row["code"]).latched
            if is_part or row["code"] in chosen:
                loop.alarms.annunciator.acknowledge(row["code"])
        for alarm in chosen:
            if alarm.latched:
                loop.alarms.clear(alarm)
        # A loop that is still writing finds out for itself when its writes work again.
        is_idle = loop.state.source is Source.NONE and loop.state.target is Mode.MANUAL
        if is_idle and Alarm.WRITE_REFUSED in chosen:
            loop.output.reset_failures()

    def audited(self, loop: LoopCore) -> object:
        """The alarms that wait for an acknowledgement."""
        return [row["code"] for row in loop.alarms.listed() if not row["acknowledged"]]


@dataclass(frozen=True)
class Shelve(Command):
    """Keep an alarm from calling for attention for this many seconds. Zero ends the shelving."""

    code: str
    seconds: float
    reason: str = ""
    action = "shelve"
    needs_device = False

    def apply(self, loop: LoopCore) -> None:
        if _alarm(self.code) in OF_THE_DEVICE:
            raise CommandError(f"{self.code} is the device's alarm; shelve it for the device")
        loop.alarms.annunciator.shelve(self.code, self.seconds, self.reason)

    def audited(self, loop: LoopCore) -> object:
        return list(loop.alarms.shelved())


def _alarm(code: str) -> Alarm:
    try:
        return Alarm(code)
    except ValueError:
        raise BadValueError(
            f"no alarm has the code {code!r:.40}; take one from the loop's alarms"
        ) from None
