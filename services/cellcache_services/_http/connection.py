"""One client's HTTP/1.1 connection. httptools parses it; this file holds it to the limits and orders its requests.

1. A request that could be framed in two ways is refused, and so is one past a limit. The connection then ends.
2. Requests are answered in order, one at a time. While one waits its turn, nothing more is read.
3. A listener's *shortcut* may answer a plain GET at once, with no task. Any other request goes to its application.
4. No offer to upgrade is taken. The request is served as if it had made none, except that a WebSocket is refused.
5. A connection is closed for writing first, and what still arrives is read and dropped for a while. Otherwise the
   kernel would reset it, and a client that is still sending would lose the response.
"""

from __future__ import annotations

import asyncio
import re
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol
from urllib.parse import unquote

import httptools
from starlette.types import ASGIApp

from cellcache_services._http.asgi_call import AsgiCall, refusal
from cellcache_services._http.listening import reset

Fields = list[tuple[bytes, bytes]]
#: Takes the connection, and the target and the unchecked fields of a GET. Returns the bytes of the response, or None.
#: It must return None for a request that has a body, offers an upgrade or asks to close.
Shortcut = Callable[["Connection", bytes, Fields], Sequence[bytes] | None]

MAX_TARGET_BYTES, MAX_FIELDS, MAX_PIPELINED = 2**15, 200, 32
#: The seconds for a request's head, between requests, of silence within a body, and of reading after the last response.
HEAD_S, IDLE_S, BODY_SILENCE_S, LINGER_S = 10, 75, 60, 30
_FRAMING = (b"content-length", b"transfer-encoding")
_NO_PARSER = httptools.HttpRequestParser(None)


class Owner(Protocol):
    """The listener that a connection belongs to."""

    app: ASGIApp
    shortcut: Shortcut | None
    max_head_bytes: int
    #: Counts the seconds, more cheaply than a clock.
    tick: int

    def on_disconnect(self, connection: Connection) -> None: ...

    def on_unfinished_bytes(self, change: int) -> None: ...

    def spawn(self, call: AsgiCall) -> None: ...


class _Refused(Exception):
    """A request that gets an error in place of the application's response."""

    def __init__(self, status: int, reason: str) -> None:
        self.response = refusal(status, reason)


class Address(NamedTuple):
    """One end of a connection."""

    host: str
    port: int


