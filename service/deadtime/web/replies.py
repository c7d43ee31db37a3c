"""JSON answers. Every refusal has one shape: `{"detail": "cause; remedy"}`."""

from typing import Any

import pydantic_core
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse, StreamingResponse
from starlette.types import Receive, Scope, Send


def to_json(content: object) -> bytes:
    return pydantic_core.to_json(content, inf_nan_mode="null")


class Reply(JSONResponse):
    """Routes return this themselves, which spares them FastAPI's slow walk over the content."""

    def render(self, content: Any) -> bytes:
        return to_json(content)


class LongReply(StreamingResponse):
    media_type = "application/json"

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        # Starlette would also watch for a disconnect, and load anyio for that in mid-scan.
        await self.stream_response(send)


def refusal(error: HTTPException) -> Reply:
    return Reply({"detail": error.detail}, error.status_code, error.headers)
