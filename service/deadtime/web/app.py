"""Puts the routes together, and turns errors into status codes."""

from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from deadtime.daemon.service import Daemon
from deadtime.errors import BadValueError, CommandError, UserError
from deadtime.web import loop_routes, service_routes
from deadtime.web.access import Access
from deadtime.web.faceplate import faceplate_routes
from deadtime.web.fleet import Fleet
from deadtime.web.metrics import Metrics
from deadtime.web.replies import Reply, refusal


def create_app(daemon: Daemon, access: Access) -> FastAPI:
    app = FastAPI(
        title="deadtime",
        version=service_routes.VERSION,
        summary="Self-tuning control of plants with long dead time.",
        # FastAPI's documentation pages load their scripts from the Internet.
        openapi_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        exception_handlers={
            UserError: _refuse_command,
            RequestValidationError: _refuse_request,
        },
    )
    app.state.daemon = daemon
    app.state.access = access
    app.state.fleet = Fleet(daemon)
    app.state.metrics = Metrics(daemon)
    app.include_router(loop_routes.router)
    app.include_router(service_routes.router)
    # Made now: it takes tens of milliseconds, which a scan could not spare.
    schema = _with_tokens(app.openapi())

    async def openapi(_: Request) -> Reply:
        return Reply(schema)

    app.add_route("/openapi.json", openapi)
    app.router.routes.extend(faceplate_routes())
    return app


def _with_tokens(schema: dict[str, Any]) -> dict[str, Any]:
    schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    schema["security"] = [{"token": []}, {}]
    return schema


async def _refuse_command(_: Request, error: UserError) -> Reply:
    conflict = isinstance(error, CommandError) and not isinstance(error, BadValueError)
    return refusal(HTTPException(409 if conflict else 422, str(error)))


async def _refuse_request(_: Request, error: RequestValidationError) -> Reply:
    problems = [
        f"{'.'.join(map(str, problem['loc'])):.80}: {problem['msg']}"
        for problem in error.errors()[:5]
    ]
    return refusal(HTTPException(422, "; ".join([*problems, "see /openapi.json"])))
