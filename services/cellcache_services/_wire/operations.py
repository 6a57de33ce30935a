"""The API's documents for operators: faults, savings, previews of changes and explanations of placements."""

from collections.abc import Mapping
from typing import Literal, Self

from pydantic import ConfigDict, Field

from cellcache_services._wire.messages import Frozen

FaultKind = Literal["redis", "stations", "origin", "disk", "room", "pins"]
#: Released clients reject any other kind, so a new one is the `subkind` of the nearest of those.
SUBKINDS = ("malformed", "origins-differ", "flags-overruled", "hosts-outdated", "capacity", "slices-differ")
#: The flows that agents count. The first three are responses to users, by the source of their bytes.
#: `backhaul` is all that the origin sent, and `fills` is the part of that for which no user asked.
FLOWS = ("local", "neighbour", "origin", "fills", "backhaul")
COUNTERS = tuple(f"{flow}_{unit}" for flow in FLOWS for unit in ("requests", "bytes"))
#: The counters of the traffic between stations in one epoch, as the status and Redis name them.
MESSAGE_COUNTERS = tuple(kind + unit for kind in ("message", "heartbeat", "lookup") for unit in ("s", "_bytes"))


class Fault(Frozen):
    """A current problem in the network."""

    kind: FaultKind
    subkind: str | None = Field(None, description="A narrower kind, such as `malformed`. More may be added")
    text: str
    stations: int = Field(0, description="The number of stations affected")
    since: float = Field(0, description="When this coordinator first saw the problem")

    @property
    def name(self) -> str:
        """The narrowest of its kinds, by which events and metrics tell faults apart."""
        return self.subkind or self.kind


class Flow(Frozen):
    """A number of requests, and their bytes."""

    requests: int = 0
    bytes: int = 0


class Savings(Frozen):
    """The traffic since the network began. Only body bytes count, and each range of an item counts as a request."""

    local: Flow = Field(Flow(), description="Requests served by the station that was asked")
    neighbour: Flow = Field(Flow(), description="Requests served from a neighbour's copy")
    origin: Flow = Field(Flow(), description="Requests served from the origin")
    fills: Flow = Field(Flow(), description="Fetches that fill a cache, with no user waiting")
    bytes_served: int = 0
    bytes_from_origin: int = Field(0, description="The bytes fetched from the origin, including fills")
    saved: float | None = Field(
        None, description="The share of backhaul saved: 1 - bytes from the origin / bytes served"
    )

    @classmethod
    def of(cls, counters: Mapping[str, int]) -> Self:
        flows = {name: Flow(requests=counters[f"{name}_requests"], bytes=counters[f"{name}_bytes"]) for name in FLOWS}
        fetched, served = flows.pop("backhaul").bytes, sum(flows[name].bytes for name in FLOWS[:3])
        return cls(
            **flows, bytes_served=served, bytes_from_origin=fetched, saved=1 - fetched / served if served else None
        )


class Score(Frozen):
    """The performance of one policy on the network."""

    policy: str
    label: str = Field(description="The policy's display name")
    basis: str = Field(
        description="measured: from the last minute's requests; predicted: from the placement and the demand, while "
        "there are too few requests; replayed: simulated by the coordinator"
    )
    hit_ratio: float
    origin_share: float = Field(description="The bytes from the origin for each byte served, fills included")
    mean_cost: float | None = Field(None, description="With links: the mean cost of a request")
    requests: int | None = Field(None, description="The number of requests that were measured or replayed")


class Comparison(Frozen):
    """The network compared with ordinary caches at the same stations. No figure counts the caches' first fill."""

    ours: Score | None = Field(
        description="The network's own score; null if it can be neither measured nor predicted yet"
    )
    rivals: tuple[Score, ...]
    replaying: bool = Field(description="True until the current network and demand have been replayed")
    note: str = Field(description="How the rivals were replayed, or why they were not")


class StationChange(Frozen):
    """A change to a station. Omitted fields keep their values.

    A new station needs a position. Its radius and capacity default to those typical of the other stations.
    """

    model_config = ConfigDict(extra="forbid", json_schema_extra={"examples": [{"capacity": 10}]})

    x: float | None = None
    y: float | None = None
    lon: float | None = None
    lat: float | None = None
    radius: float | str | None = Field(None, description="The coverage radius: metres, or a length such as 1.5km")
    capacity: int | str | None = Field(None, description="The capacity: a number of slots, or a size such as 50GB")


class Amount(Frozen):
    """A number of copies, and their bytes if those are known."""

    copies: int = Field(0, description="The number of copies. A slice counts as one, and so do all variants of a URL")
    bytes: int | None = Field(0, description="The total size of the copies; null if no size is known")
    slices: int = Field(0, description="How many of the copies are slices of large objects", repr=False)


class Preview(Frozen):
    """The effect that a change would have once the network has settled. Nothing was changed."""

    change: str
    epoch: int = Field(
        description="The current epoch. Send it as If-Match to make the change only in the previewed state"
    )
    hit_probability_before: float | None = None
    hit_probability: float | None = Field(
        None, description="The hit probability after the change, for users who would still reach a station"
    )
    mean_cost_before: float | None = None
    mean_cost: float | None = Field(None, description="With links: the mean cost of a request after the change")
    stations_added: int = 0
    stations_removed: int = 0
    users_cut_off: float = Field(0, description="The share of current users who would reach no station")
    held: Amount = Field(Amount(), description="The copies that are held now")
    dropped: Amount = Amount()
    fetched: Amount = Amount()
    large_loss: bool = Field(
        False, description="True if over a fifth of the stations or copies, or a tenth of the hits, would be lost"
    )
    warnings: tuple[str, ...] = ()
    differences: tuple[str, ...] = Field((), description="For a configuration file: a line for each thing that changes")


class StationWhy(Frozen):
    """The reason why one station does or does not hold an item."""

    station: str
    held: bool = Field(description="True if the station holds the item whole, or some of its slices")
    reason: str
    age_s: float | None = Field(None, description="Seconds since the origin made or last confirmed this copy")
    fresh_s: float | None = Field(None, description="Seconds for which the copy stays fresh; below 0 once it is stale")
    size: int | None = Field(None, description="The bytes that the station holds of the item, if its agent says")
    variants: int | None = Field(None, description="The responses that a whole copy has side by side")
    is_compressed: bool | None = Field(None, description="Whether a whole copy lies on disk compressed")
    slices: int = Field(0, description="The number of the item's slices that the station holds")
    spans: tuple[tuple[int, int], ...] = Field(
        (), description="The stretches that those slices cover, each as its first byte and the byte after its last"
    )
    share: float | None = Field(None, description="The share of the item's bytes in those slices, if its size is known")


class Why(Frozen):
    """An explanation of where an item is held."""

    item: str
    summary: str
    size: int | None = None
    rank: int | None = Field(None, description="The rank in the demand of the item or its best slice, from 1")
    popularity: float | None = None
    copies: int = Field(description="The number of stations that hold the item, or some of its slices")
    reach: float = Field(description="The share of users who reach a copy; with slices, the mean over the item's bytes")
    slices: int = Field(0, description="The number of different slices of the item that stations hold")
    share: float | None = Field(None, description="With slices: the share of the item's bytes that some station holds")
    stations: list[StationWhy] = Field(description="A page of the stations, with the holders first")
    total: int
