"""A group of ports that serve one application: the limits on its connections, its TLS, and its draining."""

from __future__ import annotations

import asyncio
import errno
import logging
import socket
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from starlette.types import ASGIApp

from cellcache_services._http.asgi_call import AsgiCall, refusal
from cellcache_services._http.connection import HEAD_S, LINGER_S, Address, Connection, Shortcut
from cellcache_services._http.tls import Certificates

#: The bytes of unfinished heads on all connections together. Past that, those with the largest are dropped.
MAX_UNFINISHED_BYTES = 2**26
#: A connection may have been accepted just before the port closed. Its request has this long to arrive.
_LAST_REQUEST_S, _DRAIN_STEP_S = 0.25, 0.01
#: A full listener looks at this many of its oldest connections for one that it can drop.
_LOOKED_AT = 64
_ACCEPTED_AT_ONCE, _OUT_OF_ROOM = 128, (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)


@dataclass(frozen=True)
class Limits:
    """The limits of a listener. Those on connections from one address do not apply to an exempt one."""

    head_bytes: int
    connections: int
    connections_each: int
    is_exempt: Callable[[str], bool]


class Listener:
    """Serves an application on some ports, each with the certificates that it has, if any."""

    def __init__(
        self,
        app: ASGIApp,
        ports: Mapping[socket.socket, Certificates | None],
        limits: Limits,
        shortcut: Shortcut | None = None,
    ) -> None:
        self.app, self.shortcut, self.max_head_bytes, self.tick = app, shortcut, limits.head_bytes, 0
        self.ports, self._limits = ports, limits
        self._connections: dict[Connection, None] = {}
        self._by_address: Counter[str] = Counter()
        #: The connections that have no transport yet. With TLS, that lasts until the handshake has ended.
        self._opening: dict[Connection, asyncio.Task[None]] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._unfinished_bytes, self._is_draining = 0, False

    async def run(self) -> None:
        while True:
            for port in () if self._is_draining else self.ports:  # again each time, since a failure stops it
                port.setblocking(False)
                asyncio.get_running_loop().add_reader(port.fileno(), self._accept, port)
            await asyncio.sleep(1)
            self.tick += 1
            for connection in self._connections.keys() - self._opening.keys():
                connection.check_time()

    def _accept(self, port: socket.socket) -> None:
        for _ in range(_ACCEPTED_AT_ONCE):
            try:
                self._admit(*port.accept(), self.ports[port])
            except BlockingIOError:
                return
            except OSError as error:
                if error.errno in _OUT_OF_ROOM and not self._drop_a_waiting_one():
                    logging.getLogger("cellcache").warning("no connection is taken for a second: %s", error.strerror)
                    asyncio.get_running_loop().remove_reader(port.fileno())
                return

    def _admit(self, client: socket.socket, peer: tuple[str, int], certificates: Certificates | None) -> None:
        limits, address = self._limits, peer[0]
        client.setblocking(False)
        if self._by_address[address] >= limits.connections_each and not limits.is_exempt(address):
            reason = refusal(429, f"One address may have {limits.connections_each:,} connections")
        elif len(self._connections) >= limits.connections and not self._drop_a_waiting_one():
            reason = refusal(503, f"All {limits.connections:,} connections are in use")
        else:
            ends = Address(*peer[:2]), Address(*client.getsockname()[:2])
            connection = Connection(self, *ends, "https" if certificates else "http")
            self._connections[connection] = None
            self._by_address[address] += 1
            self._opening[connection] = task = asyncio.create_task(_open(connection, client, certificates))
            task.add_done_callback(partial(self._opened, connection, client))
            return
        with client, suppress(OSError):
            client.send(b"" if certificates else reason)
            client.recv(limits.head_bytes)  # or closing would reset the connection

    def _opened(self, connection: Connection, client: socket.socket, task: asyncio.Task[None]) -> None:
        del self._opening[connection]
        if task.cancelled() or task.exception():  # a failed handshake is the client's affair
            client.close()
            self.on_disconnect(connection)

    def _is_waiting(self, connection: Connection) -> bool:
        return connection in self._opening or connection.is_waiting

    def _drop_a_waiting_one(self) -> bool:
        """Make room at the cost of the oldest connection with no request, so that slow clients cannot fill the port."""
        for _ in range(min(_LOOKED_AT, len(self._connections))):
            if self._is_waiting(oldest := next(iter(self._connections))):
                self._drop(oldest)
                return True
            self._connections[oldest] = self._connections.pop(oldest)
        return False

    def _drop(self, connection: Connection) -> None:
        if connection in self._opening:
            self._opening[connection].cancel()
        with suppress(AttributeError):
            connection.transport.abort()
        connection.read_no_more()
        self.on_disconnect(connection)

    def on_disconnect(self, connection: Connection) -> None:
        if connection in self._connections:
            del self._connections[connection]
            self._by_address[address := connection.peer.host] -= 1
            if not self._by_address[address]:
                del self._by_address[address]

    def on_unfinished_bytes(self, change: int) -> None:
        self._unfinished_bytes += change
        if change > 0 and self._unfinished_bytes > MAX_UNFINISHED_BYTES:
            for connection in self._largest_heads():
                self._drop(connection)

    def _largest_heads(self) -> Iterator[Connection]:
        for connection in sorted(self._connections, key=lambda each: -each.unfinished_bytes):
            if self._unfinished_bytes <= MAX_UNFINISHED_BYTES / 2:
                return
            yield connection

    def spawn(self, call: AsgiCall) -> None:
        call.keeps_alive &= not self._is_draining
        self._tasks.add(task := asyncio.create_task(call.run(self.app)))
        task.add_done_callback(self._tasks.discard)

    async def drain(self, within_s: float) -> int:
        """Take no more connections, and let the responses under way finish. Return how many had to be cut."""
        began = (loop := asyncio.get_running_loop()).time()
        self._is_draining, self.shortcut = True, None
        for port in self.ports:
            self._accept(port)  # closing would reset those that the kernel has taken already
            loop.remove_reader(port.fileno())
            port.close()
        while self._connections and loop.time() < began + within_s:
            for connection in [*self._connections]:
                if self._is_waiting(connection) and loop.time() > began + _LAST_REQUEST_S:
                    self._drop(connection)
                elif connection not in self._opening:
                    connection.finish()
            await asyncio.sleep(_DRAIN_STEP_S + len(self._connections) * 1e-4)
        cut = sum(not self._is_waiting(each) for each in self._connections)
        for task in self._tasks:
            task.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=_LAST_REQUEST_S)
        return cut


async def _open(connection: Connection, client: socket.socket, certificates: Certificates | None) -> None:
    tls: dict[str, Any] = {}
    if certificates:
        tls = {"ssl": certificates.context, "ssl_handshake_timeout": HEAD_S, "ssl_shutdown_timeout": LINGER_S}
    await asyncio.get_running_loop().connect_accepted_socket(lambda: connection, client, **tls)
