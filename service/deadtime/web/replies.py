"""JSON answers. Every refusal has one shape: `{"detail": "cause; remedy"}`."""

from typing import Any

import pydantic_core
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse


def to_json(content: object) -> bytes:
    return pydantic_core.to_json(content, inf_nan_mode="null")


class Reply(JSONResponse):
    """Routes return this themselves, which spares them FastAPI's slow walk over the content."""

    def render(self, content: Any) -> bytes:
        return to_json(content)


def refusal(error: HTTPException) -> Reply:
    return Reply({"detail": error.detail}, error.status_code, error.headers)
