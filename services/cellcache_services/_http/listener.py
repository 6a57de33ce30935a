"""A group of ports that serve one application: the limits on its connections, its TLS, and its draining."""

from __future__ import annotations

import asyncio
import errno
import logging
import socket
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from starlette.types import ASGIApp

from cellcache_services._http.asgi_call import AsgiCall, refusal
from cellcache_services._http.connection import Address, Connection, Shortcut
from cellcache_services._http.listening import BACKLOG, is_delivered, reset
from cellcache_services._http.tls import Certificates
from cellcache_services._http.tls_layer import TlsLayer

#: The bytes of unfinished heads on all connections together. Past that, those with the largest are dropped.
MAX_UNFINISHED_BYTES = 2**26
#: OpenSSL takes about 70 kB for a handshake. Past this many, the oldest is dropped.
MAX_HANDSHAKES = 2_048
#: A request may be on its way when the listener stops. So a connection is dropped only after this long without one.
_LAST_REQUEST_S = 0.25
_TICK_S, _DRAIN_STEP_S = 1, 0.01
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
        #: The connections that have no transport yet, which takes a turn or two of the loop.
        self._opening: dict[Connection, asyncio.Task[object]] = {}
        self._handshakes: dict[Connection, None] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._unfinished_bytes, self._is_draining = 0, False

    async def run(self) -> None:
        while True:
            for port in () if self._is_draining else self.ports:  # again each time, since a failure stops it
                port.setblocking(False)
                asyncio.get_running_loop().add_reader(port.fileno(), self._accept, port)
            await asyncio.sleep(_TICK_S)
            self.tick += 1
            for connection in self._connections.keys() - self._opening.keys():
                connection.check_time()

    def _accept(self, port: socket.socket, most: int = _ACCEPTED_AT_ONCE) -> None:
        for _ in range(most):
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
            protocol = self._with_tls(connection, certificates) if certificates else connection
            opening = asyncio.get_running_loop().connect_accepted_socket(lambda: protocol, client)
            self._opening[connection] = task = asyncio.create_task(opening)
            task.add_done_callback(partial(self._opened, connection, client))
            return
        with client, suppress(OSError):
            client.send(b"" if certificates else reason)
            client.recv(limits.head_bytes)  # or closing would reset the connection

    def _with_tls(self, connection: Connection, certificates: Certificates) -> asyncio.Protocol:
        if len(self._handshakes) >= MAX_HANDSHAKES and (oldest := next(iter(self._handshakes))) not in self._opening:
            self._drop(oldest)
        self._handshakes[connection] = None
        return TlsLayer(connection, certificates.context, partial(self._handshakes.pop, connection, None))

    def _opened(self, connection: Connection, client: socket.socket, task: asyncio.Task[object]) -> None:
        del self._opening[connection]
        if task.cancelled() or task.exception():
            client.close()
            self.on_disconnect(connection)

    def _is_waiting(self, connection: Connection) -> bool:
        return connection not in self._opening and connection.is_waiting

    def _drop_a_waiting_one(self) -> bool:
        """Make room at the cost of the oldest connection with no request, so that slow clients cannot fill the port."""
        for _ in range(min(_LOOKED_AT, len(self._connections))):
            if self._is_waiting(oldest := next(iter(self._connections))):
                self._drop(oldest)
                return True
            self._connections[oldest] = self._connections.pop(oldest)
        return False

    def _drop(self, connection: Connection) -> None:
        connection.transport.abort()
        connection.read_no_more()
        self.on_disconnect(connection)

    def on_disconnect(self, connection: Connection) -> None:
        if connection in self._connections:
            del self._connections[connection]
            self._handshakes.pop(connection, None)
            self._by_address[address := connection.peer.host] -= 1
            if not self._by_address[address]:
                del self._by_address[address]

    def on_unfinished_bytes(self, change: int) -> None:
        self._unfinished_bytes += change
        if change > 0 and self._unfinished_bytes > MAX_UNFINISHED_BYTES:
            for connection in sorted(self._connections, key=lambda each: -each.unfinished_bytes):
                if self._unfinished_bytes > MAX_UNFINISHED_BYTES / 2:
                    self._drop(connection)

    def spawn(self, call: AsgiCall) -> None:
        call.keeps_alive &= not self._is_draining
        self._tasks.add(task := asyncio.create_task(call.run(self.app)))
        task.add_done_callback(self._tasks.discard)

    async def drain(self, within_s: float) -> int:
        """Take no more connections, and let the responses under way finish. Return how many had to be cut."""
        deadline = (loop := asyncio.get_running_loop()).time() + within_s
        self._is_draining, self.shortcut = True, None
        for port in self.ports:
            port.setblocking(False)
            loop.remove_reader(port.fileno())
            self._accept(port, BACKLOG)  # closing would reset those that the kernel has taken already
            port.close()
        for connection in self._connections:
            connection.announce_close()
        idle_since: dict[Connection, float] = {}
        while self._connections and (now := loop.time()) < deadline:
            idle_since = {each: idle_since.get(each, now) for each in self._connections if self._is_done(each)}
            for connection, since in idle_since.items():
                if now > since + _LAST_REQUEST_S:
                    self._drop(connection)
            await asyncio.sleep(min(_DRAIN_STEP_S + len(self._connections) * 1e-5, deadline - now))
        return await self._cut_the_rest()

    def _is_done(self, connection: Connection) -> bool:
        return self._is_waiting(connection) and is_delivered(connection.transport)

    async def _cut_the_rest(self) -> int:
        unfinished = [each for each in self._connections.keys() - self._opening.keys() if not self._is_done(each)]
        for connection in unfinished:
            if connection.transport.get_write_buffer_size():  # an ordinary close could pass for the end of the body
                reset(connection.transport)
        for task in self._tasks:
            task.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=_LAST_REQUEST_S)
        return len(unfinished)
