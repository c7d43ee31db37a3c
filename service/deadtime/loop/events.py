"""What a loop tells whoever runs it."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

Kind = Literal["mode", "alarm", "alarm_cleared", "fit_wanted", "test_ended", "tuning", "changed"]


class Event(NamedTuple):
    """Sent from inside a scan or a command, so a listener takes note and does not call back.

    | kind | detail |
    |---|---|
    | mode | `old`, `new` |
    | alarm, alarm_cleared | `code`, and for an alarm `text` |
    | fit_wanted | none: `autotune.job` waits to be run |
    | test_ended | `record`, `outcome` ("done" or the failure's code), `reason` |
    | tuning | `tuning`, `source` ("autotune", "fallback" or "command") |
    | changed | none: `saved()` is different now |
    """

    kind: Kind
    detail: dict[str, Any]


Listener = Callable[[Event], None]
