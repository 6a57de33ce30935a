"""One request and its response, as an ASGI application sees them."""

from __future__ import annotations

import asyncio
import logging
import time
from email.utils import formatdate
from functools import lru_cache
from http import HTTPStatus
from typing import Protocol

from starlette.types import ASGIApp, Message, Scope

#: A client's upload is not read on while the application has yet to take this much.
_BUFFERED_BYTES = 2**16
_PHRASES = {status.value: status.phrase.encode() for status in HTTPStatus}


class Wire(Protocol):
    """The connection that a call belongs to."""

    transport: asyncio.Transport
    #: Set while the client is behind with its reading.
    backlog: asyncio.Event | None

    def regulate_reading(self) -> None: ...

    def on_response_end(self, call: AsgiCall) -> None: ...


@lru_cache(1)
def _date_field(second: int) -> bytes:
    return b"date: %b\r\n" % formatdate(second, usegmt=True).encode()


def status_line(status: int) -> bytes:
    return b"HTTP/1.1 %d %b\r\n" % (status, _PHRASES.get(status, b""))


def refusal(status: int, reason: str) -> bytes:
    """Return a whole response after which the connection is closed."""
    body = b"%d %b\n\n%b.\n" % (status, _PHRASES[status], reason.encode())
    fields = b"content-type: text/plain; charset=utf-8\r\ncontent-length: %d\r\n" % len(body)
    fields += b"cache-control: no-store\r\nconnection: close\r\n" + _date_field(int(time.time()))
    return b"%b%b\r\n%b" % (status_line(status), fields, body)


class AsgiCall:
    """Gives the application the request's body, and frames its response."""

    def __init__(self, wire: Wire, scope: Scope, keeps_alive: bool, expects_continue: bool) -> None:
        self.scope, self.keeps_alive, self._wire, self._expects_continue = scope, keeps_alive, wire, expects_continue
        self.has_whole_request = self.has_begun = self.has_ended = False
        #: True if only the end of the connection marks the end of the body, so that a cut must not look like it.
        self.ends_by_closing = False
        self._body, self._is_body_taken, self._is_gone = bytearray(), False, False
        self._news: asyncio.Event | None = None
        self._head, self._is_chunked, self._has_body = b"", False, scope["method"] != "HEAD"
        self._left: int | None = None

    # From the connection

    @property
    def is_behind(self) -> bool:
        return len(self._body) > _BUFFERED_BYTES

    @property
    def awaits_client(self) -> bool:
        return not (self.has_whole_request or self.is_behind or self._expects_continue)

    def on_body(self, piece: bytes) -> None:
        self._expects_continue = False
        if not self.has_ended:
            self._body += piece
            self._wake()

    def on_request_end(self) -> None:
        self.has_whole_request, self._expects_continue = True, False
        self._wake()

    def on_disconnect(self) -> None:
        self._is_gone = True
        self._wake()

    def _wake(self) -> None:
        if self._news:
            self._news.set()

    async def run(self, app: ASGIApp) -> None:
        failure = 500, "The request failed"
        try:
            await app(self.scope, self._receive, self._send)
        except asyncio.CancelledError:
            failure = 503, "The server is stopping"
            raise
        except Exception:
            logging.getLogger("cellcache").exception("a request failed")
        finally:
            if not (self.has_ended or self._is_gone):
                self._break_off(*failure)

    def _break_off(self, status: int, reason: str) -> None:
        self._write(b"" if self.has_begun else refusal(status, reason))
        self.keeps_alive = False
        self._wire.on_response_end(self)

    # From the application

    async def _receive(self) -> Message:
        if self._expects_continue and not (self.has_begun or self._is_gone):
            self._expects_continue = False
            self._write(b"HTTP/1.1 100 Continue\r\n\r\n")
        while not (self._is_gone or self.has_ended):
            if self._body or (self.has_whole_request and not self._is_body_taken):
                body, self._body, self._is_body_taken = bytes(self._body), bytearray(), self.has_whole_request
                self._wire.regulate_reading()
                return {"type": "http.request", "body": body, "more_body": not self.has_whole_request}
            self._news = self._news or asyncio.Event()
            self._news.clear()
            await self._news.wait()
        return {"type": "http.disconnect"}

    async def _send(self, message: Message) -> None:
        if backlog := self._wire.backlog:
            await backlog.wait()
        if self._is_gone or self.has_ended:
            return
        if message["type"] == "http.response.start":
            self._head, self.has_begun = self._head_of(message["status"], message.get("headers", ())), True
            asyncio.get_running_loop().call_soon(self._write, b"")  # unless the body takes it along before that
            return
        body, is_last = message.get("body", b"") if self._has_body else b"", not message.get("more_body")
        if self._left is not None:
            self._left -= len(body)
            if self._left < 0 or (is_last and self._left):
                raise ValueError("the response's body does not have the length that its head gives")
        elif self._is_chunked:
            body = (b"%x\r\n%b\r\n" % (len(body), body) if body else b"") + b"0\r\n\r\n" * is_last
        self._write(body)
        if is_last:
            self.has_ended, self._body = True, bytearray()
            self._wake()
            self._wire.on_response_end(self)

    def _write(self, data: bytes) -> None:
        head, self._head, transport = self._head, b"", self._wire.transport
        if (head or data) and not transport.is_closing():
            transport.writelines((head, data)) if head and data else transport.write(head or data)

    def _head_of(self, status: int, headers: list[tuple[bytes, bytes]]) -> bytes:
        lines, has_date = [status_line(status)], False
        self._has_body &= status not in (204, 304)
        for name, value in headers:
            if name == b"content-length" and self._has_body:
                self._left = int(value)
            has_date |= name == b"date"
            if name == b"connection":
                self.keeps_alive &= value != b"close"
            elif name != b"transfer-encoding":
                lines.append(b"%b: %b\r\n" % (name, value))
        is_old = self.scope["http_version"] == "1.0"
        if self._has_body and self._left is None:
            self._is_chunked, self.ends_by_closing = not is_old, is_old
        # The rest of an upload that the response does not wait for may be endless.
        self.keeps_alive &= self.has_whole_request and not self.ends_by_closing
        if self._is_chunked:
            lines.append(b"transfer-encoding: chunked\r\n")
        if is_old or not self.keeps_alive:
            lines.append(b"connection: keep-alive\r\n" if self.keeps_alive else b"connection: close\r\n")
        if not has_date:
            lines.append(_date_field(int(time.time())))
        head = b"".join(lines)
        if not head.count(b"\n") == head.count(b"\r") == len(lines):
            raise ValueError("a header of the response has a line break")
        return head + b"\r\n"