class Connection(asyncio.Protocol):
    """The state of one connection. The parser calls the methods whose names begin with `on_`."""

    transport: asyncio.Transport

    def __init__(self, owner: Owner, peer: Address, local: Address, scheme: str) -> None:
        self._owner, self._parser = owner, httptools.HttpRequestParser(self)
        self.peer, self.local, self.scheme = peer, local, scheme
        self.backlog: asyncio.Event | None = None
        #: The tick since which it has waited for the client.
        self.waiting_since = owner.tick
        #: The size of the latest read; of the reads that brought a head that has not ended yet; and of the first of
        #: those, if it also brought an earlier request. The parser does not say where in a read a head begins.
        self._read_bytes = self.unfinished_bytes = self._shared_bytes = 0
        self._url, self._fields = b"", Fields()
        #: The request whose body is arriving, and the requests that have yet to be answered in full.
        self._arriving: AsgiCall | None = None
        self._calls: deque[AsgiCall] = deque()
        #: What is sent once those are answered. After that, the connection ends.
        self._last_words: bytes | None = None
        self._has_progressed = self._is_in_head = self._is_new = self._is_paused = self._is_lingering = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport, self._is_new = transport, True  # type: ignore[assignment]

    def connection_lost(self, exc: Exception | None) -> None:
        self._owner.on_disconnect(self)
        self.read_no_more()
        self.resume_writing()

    def pause_writing(self) -> None:
        self.backlog = self.backlog or asyncio.Event()

    def resume_writing(self) -> None:
        backlog, self.backlog, self.waiting_since = self.backlog, None, self._owner.tick
        if backlog:
            backlog.set()

    # Reading

    def data_received(self, data: bytes) -> None:
        if self._last_words is not None and not self._arriving:
            return
        self._has_progressed, self._read_bytes = False, len(data)
        try:
            self._feed(data)
            if self._is_in_head or not self._has_progressed:
                self._count_unfinished(len(data))
            elif self.unfinished_bytes:
                self._note_unfinished(0)
        except _Refused as refused:
            self._refuse(refused.response)

    def _feed(self, data: bytes) -> None:
        while data:
            try:
                return self._parser.feed_data(data)
            except httptools.HttpParserUpgrade as upgrade:
                # The parser has skipped the body. A new one is shown only how that is framed, and reads on.
                self._parser, data = httptools.HttpRequestParser(self), data[upgrade.args[0] :]
                if self._arriving:
                    framing = (b"%b:%b\r\n" % each for each in self._arriving.scope["headers"] if each[0] in _FRAMING)
                    data = b"POST / HTTP/1.1\r\n%b\r\n%b" % (b"".join(framing), data)
            except httptools.HttpParserCallbackError as error:
                raise error.__context__ or error from None
            except httptools.HttpParserError as error:
                raise _Refused(400, f"The request is malformed: {error}") from None
        return None

    def _count_unfinished(self, size: int) -> None:
        """Bound what the parser may be holding: the beginning of a head, a trailer, or a chunk's extension."""
        if self._has_progressed:
            self._shared_bytes = size
        elif not self.unfinished_bytes:
            self._shared_bytes = 0
        self._note_unfinished(size if self._has_progressed else size + self.unfinished_bytes)
        if self.unfinished_bytes - self._shared_bytes > self._owner.max_head_bytes:
            raise self._too_large()

    def _too_large(self) -> _Refused:
        if len(self._url) > MAX_TARGET_BYTES:
            return _Refused(414, f"A request's target has at most {MAX_TARGET_BYTES:,} bytes")
        return _Refused(
            431, f"A request's head has at most {self._owner.max_head_bytes:,} bytes and {MAX_FIELDS} fields"
        )

    def _note_unfinished(self, size: int) -> None:
        change, self.unfinished_bytes = size - self.unfinished_bytes, size
        self._owner.on_unfinished_bytes(change)

    def on_message_begin(self) -> None:
        self._url, self._fields, self._is_in_head, self.waiting_since = b"", [], True, self._owner.tick

    def on_url(self, url: bytes) -> None:
        self._url += url

    def on_header(self, name: bytes, value: bytes) -> None:
        self._fields.append((name, value))

    def on_headers_complete(self) -> None:
        self._is_in_head, self._has_progressed, self._is_new = False, True, False
        if self._arriving or self._last_words is not None:  # the head that stands in for an upgrade's; or one too many
            return None
        parser, fields, self._fields = self._parser, self._fields, []  # trailers are dropped
        if len(fields) > MAX_FIELDS or len(self._url) > MAX_TARGET_BYTES:
            raise self._too_large()
        method, most = parser.get_method(), self._owner.max_head_bytes
        if self._read_bytes + self.unfinished_bytes > most and _size_of(method, self._url, fields) > most:
            raise self._too_large()
        is_plain = method == b"GET" and parser.get_http_version() == "1.1"
        is_free = not (self._calls or self.backlog or self.transport.is_closing())
        shortcut = self._owner.shortcut if is_plain and is_free else None
        if shortcut and (response := shortcut(self, self._url, fields)):
            return self.transport.writelines(response)
        self._arriving = call = self._call_for([(name.lower(), value.rstrip(b" \t")) for name, value in fields])
        self._calls.append(call)
        if len(self._calls) == 1:
            self._owner.spawn(call)
        elif len(self._calls) >= MAX_PIPELINED:  # the client must send the others again
            call.keeps_alive = False
        if not call.keeps_alive:
            self._last_words = b""
        return self.regulate_reading()

    def _call_for(self, fields: Fields) -> AsgiCall:
        parser, named = self._parser, dict(fields)
        method, version = parser.get_method().decode(), parser.get_http_version()
        _check(method, version, fields, named)
        try:
            url = httptools.parse_url(self._url)
        except httptools.HttpParserError:
            raise _Refused(400, "The request's target is malformed") from None
        if url.host:  # as RFC 9112 says. A proxy in front goes by the target too
            host = re.split(rb"[/?#]", self._url)[2].rpartition(b"@")[2]
            fields = [(b"host", host), *(each for each in fields if each[0] != b"host")]
        path = url.path or b"/"
        scope = {
            "type": "http",
            "asgi": {"version": "3.0", "spec_version": "2.3"},
            "http_version": version,
            "method": method,
            "scheme": self.scheme,
            "path": unquote(path.decode(errors="replace")),
            "raw_path": path,
            "root_path": "",
            "query_string": url.query or b"",
            "headers": fields,
            "client": self.peer,
            "server": self.local,
        }
        expects_continue = version == "1.1" and named.get(b"expect", b"").lower() == b"100-continue"
        return AsgiCall(self, scope, parser.should_keep_alive(), expects_continue)

    def on_body(self, body: bytes) -> None:
        self._has_progressed, self.waiting_since = True, self._owner.tick
        if self._arriving:
            self._arriving.on_body(body)
            self.regulate_reading()

    def on_message_complete(self) -> None:
        if (call := self._arriving) and not (self._parser.should_upgrade() and _has_body(call.scope["headers"])):
            self._arriving, self._has_progressed, self._fields = None, True, []
            call.on_request_end()

    def regulate_reading(self) -> None:
        must_pause = len(self._calls) > 1 or bool(self._calls and self._calls[0].is_behind)
        if must_pause != self._is_paused and not self.transport.is_closing():
            self._is_paused, self.waiting_since = must_pause, self._owner.tick
            self.transport.pause_reading() if must_pause else self.transport.resume_reading()

    # Ending

    def on_response_end(self, call: AsgiCall) -> None:
        self._calls.popleft()
        self.waiting_since = self._owner.tick
        if call.ends_by_closing and not call.has_ended:
            reset(self.transport)
        elif not call.keeps_alive:
            self._end(b"")
        elif self._calls:
            self._owner.spawn(self._calls[0])
        elif self._last_words is not None:
            self._end(self._last_words)
        self.regulate_reading()

    def _refuse(self, response: bytes) -> None:
        """End the connection with an error, after the responses to the earlier requests."""
        broken, self._arriving = self._arriving, None
        if broken and broken in self._calls:
            self._calls.remove(broken)
            broken.on_disconnect()
            if broken.has_begun:
                return reset(self.transport)
        if self._last_words is None or broken:
            self._last_words = response
        return None if self._calls else self._end(self._last_words)

    def _end(self, last_words: bytes) -> None:
        if self._is_lingering or self.transport.is_closing():
            return
        self._is_lingering, self.waiting_since = True, self._owner.tick
        self.read_no_more()
        self.regulate_reading()
        self.transport.write(last_words)
        self.transport.write_eof()

    # From the listener

    def read_no_more(self) -> None:
        """Give up the requests that are not answered, and all that is held of one."""
        self._last_words, self._arriving, self._url, self._fields, self._is_in_head = b"", None, b"", [], False
        self._parser = _NO_PARSER
        self._note_unfinished(0)
        while self._calls:
            self._calls.pop().on_disconnect()

    @property
    def is_waiting(self) -> bool:
        """True while it owes the client nothing, and so can be dropped."""
        return not (self._calls or self.transport.is_closing() or self.transport.get_write_buffer_size())

    def check_time(self) -> None:
        waited_s = self._owner.tick - self.waiting_since
        if self._calls:
            if waited_s > BODY_SILENCE_S and self._calls[0].awaits_client:
                self._refuse(refusal(408, "The request's body stopped coming"))
        elif not self.is_waiting:
            self.waiting_since = self._owner.tick
        elif self._is_in_head and waited_s > HEAD_S:
            self._refuse(refusal(408, f"A request's head must arrive within {HEAD_S} s"))
        elif waited_s > (LINGER_S if self._is_lingering else HEAD_S if self._is_new else IDLE_S):
            self.transport.close()

    def announce_close(self) -> None:
        """Make the response under way the last, if it can still say so. Else the client may be about to ask again."""
        if self._calls and not self._calls[0].has_begun:
            self._calls[0].keeps_alive = False


