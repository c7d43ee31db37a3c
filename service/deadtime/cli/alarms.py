"""`deadtime alarms` and `deadtime events`: what calls for attention, and what has happened."""

import json
from typing import Annotated

import typer

from deadtime.cli import wording
from deadtime.cli.client import DEFAULT_URL, Client, Url, connect
from deadtime.cli.wording import Json, say, table
from deadtime.errors import UserError

_Json = Annotated[bool, typer.Option("--json", help="Print the API's answer.")]
_MOST_ROWS = 1000
_MOST_MINUTES = 24 * 60
# The API gives the service itself an empty name.
_SERVICE = "service"


def alarms(
    source: Annotated[
        str | None, typer.Argument(metavar="[LOOP|DEVICE]", help="Only the alarms of this one.")
    ] = None,
    acknowledge: Annotated[
        str | None, typer.Option(metavar="CODE", help="Acknowledge this alarm.")
    ] = None,
    shelve: Annotated[str | None, typer.Option(metavar="CODE", help="Shelve this alarm.")] = None,
    minutes: Annotated[float, typer.Option(help="How long to shelve it. Zero ends that.")] = 60,
    reason: Annotated[str, typer.Option(help="Why it is shelved, for the journal.")] = "",
    as_json: _Json = False,
    url: Url = DEFAULT_URL,
) -> None:
    """List the alarms of a running daemon, most urgent first; or acknowledge or shelve one."""
    if not 0 <= minutes <= _MOST_MINUTES:
        raise UserError(f"--minutes {minutes:g} is out of range; give 0 to {_MOST_MINUTES}")
    if acknowledge and shelve:
        raise UserError("--acknowledge and --shelve each answer an alarm; give one of them")
    with connect(url) as client:
        if acknowledge:
            _answer(client, source, "acknowledge", {"code": acknowledge})
        if shelve:
            body = {"code": shelve, "seconds": 60 * minutes, "reason": reason}
            _answer(client, source, "shelve", body)
        rows = _listed(client, source)
    if as_json:
        print(json.dumps(rows, indent=2))
    elif rows:
        table([("PRIORITY", "TIME", "WHERE", "ALARM", "STATE", "TEXT"), *map(_alarm_row, rows)])
        if len(rows) == _MOST_ROWS:
            say(f"These are the {_MOST_ROWS:,} most urgent. Name a loop to see all of its alarms.")
    else:
        say("There are no alarms.")


def events(
    loop: Annotated[str | None, typer.Argument(help="Only the events of this loop.")] = None,
    limit: Annotated[int, typer.Option(min=1, max=_MOST_ROWS, help="How many.")] = 100,
    as_json: _Json = False,
    url: Url = DEFAULT_URL,
) -> None:
    """Show the journal of alarms and mode changes, newest first."""
    with connect(url) as client:
        found = client.get("/events", loop=loop or "", limit=limit)
        if loop and not found:
            client.read(loop)  # Refuses a name that is no loop's.
    if as_json:
        print(json.dumps(found, indent=2))
    elif found:
        table([("TIME", "WHERE", "EVENT", "CODE", "WHO", "TEXT"), *map(_event_row, found)])
    else:
        say("The journal has no events.")


def _listed(client: Client, source: str | None) -> list[Json]:
    """A loop's own list also has the alarms that the whole list folds into their cause."""
    rows: list[Json] = client.get("/alarms", limit=_MOST_ROWS)["alarms"]
    if source is None:
        return rows
    if of_device := [row for row in rows if (row["source"] or _SERVICE) == source]:
        return of_device
    if source in client.get("/service")["devices"]:
        return []
    return [{"loop": source, "loops": 1} | row for row in client.read(source)["alarm_list"]]


def _answer(client: Client, source: str | None, action: str, body: Json) -> None:
    rows = [row for row in _listed(client, source) if row["code"] == body["code"]]
    if not rows:
        raise UserError(f"no alarm {body['code']!r} is listed there; `deadtime alarms` lists them")
    row = rows[0]
    if len(rows) > 1 or (row["loops"] > 1 and action == "shelve"):
        raise UserError(f"{body['code']!r} stands in several places; name one, as WHERE gives it")
    if row["loops"] > 1:
        client.post("/alarms/acknowledge", {**body, "source": row["source"], "time": row["time"]})
    elif row["loop"] and (row["code"], row.get("source")) not in _shared(client):
        client.command("POST", row["loop"], action, body)
    else:
        client.post(f"/alarms/{action}", {**body, "source": row["source"]})


def _shared(client: Client) -> list[tuple[str, str]]:
    return [(row["code"], row["source"]) for row in _listed(client, None) if not row["loops"]]


def _alarm_row(row: Json) -> tuple[str, ...]:
    several = f" ({row['loops']} loops)" if row["loops"] > 1 else ""
    state = [
        "active" if row["active"] else "cleared",
        "acknowledged" if row["acknowledged"] else "NEW",
        row["shelved_until"] and f"shelved until {wording.local_time(row['shelved_until'])}",
        row.get("caused_by") and f"part of {row['caused_by']}",
    ]
    where = row["loop"] or f"{row['source'] or _SERVICE}{several}"
    time = wording.local_time(row["time"])
    return row["priority"], time, where, row["code"], ", ".join(filter(None, state)), row["text"]


def _event_row(event: Json) -> tuple[str, ...]:
    where = event["loop"] or event["device"] or _SERVICE
    if event["other_loops"]:
        where = f"{event['device']} ({event['other_loops'] + 1} loops)"
    time = wording.local_time(event["time"])
    return time, where, event["kind"], event["code"], event["who"] or "", event["text"]
