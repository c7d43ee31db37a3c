"""The routes of a loop's past values."""

import asyncio
import math
from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response

from deadtime.web import shapes, trend_table
from deadtime.web.replies import LongReply
from deadtime.web.shapes import answers
from deadtime.web.target import OF_A_LOOP, PREFIX, Target

router = APIRouter(prefix=PREFIX, tags=["Trend"])

# More rows than this take over a millisecond to thin, which a scan should not wait for.
_FEW_ROWS = 2000
_CSV = {**answers(None, *OF_A_LOOP), 200: {"content": {"text/csv": {}}}}


async def _period(
    since: Annotated[
        float | None, Query(allow_inf_nan=False, description="Only what is after this Unix time.")
    ] = None,
    until: Annotated[
        float | None, Query(allow_inf_nan=False, description="Only what is up to this Unix time.")
    ] = None,
) -> tuple[float, float]:
    ends = -math.inf if since is None else since, math.inf if until is None else until
    if ends[0] > ends[1]:
        raise HTTPException(422, "`until` is before `since`; give both in Unix seconds")
    return ends


Period = Annotated[tuple[float, float], Depends(_period)]


@router.get("/trend", responses=answers(shapes.Trend, *OF_A_LOOP))
async def get_trend(
    target: Target,
    request: Request,
    period: Period,
    points: Annotated[int | None, Query(ge=1, description="The most rows to give.")] = None,
) -> Response:
    """Past values, oldest first, each row with the extremes of all the scans that it stands for."""
    rows = await target.daemon.trend(target.name, *period)
    if len(rows.time) <= _FEW_ROWS:
        rows = trend_table.to_show(rows, points, period[1])
    else:
        rows = await asyncio.to_thread(trend_table.to_show, rows, points, period[1])
    pieces = [piece async for piece in request.app.state.slices.over(trend_table.as_json(rows))]
    return Response(b"".join(pieces), media_type="application/json")


@router.get("/trend.csv", responses=_CSV, response_class=Response)
async def export_trend(target: Target, request: Request, period: Period) -> Response:
    """Every stored row, for a spreadsheet or `deadtime identify --time time --pv pv --mv mv`."""
    rows = await target.daemon.trend(target.name, *period)
    slices = request.app.state.slices
    pieces = [piece async for piece in slices.over(trend_table.as_csv(rows))]
    headers = {
        "content-length": str(sum(map(len, pieces))),
        "content-disposition": f'attachment; filename="{trend_table.file_name(target.name, rows)}"',
    }
    return LongReply(slices.over(pieces), headers=headers, media_type="text/csv")
