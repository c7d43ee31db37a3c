"""The routes of the list of all alarms, and of the journal."""

import asyncio
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Request

from deadtime.loop.alarm_commands import Acknowledge
from deadtime.storage import journal
from deadtime.web import alarm_shapes
from deadtime.web.alarm_summary import loops_of_flood
from deadtime.web.replies import Reply
from deadtime.web.service_routes import AllLoops, TheDaemon
from deadtime.web.shapes import answers
from deadtime.web.target import caller_name
from deadtime.web.trend_routes import Period

router = APIRouter(prefix="/api/v1", tags=["Alarms"])

_Limit = Annotated[int, Query(ge=1, le=1000)]
# So many commands take about a millisecond, and share one write to the disk.
_AT_ONCE = 10
_ANSWERED = answers(list[dict[str, object]], 409, 422)


@router.get("/alarms", responses=answers(alarm_shapes.Alarms, 422))
async def list_alarms(overview: AllLoops, limit: _Limit = 200) -> Reply:
    """Every alarm that stands, awaits acknowledgement or is shelved, the most urgent first."""
    rows = await overview.alarms(max_age=0)
    return Reply({"matching": len(rows), "alarms": rows[:limit]})


@router.post("/alarms/acknowledge", responses=_ANSWERED)
async def acknowledge_shared_alarm(
    daemon: TheDaemon,
    overview: AllLoops,
    request: Request,
    body: alarm_shapes.SharedAcknowledgement,
) -> Reply:
    """Acknowledge an alarm of a device, of the service, or of several loops at once.

    Gives the alarms that the source itself has.
    """
    who = caller_name(request)
    if body.time is None:
        daemon.service_alarms.acknowledge(body.source, body.code, who)
        await daemon.stored()
    else:
        names = loops_of_flood(await overview.alarms_of_loops(), body.source, body.code, body.time)
        if not names:
            raise HTTPException(409, "that alarm has changed since it was listed; look at it again")
        for first in range(0, len(names), _AT_ONCE):
            some = names[first : first + _AT_ONCE]
            await asyncio.gather(*(daemon.submit(n, Acknowledge(body.code), who) for n in some))
    return Reply(daemon.service_alarms.listed(body.source))


@router.post("/alarms/shelve", responses=_ANSWERED)
async def shelve_shared_alarm(
    daemon: TheDaemon, request: Request, body: alarm_shapes.SharedShelving
) -> Reply:
    """Shelve an alarm of a device or of the service. Gives that source's alarms."""
    who = caller_name(request)
    daemon.service_alarms.shelve(body.source, body.code, body.seconds, body.reason, who)
    await daemon.stored()
    return Reply(daemon.service_alarms.listed(body.source))


@router.get("/events", responses=answers(list[alarm_shapes.Event], 422, 503))
async def get_events(
    daemon: TheDaemon, period: Period, loop: str = "", limit: _Limit = 100
) -> Reply:
    """The journal of alarms and mode changes, newest first: of one loop, or of all."""
    return Reply(await daemon.events(journal.Query(loop or None, limit, *period)))
