"""Puts the routes together, and turns errors into status codes."""

from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.routing import Match

from deadtime.daemon.previews import BusyError
from deadtime.daemon.service import Daemon
from deadtime.errors import BadValueError, CommandError, UserError
from deadtime.storage.store import UnreadableError
from deadtime.web import (
    alarm_routes,
    loop_routes,
    preview_routes,
    service_routes,
    trend_routes,
    tuning_routes,
)
from deadtime.web.access import Access
from deadtime.web.faceplate import faceplate_routes
from deadtime.web.limits import TimeSlices
from deadtime.web.metrics import Metrics
from deadtime.web.metrics_service import VERSION
from deadtime.web.overview import Overview
from deadtime.web.replies import Reply, refusal


def create_app(daemon: Daemon, access: Access, slices: TimeSlices) -> FastAPI:
    app = FastAPI(
        title="deadtime",
        version=VERSION,
        summary="Self-tuning control of processes with long dead time.",
        # FastAPI's documentation pages load their scripts from the Internet.
        openapi_url=None,
        redirect_slashes=False,
        exception_handlers={
            405: _refuse_method,
            BusyError: _refuse_for_now,
            UnreadableError: _report_unreadable,
            UserError: _refuse_command,
            RequestValidationError: _refuse_request,
        },
    )
    app.state.daemon = daemon
    app.state.access = access
    app.state.overview = Overview(daemon, slices)
    app.state.slices = slices
    app.state.metrics = Metrics(daemon)
    # Not include_router, which would match each request twice.
    for module in (
        service_routes,
        alarm_routes,
        loop_routes,
        trend_routes,
        tuning_routes,
        preview_routes,
    ):
        app.router.routes += module.router.routes
    # Made now: it takes tens of milliseconds, which a scan could not spare.
    schema = _completed(app.openapi())

    async def openapi(_: Request) -> Reply:
        return Reply(schema)

    app.add_route("/openapi.json", openapi)
    app.router.routes += faceplate_routes()
    return app


def _completed(schema: dict[str, Any]) -> dict[str, Any]:
    schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    schema["security"] = [{"token": []}, {}]
    # Pydantic's schema cannot say that a table without `structure` is of the default one.
    tables = schema["components"]["schemas"]
    for structure, place in tables["ControllerTable"].pop("discriminator")["mapping"].items():
        if structure != "robust":
            tables[place.rpartition("/")[2]].setdefault("required", []).append("structure")
    return schema


async def _refuse_method(request: Request, _: HTTPException) -> Reply:
    """Starlette would name only the methods of the first route that has this path."""
    routes = [r for r in request.app.routes if r.matches(request.scope)[0] is not Match.NONE]
    allowed = ", ".join(sorted({method for route in routes for method in route.methods}))
    return refusal(
        HTTPException(405, f"not a method of this route; use {allowed}", {"Allow": allowed})
    )


async def _refuse_command(_: Request, error: UserError) -> Reply:
    conflict = isinstance(error, CommandError) and not isinstance(error, BadValueError)
    return refusal(HTTPException(409 if conflict else 422, str(error)))


async def _refuse_for_now(_: Request, error: BusyError) -> Reply:
    return refusal(HTTPException(429, str(error), {"Retry-After": "1"}))


async def _report_unreadable(_: Request, error: UnreadableError) -> Reply:
    return refusal(HTTPException(503, str(error)))


async def _refuse_request(_: Request, error: RequestValidationError) -> Reply:
    problems = [
        f"{'.'.join(map(str, problem['loc'])):.80}: {problem['msg']}"
        for problem in error.errors()[:5]
    ]
    return refusal(HTTPException(422, "; ".join([*problems, "see /openapi.json"])))
