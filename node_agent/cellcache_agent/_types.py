"""The types that every layer of the agent shares: keys, metadata, outcomes, failures and the clock."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from enum import Enum, StrEnum, auto
from functools import lru_cache
from typing import Literal, NamedTuple

from pydantic import Field

from cellcache._model.slices import Slice, split_slice
from cellcache._seeds import stable_hash
from cellcache_services._wire.messages import Frozen
from cellcache_services._wire.reports import Cause


class Clock(NamedTuple):
    """The wall and monotonic clocks, in seconds. They are passed in, so that a simulation can supply its own."""

    wall: Callable[[], float]
    #: Must agree with the event loop's clock, which enforces the deadlines.
    monotonic: Callable[[], float]


class CacheKey(NamedTuple):
    """Identifies an object. It is made once from the request."""

    #: The normalised request target, after the network's key rules. It may begin with a host.
    url: str
    #: The id that the catalog, a pin or the station's store has for that URL. Stations name the object by it.
    item: str

    def of_slice(self, part: Slice) -> CacheKey:
        """Return the key of one of the object's slices. Every station has the same id for it."""
        return CacheKey(name := part.id_in(self.url), name)


class Version(NamedTuple):
    """What all the slices in one response must have in common: the object's strong validator and its length."""

    etag: str
    length: int


@lru_cache(256)
def url_hash(url: str) -> int:
    """Return the hash by which every station routes and summarises an object. One request needs it several times."""
    return stable_hash(url)


def home_hash(url: str) -> int:
    """Return the hash that chooses a home. A first slice has its object's, as it is routed before the size is known."""
    whole, part = split_slice(url)
    return url_hash(url if part and part.first else whole)


class Metadata(Frozen):
    """A response without its body, as a cache keeps it."""

    status: int = 200
    headers: dict[str, str]
    born: float  # when the origin generated or last revalidated the response
    expires: float
    selector: str = ""  # a digest of the request's headers that `Vary` names
    #: The CORS headers for each page origin that has asked. The body is the same for all.
    cors: dict[str, dict[str, str]] = Field(default_factory=dict)
    followed: bool = False  # it is the response for another URL, to which the origin redirects
    #: Its key's host had no origin, so the whole id was fetched from the default origin as a plain name.
    as_name: bool = False


class Reuse(StrEnum):
    """The ways a response can be reused after the request that fetched it. Agents send each other these values."""

    NOTHING = auto()
    LATER_USERS = auto()
    PLANS = auto()  # and so later users too


class Activity(Enum):
    """The kind of work that an outcome records."""

    REQUEST = auto()  # a user's request
    FILL = auto()
    ORIGIN_FETCH = auto()  # one request to an origin, for any number of users and fills


#: Where the bytes of a response came from.
ServedFrom = Literal["local", "neighbour", "origin"]
#: What the cache did for a request. A `stale` copy was served unconfirmed, and an `error` is one of our own.
CacheResult = Literal["hit", "stale", "revalidated", "miss", "bypass", "error"]


class Provenance(NamedTuple):
    """Where some bytes of a response came from, and the other station that they came through, if any."""

    source: ServedFrom
    via: str | None = None


class Reason(NamedTuple):
    """The reason why an item is not kept. A general one lies with the item or its origin, and not with the station."""

    text: str
    is_general: bool = False


@dataclass(slots=True)
class Outcome:
    """The record of one request, fill or fetch. Metrics, the access log, demand, savings and the policy read only this.

    A request's record is read twice: when its source is decided, and when its last byte has been sent. For a
    sliced object, each slice has a record for the first reading, and the request one for the second.
    """

    activity: Activity
    station: str
    key: CacheKey
    source: ServedFrom | None = None  # None for a redirect or a failure
    #: For a request, the reason as in `Cache-Status` (RFC 9211).
    reason: str = ""
    #: For a failed fill.
    not_kept: Reason | None = None
    #: The host's name in metrics and logs.
    host: str = ""
    status: int = 0
    #: The bytes that were sent to the user, stored by the fill, or read from the origin.
    body_bytes: int = 0
    #: The time until the response's head was known, and until its last byte was sent or read.
    head_s: float = 0
    duration_s: float = 0
    #: True for a fetch that no user asked for.
    for_fill: bool = False
    #: The other station that the bytes came through, if there is one.
    via: str | None = None

    # The remaining fields apply only to requests.
    #: The size of the whole item, or 0 if that is unknown.
    size: int = 0
    #: The requests that it stands for. Hits from memory may be recorded together, with the sum of their bytes.
    times: int = 1
    #: The `Content-Range` header that was sent.
    content_range: str = ""
    #: False for a slice that is not the first of a new request. It counts as demand, and not as another request.
    is_new: bool = True
    #: For a response that was put together from slices, its bytes by where they came from.
    bytes_from: Mapping[Provenance, int] | None = None
    #: No byte of the body had to come from the origin.
    hit: bool = False
    #: The body comes from a download that an earlier request began.
    collapsed: bool = False
    result: CacheResult = "miss"
    reuse: Reuse = Reuse.NOTHING
    #: The stations in the user's reach, if the policy learns the reach.
    reach: tuple[str, ...] = ()
    #: This station's role under `adaptive`, if a neighbour relayed the request and said so.
    role: int | None = None
    method: str = ""
    client: str = ""
    referer: str = "-"
    user_agent: str = "-"
    request_id: str | None = None

    def bytes_by_source(self) -> Iterable[tuple[tuple[ServedFrom, str | None], int]]:
        if self.bytes_from is not None:
            return self.bytes_from.items()
        return [((self.source, self.via), self.body_bytes)] if self.source else []


#: Takes an outcome once it is complete.
Recorder = Callable[[Outcome], None]


class FetchError(Exception):
    """An object could not be fetched. The user gets `status`. A `lasting` failure is not worth retrying soon."""

    def __init__(self, reason: str, status: int = 502, lasting: bool = False, cause: Cause = "origin") -> None:
        super().__init__(reason)
        self.status, self.lasting, self.cause = status, lasting, cause


class OriginFailedError(FetchError):
    """The origin was reached and then failed, so another site would fare no better."""


class OriginUnreachableError(FetchError):
    """No connection was made, so the origin has not seen the request. It may be this site's own link that is down."""


class DeclinedError(FetchError):
    """The station has no copy and will not fetch one for this request, so the asker must look elsewhere."""


class SourceLostError(Exception):
    """The source can no longer supply these bytes. The reader can still fetch them from the origin itself."""


def disk_failure(error: OSError) -> FetchError:
    return FetchError(f"the disk failed: {error.strerror}", cause="disk")
