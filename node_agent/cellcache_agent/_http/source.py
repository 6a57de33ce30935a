"""The interface to a download's source, which is an origin or a neighbour's copy."""

from __future__ import annotations

import math
import re
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from cellcache._model.slices import Slice
from cellcache_agent._http import http_rules
from cellcache_agent._http.digests import checked
from cellcache_agent._http.fields import Headers
from cellcache_agent._types import CacheKey, Metadata, Version
from cellcache_services._wire.host_table import Behaviour

_TEXT_TARGET = re.compile(r"[^?]*(/|\.(html?|css|m?js|json|map|xml|svg|txt|m3u8|mpd|vtt|wasm|ttf|otf))(\?|$)", re.I)
_TEXT_TYPES = ("text/", "application/json")


class Fetch(NamedTuple):
    """One request for an object."""

    #: The station whose backhaul traffic this fetch counts towards.
    station: str
    key: CacheKey
    behaviour: Behaviour
    target: str
    headers: Headers
    method: str = "GET"
    body: AsyncIterator[bytes] | None = None
    #: Follow redirects within the origin, in place of passing them on.
    follows: bool = False
    #: True if a cache asks for the object, and no user does.
    for_fill: bool = False
    #: If the object can be sliced, fetch this slice in place of what `headers` ask for; and only of this version.
    slice: Slice | None = None
    version: Version | None = None
    #: True if a part of the object was asked for, which suggests that it is large.
    is_for_a_range: bool = False
    #: True if no cache will keep the answer, and the origin may hold it back on purpose, as in a long poll.
    may_be_poll: bool = False

    def is_streamed(self, response: Headers) -> bool:
        """Return whether the response is a stream that no cache waits for, and so may be quiet for long."""
        return not (self.for_fill or self.behaviour.settings.ttl) and http_rules.is_stream(response)

    @property
    def is_for_text(self) -> bool:
        """True if the URL's ending or `Accept` suggests a small body that compresses well."""
        return bool(_TEXT_TARGET.match(self.target)) or self.headers.get("accept", "").startswith(_TEXT_TYPES)

    @property
    def is_repeatable(self) -> bool:
        return self.method in ("GET", "HEAD", "OPTIONS") and self.body is None


@dataclass
class SourceResponse:
    """The head of a response, and the means to read its body. The caller must close it."""

    status: int
    headers: dict[str, str]
    #: Returns the next piece, or nothing at the end. Raises FetchError or SourceLostError.
    read: Callable[[], Awaitable[bytes]]
    close: Callable[[], None]
    #: The headers that are only for the user who asked.
    personal: list[tuple[str, str]] = field(default_factory=list)
    #: The digests that the whole body must have, keyed by the names that `new_digest` takes.
    digests: Mapping[str, bytes] = field(default_factory=dict)
    #: Whether redirects to another URL were followed, and how long they stay valid. That also caps a guessed lifetime.
    followed: bool = False
    redirects_hold_s: float = math.inf
    #: The metadata of a neighbour's copy. It goes on ageing, and is not computed again.
    stored: Metadata | None = None
    #: The neighbour that responds, if it is not the origin.
    station: str | None = None
    #: The slice that the body is, if it is one.
    slice: Slice | None = None

    def sets_cookie(self, fetch: Fetch) -> bool:
        """Return whether the response gives its user a cookie that matters, or the like."""
        matter = (name != "set-cookie" or fetch.behaviour.cookie_matters(text) for name, text in self.personal)
        return not fetch.for_fill and any(matter)

    def checked_body(self) -> AsyncGenerator[bytes]:
        return checked(self._pieces(), self.digests) if self.digests else self._pieces()

    async def _pieces(self) -> AsyncGenerator[bytes]:
        while piece := await self.read():
            yield piece


class Source(Protocol):
    """Anything that objects can be fetched from."""

    async def open(self, fetch: Fetch) -> SourceResponse:
        """Returns once the head is in. Raises FetchError."""
