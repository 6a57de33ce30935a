"""TLS between a socket and its connection.

The event loop's own TLS hides the bytes that the socket has yet to send, cuts them off at a fixed time after closing,
and cannot close for writing only. So a slow viewer would lose the end of a response. This layer holds nothing back:
the socket's transport has all that is unsent, and a connection ends in the same way with TLS and without.
"""

from __future__ import annotations

import asyncio
import ssl
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, cast

from cellcache_services._http.asgi_call import refusal

#: The most text in a record, and the first byte of a handshake.
_RECORD_BYTES, _HANDSHAKE = 2**14, 22
#: OpenSSL's buffer never shrinks, so it is emptied after each piece of this size.
_PIECE_BYTES = 2**16


class TlsLayer(asyncio.Protocol, asyncio.Transport):
    """The protocol of a socket's transport, and the transport of a connection."""

    _socket: asyncio.Transport

    def __init__(self, connection: asyncio.Protocol, context: ssl.SSLContext, on_secured: Callable[[], object]) -> None:
        # The context is kept, because OpenSSL may call it back after a reload has replaced it.
        self._connection, self._context, self._has_ended = connection, context, False
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls: ssl.SSLObject | None = None
        self._on_secured: Callable[[], object] | None = on_secured

    # From the socket

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._socket = cast(asyncio.Transport, transport)
        self._connection.connection_made(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._tls, self._has_ended = None, True
        self._connection.connection_lost(exc)
        del self._connection  # the two would keep each other's buffers until the next collection

    def pause_writing(self) -> None:
        self._connection.pause_writing()

    def resume_writing(self) -> None:
        self._connection.resume_writing()

    def data_received(self, data: bytes) -> None:
        if self._has_ended:
            return None
        if self._tls is None:
            if data[0] != _HANDSHAKE:
                self._socket.write(refusal(400, "This port speaks HTTPS"))
                return self.write_eof()
            self._tls = self._context.wrap_bio(self._incoming, self._outgoing, server_side=True)
        self._incoming.write(data)
        text, is_open = [], True
        try:
            while is_open and self._incoming.pending:
                text.append(record := self._tls.read(_RECORD_BYTES))  # this also shakes hands
                is_open = bool(record)
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLError:  # nothing can be answered now, but the alert tells the client why
            text, is_open = [], False
        if self._outgoing.pending:
            self._socket.write(self._outgoing.read())
        if self._on_secured and self._tls.version():
            self._on_secured()
            self._on_secured = None
        if joined := b"".join(text):
            self._connection.data_received(joined)
        return None if is_open else self.close()

    # From the connection

    def write(self, data: bytes | bytearray | memoryview) -> None:
        if self._tls and not self._has_ended:
            rest = memoryview(data)
            while rest and not self._socket.is_closing():
                rest = rest[self._tls.write(rest[:_PIECE_BYTES]) :]
                self._socket.write(self._outgoing.read())

    def writelines(self, list_of_data: Iterable[bytes | bytearray | memoryview]) -> None:
        pieces = [*list_of_data]
        for data in pieces if sum(map(len, pieces)) > _PIECE_BYTES else [b"".join(pieces)]:  # a copy, or a system call
            self.write(data)

    def write_eof(self) -> None:
        if not (self._has_ended or self.is_closing()):
            if self._tls:
                with suppress(ssl.SSLError):  # the client's own goodbye is not waited for
                    self._tls.unwrap()
            self._socket.write(self._outgoing.read())
            self._socket.write_eof()
        self._has_ended = True

    def close(self) -> None:
        self.write_eof()
        self._socket.close()

    def abort(self) -> None:
        self._socket.abort()

    def is_closing(self) -> bool:
        return self._socket.is_closing()

    def pause_reading(self) -> None:
        self._socket.pause_reading()

    def resume_reading(self) -> None:
        self._socket.resume_reading()

    def get_write_buffer_size(self) -> int:
        return self._socket.get_write_buffer_size()

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return self._socket.get_extra_info(name, default)
