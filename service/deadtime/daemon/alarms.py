"""Alarms of the whole service, as opposed to those of one loop."""

from enum import StrEnum

import structlog

log = structlog.get_logger()


class ServiceAlarm(StrEnum):
    STORAGE = "storage"
    OVERLOAD = "overload"
    RIVAL = "rival"
    HEARTBEAT = "heartbeat"
    STATUS_TAG = "status_tag"
    CERTIFICATE = "certificate"
    RELOAD = "reload"


class ServiceAlarms:
    """Each alarm may have several sources, such as devices, and stands while any of them does."""

    def __init__(self) -> None:
        self._texts: dict[ServiceAlarm, dict[str, str]] = {code: {} for code in ServiceAlarm}

    def report(self, code: ServiceAlarm, text: str | None, source: str = "") -> None:
        """Raise the alarm with this cause and remedy, or with None clear it."""
        texts = self._texts[code]
        if text is not None:
            if source not in texts:
                log.warning("service alarm", alarm=code.value, detail=text)
            texts[source] = text
        elif (was := texts.pop(source, None)) is not None:
            log.info("service alarm cleared", alarm=code.value, detail=was)

    def stands(self, code: ServiceAlarm, source: str) -> bool:
        return source in self._texts[code]

    def forget(self, source: str) -> None:
        for code in ServiceAlarm:
            self.report(code, None, source)

    def text(self, code: ServiceAlarm) -> str | None:
        texts = self._texts[code]
        first = next(iter(texts.values()), None)
        return first if len(texts) < 2 else f"{first} (and {len(texts) - 1} more like it)"

    def active(self) -> dict[str, str]:
        return {code.value: text for code in ServiceAlarm if (text := self.text(code))}
