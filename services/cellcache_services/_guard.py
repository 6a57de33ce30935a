"""Checks made before a request's body is read: who is asking, and how much they send."""

from __future__ import annotations

import hmac
from collections.abc import Callable
from dataclasses import dataclass

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from cellcache_services._problems import problem


@dataclass(frozen=True)
class Rule:
    """What a request must show. With no `secret`, anyone may ask."""

    secret: str | None
    secret_name: str = ""
    max_body_bytes: int = 2**16


class Guard:
    def __init__(self, app: ASGIApp, rule_for: Callable[[str, str], Rule]) -> None:
        self._app = app
        self._rule_for = rule_for

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        rule, headers = self._rule_for(scope["method"], scope["path"]), Headers(scope=scope)
        too_large = f"the body is over the limit of {rule.max_body_bytes:,} bytes"
        if rule.secret is not None and not _shows(headers, rule.secret):
            detail = f"send the {rule.secret_name} as 'Authorization: Bearer ...'"
            return await problem(401, detail, {"WWW-Authenticate": "Bearer"})(scope, receive, send)
        if int(headers.get("content-length", 0)) > rule.max_body_bytes:
            return await problem(413, too_large)(scope, receive, send)
        received = 0

        async def receive_within_limit() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > rule.max_body_bytes:
                raise HTTPException(413, too_large)
            return message

        return await self._app(scope, receive_within_limit, send)


def _shows(headers: Headers, secret: str) -> bool:
    scheme, _, offered = headers.get("authorization", "").partition(" ")
    return scheme.lower() == "bearer" and hmac.compare_digest(offered.strip().encode(), secret.encode())
