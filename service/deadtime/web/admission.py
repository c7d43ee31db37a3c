"""What every request must pass before a route sees it: size, origin, token, rate and syntax."""

import asyncio
import contextlib
import re
import time

import pydantic_core
import structlog
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from deadtime.web import limits
from deadtime.web.access import Access
from deadtime.web.http import Connection
from deadtime.web.replies import refusal

log = structlog.get_logger()

_SAFETY_HEADERS = [
    (
        b"content-security-policy",
        b"default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        b"connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    ),
    (b"x-frame-options", b"DENY"),
    (b"x-content-type-options", b"nosniff"),
    (b"cross-origin-resource-policy", b"same-origin"),
    (b"referrer-policy", b"same-origin"),
    (b"cache-control", b"no-store"),
]
# These cost about what refusing them would, and a flood must not fail a probe or blind a script.
_NEVER_THROTTLED = re.compile(r"/healthz|/readyz|/api/v1/loops/[^/]+")
_HOLDS_NO_DATA = re.compile(r"/|/healthz|/readyz|/openapi\.json|/favicon\.ico|/static/[^/]+")
_LINGER_SECONDS = 2.0


class Admission:
    """ASGI middleware. It leaves the `Caller` in `scope["state"]["caller"]`."""

    def __init__(self, app: ASGIApp, access: Access, slices: limits.TimeSlices) -> None:
        self._slices = slices
        self._app = app
        self._access = access
        self._reads = limits.ReadAllowance()
        self._commands = 0
        self._quiet_until = 0.0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        connection: Connection = scope["state"]["connection"]
        is_command = scope["method"] not in ("GET", "HEAD")
        # Routes match the path as it was sent, so that %2F stays inside a loop's name.
        scope = {**scope, "path": scope["raw_path"].decode("ascii")}
        if not is_command:
            scope["method"] = "GET"  # uvicorn, from its own scope, leaves out the body for HEAD.

        async def answer(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *_SAFETY_HEADERS]
                if message["status"] == 200:
                    connection.commanded |= is_command
                    # Requests that waited for the same scan or disk write all end together.
                    if connection.pool.crowded:
                        await self._slices.wait()
            await send(message)

        try:
            body = await _read_body(Headers(scope=scope), receive)
        except ConnectionError:
            return
        if body is None:
            await _refuse_oversized(connection, receive, answer)
            return
        try:
            self._admit(scope, connection, is_command)
            if is_command and body:
                _mark_as_json(scope, body)
        except HTTPException as error:
            self._note(scope, error)
            await refusal(error)(scope, receive, answer)
            return
        self._commands += is_command
        try:
            await self._app(scope, _replay(body, receive), answer)
        finally:
            self._commands -= is_command

    def _admit(self, scope: Scope, connection: Connection, is_command: bool) -> None:
        headers = Headers(scope=scope)
        if reason := self._access.forgery(headers, is_command):
            raise HTTPException(403, reason)
        caller = scope["state"]["caller"] = self._access.caller(headers)
        if is_command:
            if not caller.may_operate:
                raise unauthorised("commands need an operator's token")
            if self._commands >= limits.MAX_COMMANDS_IN_PROGRESS:
                raise _throttled(f"{self._commands} commands are in progress")
            return
        if caller.role is None and not _HOLDS_NO_DATA.fullmatch(scope["path"]):
            raise unauthorised("reading needs a viewer's or an operator's token")
        if (
            connection.pool.crowded
            and not connection.commanded
            and not _NEVER_THROTTLED.fullmatch(scope["path"])
            and not self._reads.take(client_address(scope))
        ):
            raise _throttled(f"more than {limits.READS_PER_SECOND} reads a second")

    def _note(self, scope: Scope, error: HTTPException) -> None:
        """Log at most one refusal in ten seconds, and nothing that the client chose."""
        if time.monotonic() >= self._quiet_until:
            self._quiet_until = time.monotonic() + 10
            log.warning("request refused", status=error.status_code, client=client_address(scope))


def client_address(scope: Scope) -> str:
    return str(scope["client"][0]) if scope.get("client") else "unknown"


def unauthorised(reason: str) -> HTTPException:
    remedy = "send it as `Authorization: Bearer TOKEN`"
    return HTTPException(401, f"{reason}; {remedy}", {"WWW-Authenticate": "Bearer"})


def _throttled(reason: str) -> HTTPException:
    return HTTPException(429, f"{reason}; send requests one after another", {"Retry-After": "1"})


async def _read_body(headers: Headers, receive: Receive) -> bytes | None:
    """The whole body, or None as soon as it is known to be too large."""
    if int(headers.get("content-length", 0)) > limits.MAX_BODY_BYTES:
        return None
    body = b""
    while len(body) <= limits.MAX_BODY_BYTES:
        message = await receive()
        if message["type"] == "http.disconnect":
            raise ConnectionError
        body += bytes(message["body"])
        if not message["more_body"] and len(body) <= limits.MAX_BODY_BYTES:
            return body
    return None


async def _refuse_oversized(connection: Connection, receive: Receive, send: Send) -> None:
    connection.discard_input()
    reason = f"the body is larger than {limits.MAX_BODY_BYTES} bytes; no command needs that much"
    reply = refusal(HTTPException(413, reason, {"Connection": "close"}))
    await send({"type": "http.response.start", "status": 413, "headers": reply.raw_headers})
    await send({"type": "http.response.body", "body": reply.body, "more_body": True})
    # Closing on a client that is still sending resets the socket, and it never sees the answer.
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_LINGER_SECONDS):
            while (await receive())["type"] != "http.disconnect":
                pass
    await send({"type": "http.response.body"})


def _mark_as_json(scope: Scope, body: bytes) -> None:
    """Take any body for JSON: curl and urllib call theirs a form unless told otherwise."""
    try:
        # Unlike the standard parser, this one refuses NaN, deep nesting and lone surrogates.
        pydantic_core.from_json(body, allow_inf_nan=False)
    except ValueError as error:
        raise HTTPException(
            422, f"the body is not valid JSON ({error}); send UTF-8 with finite numbers"
        ) from None
    others = [header for header in scope["headers"] if header[0] != b"content-type"]
    scope["headers"] = [*others, (b"content-type", b"application/json")]


def _replay(body: bytes, receive: Receive) -> Receive:
    unread = [body]

    async def replay() -> Message:
        return {"type": "http.request", "body": unread.pop()} if unread else await receive()

    return replay
