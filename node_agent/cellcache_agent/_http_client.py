"""The agent's HTTP client for origins. aiohttp takes a fraction of httpx's time for a request."""

from __future__ import annotations

import asyncio
import base64
import logging
import socket
import ssl
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from typing import Any, NamedTuple

import aiohappyeyeballs
import aiohttp
from aiohttp.client_proto import ResponseHandler
from yarl import URL

from cellcache_agent._http.messages import ConnectError, HttpResponse, TransportError
from cellcache_services._forward_proxy import forward_proxy_for

_MAX_HEADER_BYTES, _MAX_HEADERS, _KEEP_ALIVE_S, _READ_BYTES = 2**16, 512, 30, 2**17
_ATTEMPTS = 2  # aiohttp itself tries twice in each attempt
_NEXT_ADDRESS_AFTER_S = 0.25
_copiers: set[asyncio.Task[None]] = set()  # the event loop does not keep a task alive


class _ForwardProxy(NamedTuple):
    """A forward proxy's URL and credentials. They are kept apart, because error messages show the URL to users."""

    url: URL
    login: dict[str, str]


class AiohttpClient:
    """An `HttpClient` on real sockets."""

    def __init__(self, authorities: ssl.SSLContext, network_s: float, upload_silence_s: float) -> None:
        """Create a client that reaches each server through the forward proxy that the environment names, if any.

        A request that cannot be sent twice gets its own connection, which may be silent for `upload_silence_s`. Such a
        request then never uses a pooled connection that the server has just closed.

        A server has `network_s` to take a connection, and each byte that is sent to it. So a dead machine is noticed
        as soon by a request that would wait long for its answer.
        """
        self._network_s = network_s
        self._authorities, self._upload_silence_s, self._proxy_for = authorities, upload_silence_s, cache(_proxy_for)

    @cached_property
    def _pooled(self) -> aiohttp.ClientSession:
        # Set no timeout for reads: it can fire on a connection that is back in the pool, and fail the next request.
        return self._session(aiohttp.TCPConnector, None, keepalive_timeout=_KEEP_ALIVE_S)

    @cached_property
    def _unpooled(self) -> aiohttp.ClientSession:
        return self._session(_UploadConnector, self._upload_silence_s, force_close=True)

    def _socket(self, address: aiohttp.AddrInfoType) -> socket.socket:
        made = socket.socket(*address[:3])
        with suppress(AttributeError, OSError):  # only Linux has it
            made.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, round(1000 * self._network_s))
        return made

    def _session(self, kind: type[aiohttp.TCPConnector], read_s: float | None, **keeping: Any) -> aiohttp.ClientSession:
        return aiohttp.ClientSession(
            connector=kind(limit=0, ssl=self._authorities, socket_factory=self._socket, **keeping),
            timeout=aiohttp.ClientTimeout(connect=self._network_s, sock_read=read_s),
            headers={"accept-encoding": "identity", "user-agent": "cellcache"},
            skip_auto_headers=("accept", "content-type"),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            max_field_size=_MAX_HEADER_BYTES,
            max_headers=_MAX_HEADERS,
            read_bufsize=_READ_BYTES,
        )

    async def request(
        self, method: str, url: str, headers: Mapping[str, str], body: AsyncIterator[bytes] | bytes | None = None
    ) -> HttpResponse:
        repeatable = method in ("GET", "HEAD", "OPTIONS") and body is None
        session = self._pooled if repeatable else self._unpooled
        with _as_transport_error():
            address = URL(url, encoded=True)
            proxy = self._proxy_for(str(address.origin()))
            via: dict[str, Any] = {"proxy": proxy.url, "proxy_headers": proxy.login} if proxy else {}
            if proxy and address.scheme == "http":  # there is no tunnel, so the proxy reads the request itself
                headers = {**headers, **proxy.login}
            for attempts_left in reversed(range(_ATTEMPTS if repeatable else 1)):
                try:
                    response = await session.request(
                        method, address, headers=headers, data=body, allow_redirects=False, **via
                    )
                    break
                except (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError) as error:
                    if not attempts_left or isinstance(error, aiohttp.ClientConnectorError):
                        raise
        if proxy and response.status == 407:
            response.close()
            raise ConnectError("the forward proxy answered 407")
        return HttpResponse(response.status, response.raw_headers, _Body(response))


