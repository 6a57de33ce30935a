"""Answers a plain GET from the memory tier: a look-up and one write, with no task.

A request's *memory key* has all that its answer can depend on. A request with a field that could make any other
difference has no key, and goes through the pipeline. So does every request that the tier has no answer for.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import lru_cache, partial

from cellcache_agent._door.asgi import headers_in
from cellcache_agent._http import encodings, http_rules
from cellcache_agent._proxy.memory_hits import MemoryHits
from cellcache_agent._proxy.request import Client
from cellcache_agent._types import Clock
from cellcache_services._http.connection import Connection, Fields

#: Our `deploy/nginx.conf` sets it, to say that nginx will send a file if we name one.
NGINX_HEADER = "cellcache-sendfile"
#: What a field is to the key. The first five are its places in it.
_HOST, _ORIGIN, _CODINGS, _COOKIE, _NGINX, _IDLE, _CONNECTION, _UNUSUAL = range(8)
_KINDS = {"host": _HOST, "origin": _ORIGIN, "accept-encoding": _CODINGS, "cookie": _COOKIE, NGINX_HEADER: _NGINX}
_KINDS |= {"connection": _CONNECTION} | dict.fromkeys(http_rules.CONDITIONS, _UNUSUAL)
_KINDS |= dict.fromkeys(
    "range if-range cache-control pragma content-length transfer-encoding upgrade expect via cdn-loop x-request-id "
    "proxy-connection".split(),
    _UNUSUAL,
)
#: The longest key, and the names of fields that are remembered.
_MOST_KEY_BYTES, _MOST_NAMES = 1_000, 1_000
#: A slow client keeps a whole body from being freed. So only this many may be behind with a large one.
_SMALL_BYTES, _MOST_BEHIND = 2**16, 32

_kinds: dict[bytes, int] = {}


def _kind_of(name: bytes) -> int:
    lower = name.decode("latin-1").lower()
    kind = _UNUSUAL if http_rules.has_credentials({lower: ""}) else _KINDS.get(lower, _IDLE)
    if len(_kinds) >= _MOST_NAMES:
        _kinds.clear()
    if len(name) < 64:
        _kinds[name] = kind
    return kind


@lru_cache(256)
def _takes_gzip(codings: bytes) -> bool:
    return encodings.accepts({"accept-encoding": codings.decode("latin-1")}, encodings.GZIP)


def memory_key(door: Hashable, target: bytes, fields: Fields) -> Hashable | None:
    found: list[bytes | None] = [None] * _IDLE
    size = len(target)
    for name, value in fields:
        if (kind := _kinds.get(name)) is None:
            kind = _kind_of(name)
        if kind == _IDLE:
            continue
        if kind < _IDLE and found[kind] is None:
            found[kind] = value
            size += len(value) if kind != _COOKIE else 0
        elif kind != _CONNECTION or value.lower() != b"keep-alive":
            return None
    if size > _MOST_KEY_BYTES:
        return None
    host, origin, codings, cookie, nginx = found
    return door, target, host, origin, _takes_gzip(codings or b""), cookie is None, nginx is None


class Shortcut:
    """The doors' `Shortcut`."""

    def __init__(self, hits: MemoryHits, client_of: Callable[[str, Mapping[str, str]], Client], clock: Clock) -> None:
        self._responses, self._note, self._client_of, self._now = hits.tier.responses, hits.note, client_of, clock.wall
        self._sending_large: set[Connection] = set()

    def __call__(self, connection: Connection, target: bytes, fields: Fields) -> Sequence[bytes] | None:
        held = self._responses.get(memory_key(connection.local, target, fields))
        if held is None or (now := self._now()) >= held.fresh_until:
            return None
        if len(held.body) > _SMALL_BYTES and not self._may_send_large(connection):
            return None
        self._note(held, partial(self._who, connection, fields))
        age = now - held.born
        return held.head % {b"age": age if age > 0 else 0, b"ttl": held.expires - now}, held.body

    def _who(self, connection: Connection, fields: Fields) -> tuple[Client, Mapping[str, str]]:
        headers = headers_in([(name.lower(), value) for name, value in fields])
        return self._client_of(connection.peer.host, headers), headers

    def _may_send_large(self, connection: Connection) -> bool:
        if connection not in self._sending_large and len(self._sending_large) >= _MOST_BEHIND:
            self._sending_large = {each for each in self._sending_large if each.backlog}
            if len(self._sending_large) >= _MOST_BEHIND:
                return False
        self._sending_large.add(connection)
        return True
