"""One request on its way through the pipeline, and the copies that it finds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cellcache._model.keys import NO_RULES, Keying
from cellcache._model.slices import Slice, object_of
from cellcache_agent._http import encodings, http_rules, lifetimes, slicing, variants
from cellcache_agent._http.http_rules import Use
from cellcache_agent._http.source import Fetch
from cellcache_agent._peers.peers import LookupResult
from cellcache_agent._policy.interface import Reach, Route
from cellcache_agent._proxy.request import Entrance, Request
from cellcache_agent._station.cache import StationCache
from cellcache_agent._store.content_folder import Entry
from cellcache_agent._types import CacheKey, Clock


def key_for(name: str, cache: StationCache | None, rules: Keying | None = None) -> CacheKey:
    if object_of(name) != name:  # a user's name is never a slice's id
        name = name.replace("#", "%23")
    return cache.key_for(name, rules) if cache else CacheKey(NO_RULES.key_of(name), name)


class Copy(NamedTuple):
    """A held object, or a slice of one, that may serve the request."""

    cache: StationCache
    item: str
    entry: Entry
    use: Use
    slice: Slice | None = None


@dataclass(slots=True)
class Exchange:
    """A request, the values derived from it, and the results of the routing step."""

    request: Request
    #: None while the station has no configuration. It then keeps nothing, and passes everything on.
    cache: StationCache | None
    key: CacheKey
    #: True if the origin must accept this particular request before a copy may serve it.
    signed: bool
    #: The greatest age that the client accepts for a copy with a guessed lifetime.
    max_age_s: float
    #: When the head of the response is due, on the monotonic clock. All sources that are tried share this deadline.
    deadline: float
    clock: Clock
    #: The slice that will do if the object is a large one.
    slice: Slice | None = None
    #: Set once the origin has sent a compressed body that this client cannot be given.
    refuses_gzip: bool = False
    reach: Reach | None = None
    polled: Mapping[str, LookupResult] | None = None
    #: The stations in reach that are believed to hold the slice.
    slice_holders: Sequence[str] = ()
    route: Route | None = None

    @property
    def has_own_signature(self) -> bool:
        """True if the key includes a signature, so that no other user would ask for it."""
        return self.signed and not self.request.behaviour.keys.check

    @property
    def may_be_demand(self) -> bool:
        """True for a new request, and for any that may prove to be for a slice. Each of those counts for its slice."""
        return self.request.is_first_hand if self.slice else self.request.is_new

    @property
    def slice_key(self) -> CacheKey:
        return self.key.of_slice(self.slice) if self.slice else self.key

    @property
    def routed_key(self) -> CacheKey:
        """The key to route by: the slice's, unless nothing suggests that the object is a large one."""
        cache, key = self.cache, self.slice_key
        if self.slice is None or self.slice.first or cache is None:
            return key
        is_large = "range" in self.request.headers or cache.contents.wants(key.item)
        return key if is_large and not cache.contents.wants(self.key.item) else self.key

    async def copy_at(self, cache: StationCache) -> Copy | None:
        """Looks the object up in a cache of this agent, and then its slice. A fill takes only what it has named."""
        whole, request = None, self.request
        if not (request.for_fill and self.slice):
            whole = await self._copy_of(self.key.item if cache is self.cache else cache.id_for(*self.key), cache)
        if self.slice is None or (whole and not (request.version and whole.use is Use.ONCE_CONFIRMED)):
            return whole
        copy = await self._copy_of(self.slice_key.item, cache)
        return copy and copy._replace(slice=self.slice)

    async def _copy_of(self, item: str, cache: StationCache) -> Copy | None:
        if item in cache.contents.filling:
            await cache.contents.wait_for_fill(item)
        request, behaviour = self.request, self.request.behaviour
        for held in variants.best_first(cache.store.trusted_entries(item), request.headers):
            if held.followed and not request.on_route:
                continue
            if held.as_name and behaviour.host:  # the host has got its origin since, so this is another origin's body
                cache.invalidate(item)
                return None
            entry = lifetimes.shortened(held, behaviour) if behaviour.entry else held
            # A fill takes any variant, since one that a user has asked for is better than the origin's default.
            judged = entry.model_copy(update={"selector": ""}) if request.for_fill else entry
            use = http_rules.use_for(judged, request.headers, self.clock.wall(), self.max_age_s)
            if use is Use.NOT_FOR_THIS:
                continue
            if request.version:  # the bytes of a version never go stale, and only the origin knows which is current
                is_same = slicing.version_in(entry.headers, entry.size) == request.version
                use = Use.AS_IT_IS if is_same else Use.ONCE_CONFIRMED
            return Copy(cache, item, entry, Use.ONCE_CONFIRMED if self.signed else use)
        return None

    def fetch(self) -> Fetch:
        """Returns the request as the origin should get it."""
        request, headers = self.request, dict(self.request.headers)
        if is_read := request.method in ("GET", "HEAD"):
            if not request.behaviour.settings.bypass:
                headers.pop("accept-encoding", None)  # so that one copy serves every client
                if self._asks_for_gzip:
                    headers["accept-encoding"] = encodings.GZIP
        elif asked := headers.get("access-control-request-headers"):
            others = [name for name in asked.split(",") if name.strip().lower() != "x-reach"]
            headers["access-control-request-headers"] = ",".join(others) or "range"
        if request.entrance is Entrance.DOOR and request.client.address:
            headers["x-forwarded-for"] = request.client.address
        where, follows = (request.behaviour, request.target), request.on_route and is_read
        return Fetch(request.station, self.key, *where, headers, request.method, request.body, follows)

    @property
    def _asks_for_gzip(self) -> bool:
        request, may = self.request, self.cache is not None and self.cache.keeps_variants
        return (
            may
            and not (self.refuses_gzip or request.version)
            and encodings.may_ask_for_gzip(request.method, request.headers)
        )
