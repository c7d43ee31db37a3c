"""The routes about all loops and the daemon itself."""

from typing import Annotated, Literal

from fastapi import APIRouter, Depends, Query, Request, Response

from deadtime.daemon.service import Daemon
from deadtime.web import shapes
from deadtime.web.alarm_summary import counts
from deadtime.web.metrics_service import VERSION
from deadtime.web.overview import Overview, Sort
from deadtime.web.replies import LongReply, Reply
from deadtime.web.shapes import answers
from deadtime.web.trend_routes import Period

router = APIRouter(tags=["The service"])

_DEVICE_FIELDS = tuple(shapes.Device.model_fields)
_METRICS = {**answers(None), 200: {"content": {"text/plain": {}}}}
_PROBE = {**answers(shapes.Health), 503: {"model": shapes.Health, "description": "It is not."}}


async def _daemon(request: Request) -> Daemon:
    daemon: Daemon = request.app.state.daemon
    return daemon


async def _overview(request: Request) -> Overview:
    overview: Overview = request.app.state.overview
    return overview


TheDaemon = Annotated[Daemon, Depends(_daemon)]
AllLoops = Annotated[Overview, Depends(_overview)]


@router.get("/api/v1/loops", responses=answers(dict[str, shapes.Status]))
async def list_loops(overview: AllLoops, request: Request) -> Response:
    """Every loop's status, by name."""
    pieces = await overview.statuses()
    headers = {"content-length": str(sum(map(len, pieces)))}
    return LongReply(request.app.state.slices.over(pieces), headers=headers)


@router.get("/api/v1/overview", responses=answers(shapes.Overview, 422))
async def get_overview(
    overview: AllLoops,
    show: Literal["all", "alarm", "manual", "auto", "autotune", "track", "hold"] = "all",
    search: Annotated[
        str, Query(max_length=200, description="Part of a name, device or description.")
    ] = "",
    offset: Annotated[int, Query(ge=0)] = 0,
    limit: Annotated[int, Query(ge=0, le=500)] = 100,
    sort: Annotated[
        Sort | None, Query(description="A figure of the shift, to list the worst loops first.")
    ] = None,
) -> Reply:
    """One page of short rows: alarms first, then hold, track and autotune, then the rest."""
    return Reply(await overview.page(show, search, offset, limit, sort))


@router.get("/api/v1/service", responses=answers(shapes.Service))
async def get_service(daemon: TheDaemon, overview: AllLoops, request: Request) -> Reply:
    """The daemon's alarms, its devices, and what the caller may do."""
    caller = request.state.caller
    devices = {
        name: {field: getattr(device, field) for field in _DEVICE_FIELDS}
        async for name, device in request.app.state.slices.over(daemon.devices.items())
    }
    tokens = request.app.state.access.uses_tokens
    return Reply(
        {
            "version": VERSION,
            "alive": daemon.alive,
            "ready": daemon.ready,
            "alarms": daemon.alarms,
            "loops_in_alarm": await overview.loops_in_alarm(),
            "alarm_counts": counts(await overview.alarms()),
            "devices": devices,
            "you": {
                "name": caller.name,
                "role": caller.role,
                "tokens": tokens,
                "may_operate": caller.may_operate,
                "may_tune": caller.may_tune,
            },
        }
    )


@router.get("/api/v1/audit", responses=answers(list[shapes.AuditEntry], 422, 503))
async def get_audit(
    daemon: TheDaemon,
    period: Period,
    loop: str = "",
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> Reply:
    """The commands given, newest first: to one loop, or to all."""
    return Reply(await daemon.audit(loop or None, limit, *period))


@router.get("/metrics", responses=_METRICS)
async def get_metrics(request: Request) -> Response:
    """For Prometheus."""
    metrics = request.app.state.metrics
    return Response(await metrics.render(), headers={"content-type": metrics.content_type})


@router.get("/healthz", responses=_PROBE)
async def is_alive(daemon: TheDaemon) -> Reply:
    """Whether the scan tasks are alive."""
    return _verdict(daemon.alive)


@router.get("/readyz", responses=_PROBE)
async def is_ready(daemon: TheDaemon) -> Reply:
    """Whether every device has had a good scan and commands are taken."""
    return _verdict(daemon.ready)


def _verdict(ok: bool) -> Reply:
    return Reply({"ok": ok}, 200 if ok else 503)
