"""Errors as RFC 9457 problem documents."""

import json
from collections.abc import Mapping
from http import HTTPStatus

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, ValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from cellcache._errors import InputError
from cellcache_services._invalid import explain
from cellcache_services._redis import UNAVAILABLE

MEDIA_TYPE = "application/problem+json"


class Problem(BaseModel):
    type: str = "about:blank"
    title: str
    status: int
    detail: str


def problem(status: int, detail: str, headers: Mapping[str, str] | None = None) -> Response:
    document = {"type": "about:blank", "title": HTTPStatus(status).phrase, "status": status, "detail": detail}
    return Response(json.dumps(document), status, headers, MEDIA_TYPE)


def answer_errors_with_problems(app: FastAPI) -> None:
    async def handle(request: Request, error: Exception) -> Response:
        if isinstance(error, HTTPException):
            return problem(error.status_code, error.detail, error.headers)
        if isinstance(error, RequestValidationError | ValidationError):
            return problem(422, explain(error.errors()))
        if isinstance(error, ClientDisconnect):
            return problem(400, "the request was cut short")
        if isinstance(error, InputError):
            return problem(422, str(error))
        if isinstance(error, UNAVAILABLE):
            return problem(503, "the service's store is unavailable; try again", {"Retry-After": "1"})
        return problem(500, "an internal error; the service's log has the details")

    for kind in (
        HTTPException,
        RequestValidationError,
        ValidationError,
        InputError,
        ClientDisconnect,
        *UNAVAILABLE,
        Exception,
    ):
        app.add_exception_handler(kind, handle)