class _UploadConnector(aiohttp.TCPConnector):
    """Makes connections on which the answer is read even if the origin has stopped taking the upload.

    An origin that refuses an upload answers and closes, and its kernel then resets the connection. An event loop closes
    a socket at the first write that fails, and so loses the answer that has already arrived. So aiohttp gets one end of
    a socket pair, and each direction is copied on its own. aiohttp has no public hook between connecting and TLS.
    """

    async def _wrap_create_connection(
        self, *factory: Any, addr_infos: list[aiohttp.AddrInfoType], req: aiohttp.ClientRequest, **asked: Any
    ) -> tuple[asyncio.Transport, ResponseHandler]:
        try:
            server = await aiohappyeyeballs.start_connection(
                addr_infos, happy_eyeballs_delay=_NEXT_ADDRESS_AFTER_S, socket_factory=self._socket_factory
            )
            near, far = socket.socketpair()
        except OSError as error:
            raise aiohttp.ClientConnectorError(req.connection_key, error) from None
        _copiers.add(copier := asyncio.create_task(_copy_both_ways(far, server)))
        copier.add_done_callback(_copiers.discard)
        try:
            return await self._wrap_existing_connection(*factory, req=req, sock=near, **asked)
        except BaseException:
            copier.cancel()
            raise


async def _copy_both_ways(client: socket.socket, server: socket.socket) -> None:
    with client, server:
        client.setblocking(False)
        async with asyncio.TaskGroup() as group:
            response = group.create_task(_copy_response(client, server))
            await _copy_request(client, server)
            response.cancel()


async def _copy_request(client: socket.socket, server: socket.socket) -> None:
    """Copy until the client closes. What the server does not take is dropped."""
    loop = asyncio.get_running_loop()
    with suppress(OSError):
        while piece := await loop.sock_recv(client, _READ_BYTES):
            with suppress(OSError):
                await loop.sock_sendall(server, piece)


async def _copy_response(client: socket.socket, server: socket.socket) -> None:
    """Copy to the end, and pass that on. The pair stays open, since the client may still be writing."""
    loop = asyncio.get_running_loop()
    with suppress(OSError):
        while piece := await loop.sock_recv(server, _READ_BYTES):
            await loop.sock_sendall(client, piece)
    with suppress(OSError):
        client.shutdown(socket.SHUT_WR)


class _Body:
    """A `BodyStream` over aiohttp, which itself rejects a body that is too short or lacks its last chunk."""

    def __init__(self, response: aiohttp.ClientResponse) -> None:
        self._response = response

    @property
    def bytes_received(self) -> int:
        return self._response.content.total_bytes

    async def read(self, within_s: float | None) -> bytes:
        content = self._response.content
        with _as_transport_error():
            if content.is_eof():
                return content.read_nowait()
            async with asyncio.timeout(within_s):
                return await content.readany()

    def close(self) -> None:
        self._response.release()


@contextmanager
def _as_transport_error() -> Iterator[None]:
    try:
        yield
    except aiohttp.ConnectionTimeoutError:
        raise ConnectError("it takes no connection") from None
    except TimeoutError:
        raise  # some of aiohttp's own errors are TimeoutErrors too
    except aiohttp.ClientPayloadError:
        raise TransportError("it did not send a complete message body") from None
    except aiohttp.ClientHttpProxyError as error:
        raise ConnectError(f"the forward proxy answered {error.status}") from None
    except aiohttp.ClientConnectorError as error:
        is_refused = isinstance(error.os_error, ConnectionRefusedError)
        raise ConnectError(f"{error.host}:{error.port} refuses connections" if is_refused else str(error)) from None
    except (aiohttp.ClientError, aiohttp.http.HttpProcessingError, ValueError) as error:
        raise TransportError(str(error) or type(error).__name__) from None


def _proxy_for(origin: str) -> _ForwardProxy | None:
    if (named := forward_proxy_for(origin)) is None:
        return None
    url = URL(named)
    logging.getLogger("cellcache").info("the origin %s is reached through %s", URL(origin).host, url.origin())
    login = base64.b64encode(f"{url.user}:{url.password or ''}".encode()).decode()
    return _ForwardProxy(url.origin(), {"proxy-authorization": f"Basic {login}"} if url.user else {})
