"""The bodies of requests and answers about alarms and the journal."""

from typing import Annotated, Literal

from pydantic import Field

from deadtime.loop.annunciator import LONGEST_SHELVING, Priority
from deadtime.schema import NonNegative, Number, Table
from deadtime.web.shapes import Answer

# Printable characters, so that a reason is one line in a terminal and in the journal.
_LINE = r"^[^\x00-\x1f\x7f-\x9f]*$"


class Acknowledgement(Table):
    code: str | None = None


class Shelving(Table):
    code: str
    seconds: Annotated[NonNegative, Field(le=LONGEST_SHELVING, description="Zero ends it.")]
    reason: Annotated[str, Field(max_length=200, pattern=_LINE)] = ""


class SharedAcknowledgement(Table):
    code: str
    source: str = Field(description="As the list of alarms gives it.")
    time: Number | None = Field(default=None, description="Only for an alarm of several loops.")


class SharedShelving(Shelving):
    source: str = Field(description="As the list of alarms gives it.")


class ListedAlarm(Answer):
    code: str
    priority: Priority
    time: float = Field(description="When it was raised, in Unix seconds.")
    text: str
    active: bool = Field(description="False once it has cleared.")
    acknowledged: bool
    shelved_until: float | None
    loop: str | None = Field(description="Null for an alarm of several loops, or of none.")
    loops: int = Field(description="How many loops have it. Zero for a device or the service.")
    source: str = Field(description="The device, or another part of the service.")


class Alarms(Answer):
    matching: int
    alarms: list[ListedAlarm]


class Event(Answer):
    time: float = Field(description="Unix seconds.")
    loop: str | None = Field(description="Null for an event of a device or of the service.")
    device: str | None
    kind: Literal["alarm", "cleared", "acknowledged", "shelved", "unshelved", "mode"]
    code: str = Field(description="The alarm, or the new mode.")
    priority: Priority | None
    text: str
    who: str | None = Field(description="Whose command caused it.")
    other_loops: int = Field(description="How many other loops of the device had it too.")