def _size_of(method: bytes, target: bytes, fields: Fields) -> int:
    """Return the size of a head that has one space after each colon."""
    return len(b"%b %b HTTP/1.1\r\n\r\n" % (method, target)) + sum(len(name) + len(text) + 4 for name, text in fields)


def _has_body(fields: Fields) -> bool:
    return any(name in _FRAMING for name, _ in fields)


def _check(method: str, version: str, fields: Fields, named: dict[bytes, bytes]) -> None:
    if version not in ("1.0", "1.1"):
        raise _Refused(505, "This server speaks HTTP/1.1 and HTTP/1.0")
    if method == "CONNECT":
        raise _Refused(405, "This server is no forward proxy")
    if len(named) < len(fields) and any(sum(name == one for name, _ in fields) > 1 for one in (b"host", *_FRAMING)):
        raise _Refused(400, "A request has at most one Host, Content-Length and Transfer-Encoding")
    if version == "1.1" and b"host" not in named:
        raise _Refused(400, "A request in HTTP/1.1 needs a Host")
    coding = named.get(b"transfer-encoding")
    if coding is not None and (version == "1.0" or coding.lower() != b"chunked" or b"content-length" in named):
        raise _Refused(400, "The only transfer coding is chunked, in HTTP/1.1 and with no Content-Length")
    if b"websocket" in named.get(b"upgrade", b"").lower():
        raise _Refused(501, "WebSockets are not passed on. Connect to the origin itself")
