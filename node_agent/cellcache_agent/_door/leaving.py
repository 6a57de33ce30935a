"""Ends a request whose client has left while the origin is silent, and so frees the origin's connection."""

from __future__ import annotations

import asyncio
from collections.abc import Container
from dataclasses import dataclass

from starlette.types import ASGIApp, Message, Receive, Scope, Send

#: Most requests have ended by then, and cost one timer and no task.
_WATCH_AFTER_S = 1.0


@dataclass(frozen=True)
class UntilClientLeaves:
    """Cancels a request once its client has left, if its response has begun or its task is among the `polls`.

    Any other gets `grace_s` to begin its response. That may yet fill the cache, or report a change that outdates it.
    """

    app: ASGIApp
    polls: Container[asyncio.Task[object] | None]
    grace_s: float

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        call, loop, task = _Call(scope, receive, send), asyncio.get_running_loop(), asyncio.current_task()
        watch: asyncio.Handle | asyncio.Task[None]

        async def end_when_left() -> None:
            await call.left()
            limit.reschedule(loop.time() + self.grace_s)
            if task not in self.polls:
                await call.begun.wait()
            if not limit.expired():
                limit.reschedule(loop.time())

        def begin_watching() -> None:
            nonlocal watch
            watch = asyncio.create_task(end_when_left())

        try:
            async with asyncio.timeout(None) as limit:
                watch = loop.call_later(_WATCH_AFTER_S, begin_watching)
                try:
                    await self.app(scope, call.receive, call.send)
                finally:
                    watch.cancel()
        except TimeoutError:
            if not limit.expired():
                raise


class _Call:
    """Passes one request's messages on, and notes how far it has got."""

    def __init__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._scope, self._receive, self._send = scope, receive, send
        self.begun, self._uploaded = asyncio.Event(), asyncio.Event()

    async def receive(self) -> Message:
        if not (message := await self._receive()).get("more_body"):
            self._uploaded.set()
        return message

    async def send(self, message: Message) -> None:
        self.begun.set()
        await self._send(message)

    async def left(self) -> None:
        """Return when the client has left. An upload is the application's to read, so wait for its end first."""
        named = dict(self._scope["headers"])
        has_body = b"transfer-encoding" in named or named.get(b"content-length", b"0") != b"0"
        if has_body and self._scope["method"] not in ("GET", "HEAD"):
            await self._uploaded.wait()
        while (await self._receive())["type"] != "http.disconnect":
            pass
