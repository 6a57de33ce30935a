"""A user's request, whichever way it came in."""

from __future__ import annotations

from collections.abc import AsyncIterator, Hashable, Mapping
from enum import Enum, auto
from typing import NamedTuple

from cellcache._model.slices import Slice
from cellcache_agent._types import Version
from cellcache_services._wire.host_table import Behaviour

#: As the last query parameter, this marks a request that another station has counted. It is not passed on again.
REDIRECTED = "cellcache-redirected"


class Entrance(Enum):
    """The way by which a request came in."""

    DOOR = auto()
    CONTENT_ROUTE = auto()
    NEIGHBOUR = auto()  # on behalf of the neighbour's user, or of its cache


class Client(NamedTuple):
    """The client, as the connection and the headers describe it. A neighbour passes none of this on."""

    address: str = ""
    reach: str | None = None  # the `X-Reach` header
    request_id: str | None = None
    #: Whether an nginx in front sends files for us.
    behind_nginx: bool = False


class Request(NamedTuple):
    """A request as the pipeline sees it. It does not change on the way."""

    entrance: Entrance
    station: str
    method: str
    #: The user's name for the object: a request target, or a plain name.
    name: str
    #: The path and query to ask the origin for, and the settings of their host and rule.
    target: str
    behaviour: Behaviour
    #: The headers that the origin may see, and that a response may depend on.
    headers: Mapping[str, str]
    client: Client = Client()
    #: The URL's path and query as they came, after the station's own part. A redirect keeps them.
    written: str = ""
    redirected: bool = False
    body: AsyncIterator[bytes] | None = None
    #: Whether the user came by the content route, here or at the neighbour that passed the request on.
    on_route: bool = False
    #: `handed_over`: a neighbour chose this station to keep the object. `for_fill`: it wants our copy for its cache.
    handed_over: bool = False
    for_fill: bool = False
    #: This station's role in a new request that a neighbour relays, under `adaptive`.
    role: int | None = None
    #: The time left until the relaying neighbour's deadline.
    within_s: float | None = None
    #: True if the relaying neighbour has named its settings, and so wants them echoed.
    checks_settings: bool = False
    #: From a neighbour, or for a later part of a sliced response: the slice that will do, and the version it must have.
    slice: Slice | None = None
    version: Version | None = None
    #: True if the relaying neighbour decodes a compressed body for its user.
    decodes: bool = False
    #: All requests with this key get the same hit. None for a request that is not a plain GET at a door.
    memory_key: Hashable | None = None

    @property
    def is_users(self) -> bool:
        return self.entrance is not Entrance.NEIGHBOUR

    @property
    def is_first_hand(self) -> bool:
        """True for a GET that no station has told this one of."""
        is_told = not (self.handed_over or self.role is not None or (self.is_users and not self.redirected))
        return self.method == "GET" and not is_told

    @property
    def is_new(self) -> bool:
        """True if this counts as a new request for the object. A later range of the same viewing does not."""
        return self.is_first_hand and self.headers.get("range", "bytes=0-").startswith("bytes=0-")


def marked(written: str) -> str:
    return f"{written}{'&' if '?' in written else '?'}{REDIRECTED}"
