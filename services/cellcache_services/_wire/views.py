"""The documents that the REST APIs answer with."""

import operator
from typing import TYPE_CHECKING, Literal

from pydantic import ConfigDict, Field

from cellcache._algorithms import REGISTRY
from cellcache_services._wire.messages import Frozen
from cellcache_services._wire.operations import Fault, Savings

if TYPE_CHECKING:
    Planner = str
else:
    Planner = Literal[tuple(each.name for each in REGISTRY.values() if not (each.online or each.blind))]

State = Literal["empty", "waiting", "converging", "converged", "online", "stale"]
StationState = Literal["down", "moving", "settled"]


class Levels(Frozen):
    """Miss probabilities to compare with."""

    popular: float
    independent: float
    bound: float = Field(description="A lower bound on the miss probability of any placement")


class Parts(Frozen):
    """The copies on disk under `adaptive`, counted by the reason for holding them."""

    planned: int = Field(description="The copies that the negotiated plan wants")
    following: int = Field(description="The copies that are held only because of recent requests")


class Features(Frozen):
    """The features that the network can use while it runs agents of several releases."""

    level: int = Field(description="The lowest feature level among the stations' agents, including those that are down")
    highest_level: int = Field(description="The coordinator's own feature level")
    held_back_by: dict[str, int] = Field(
        description="Up to 100 stations below `highest_level`, with their levels, the lowest first"
    )
    held_back_by_count: int
    lacking: tuple[str, ...] = Field(description="The features that need a higher level")
    not_carried_out: tuple[str, ...] = Field(description="Settings in force that some agent cannot carry out")


class Status(Frozen):
    """A summary of the whole network's state."""

    state: State = Field(
        description="empty: no network or no demand; waiting: no live station; online: an online policy never "
        "converges; stale: Redis is away"
    )
    time: float = Field(description="When this status was last known to be true, in seconds since 1970")
    epoch: int = Field(0, description="A number that rises with every change of network, demand or policy")
    algorithm: str | None = None
    hit_probability: float | None = None
    miss_probability: float | None = Field(
        None, description="The miss probability, including the users of stations that are down"
    )
    expected_hit_probability: float | None = Field(
        None, description="Under a randomised policy, the mean hit probability over all draws"
    )
    upper_bound: float | None = Field(None, description="A proven upper bound on the hit probability of any placement")
    gap: float | None = Field(None, description="1 - hit probability / upper bound")
    held_miss_probability: float | None = Field(
        None, description="The miss probability of the copies verified on disk; null with no origin"
    )
    measured_hit_ratio: float | None = Field(
        None, description="The hit ratio of the last minute, if it had at least 100 requests"
    )
    mean_cost: float | None = Field(
        None, description="With links: the mean cost of a request, predicted from the items that stations want"
    )
    measured_mean_cost: float | None = Field(
        None, description="With links: the mean cost of the last minute's requests, if there were at least 100"
    )
    least_mean_cost: float | None = Field(None, description="A proven lower bound on the mean cost of any placement")
    popular_mean_cost: float | None = Field(None, description="The mean cost with the most popular items everywhere")
    bytes_on_links: int | None = Field(
        None, description="With links: the bytes that stations got from each other, counted on each link they crossed"
    )
    requests: int = Field(0, description="The total number of requests that the agents have counted")
    hits: int = 0
    stations: int = 0
    stations_live: int = 0
    stations_settled: int = 0
    moves: int = Field(0, description="The moves that stations made in this epoch")
    messages: int | None = Field(None, description="Claims, grants and placements that stations sent in this epoch")
    message_bytes: int | None = Field(None, description="The size of `messages` as JSON")
    heartbeats: int | None = Field(None, description="The heartbeats that stations sent each other in this epoch")
    heartbeat_bytes: int | None = Field(None, description="The size of `heartbeats` as JSON")
    lookups: int | None = Field(None, description="Calls between agents about users' requests, in this epoch")
    lookup_bytes: int | None = Field(None, description="The size of `lookups` and their replies as JSON")
    restarting: bool = Field(
        False, description="True while some stations have yet to adopt this run's starting placement"
    )
    levels: Levels | None = None
    parts: Parts | None = None
    missing: int = Field(0, description="The copies that live stations lack, although a pin or a plan asks for them")
    bytes_served: int = 0
    bytes_from_origin: int = Field(0, description="The bytes fetched from the origin, including fills")
    savings: Savings = Savings()
    problems: tuple[Fault, ...] = ()
    skipped_entries: int = Field(
        0, description="The malformed entries from agents that this coordinator has skipped since it started"
    )
    features: Features | None = Field(None, description="The network's feature level; null without a network")

    @property
    def at_rest(self) -> bool:
        """True if no station has a move left to make. A policy that only follows requests never has one."""
        return self.state in ("converged", "online")


class HistoryPoint(Frozen):
    """One point of the dashboard's curve."""

    time: float
    epoch: int
    algorithm: str
    state: State
    miss_probability: float
    measured_hit_ratio: float | None = None
    stations_live: int
    moves: int
    # As in the status. They are null in the points that earlier releases wrote.
    messages: int | None = None
    message_bytes: int | None = None
    heartbeats: int | None = None
    heartbeat_bytes: int | None = None
    lookups: int | None = None
    lookup_bytes: int | None = None
    mean_cost: float | None = None
    measured_mean_cost: float | None = None


class History(Frozen):
    """The points of the dashboard's curve."""

    points: list[HistoryPoint]


class StationView(Frozen):
    """One station: where it is, its state, and its items."""

    id: str
    state: StationState
    capacity: int
    capacity_in_bytes: bool = False
    x: float | None = None
    y: float | None = None
    lon: float | None = None
    lat: float | None = None
    radius: float | None = Field(
        None, description="The radius of its coverage disc, or of the disc around its sectors and polygons"
    )
    outline: list[list[tuple[float, float]]] | None = Field(
        None,
        description="The rings of its coverage, simplified for drawing. Given with `outlines=true`, except for a disc",
    )
    version: int = 0
    wanted: tuple[str, ...] = ()
    held: tuple[str, ...] | None = None
    failed: dict[str, str] | None = None
    reason: str | None = Field(None, description="The reason for the last change to the items that the station wants")
    # The lengths of the whole lists, of which a request may ask for a page.
    wanted_count: int | None = None
    held_count: int | None = None
    failed_count: int | None = None
    held_bytes: int | None = None
    parts: Parts | None = None
    savings: Savings | None = None


class StationDetail(StationView):
    """One station, with its neighbours and addresses."""

    neighbours: list[str]
    agent: str | None = Field(None, description="The URL at which other agents reach the station's agent")
    public_url: str | None = Field(None, description="The URL at which users reach the station's agent")


class ItemView(Frozen):
    """One item: how popular it is, and how widely it is placed."""

    item: str
    popularity: float
    probability: float = Field(
        description="The probability that a station should hold the item, under randomised placement"
    )
    wanted_by: float = Field(description="The share of live stations that want the item")
    held_by: float | None = None
    reach: float = Field(description="The share of users who reach a station that wants it")
    slices: int = Field(
        0,
        description="The number of slices that this row stands for. Its popularity is then that of the best slice, "
        "and the other figures are means, weighted by popularity",
    )


class ItemPage(Frozen):
    """One page of the catalog."""

    items: list[ItemView]
    total: int


class Holders(Frozen):
    """The live stations that want or hold one item, whole or in part."""

    wanted_by: list[str]
    held_by: list[str]
    offered_by: list[str] = Field(
        description="The stations that hold the item, and those without an origin that want it"
    )
    slices: dict[str, int] | None = Field(
        None, description="The number of the item's slices at each station that holds any", exclude_if=operator.not_
    )


class Event(Frozen):
    """An entry of the event log."""

    time: float
    kind: Literal["change", "down", "up", "converged"]
    text: str


class Events(Frozen):
    """A list of events."""

    events: list[Event]


class HealthView(Frozen):
    """The result of a health or readiness check, with the reasons if the process is degraded."""

    status: Literal["ok", "degraded"]
    reasons: list[str]


class StationPage(Frozen):
    """One page of the list of stations."""

    stations: list[StationView]
    total: int


class PlacementView(Frozen):
    """The items that the live stations want, in the format of a placement file."""

    format: Literal[1] = 1
    epoch: int
    hit_probability: float
    miss_probability: float
    placement: dict[str, tuple[str, ...]]


class Keys(Frozen):
    """The key rules: the parts of a request that do not identify the item. Parameter names may use `*` and `?`."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"ignore": ["utm_*"], "sort": True}]})

    ignore: tuple[str, ...] = Field(
        (), description="Query parameters to leave out of the cache key. A wildcard never matches a signature parameter"
    )
    check: tuple[str, ...] = Field(
        (), description="Like `ignore`, but the origin must accept each request before a copy is served"
    )
    sort: bool = Field(False, description="Ignore the order of query parameters")
    drop_cookies: bool = Field(False, description="Ignore cookies, and do not send them to the origin")


class KeysRequest(Keys):
    """New key rules, which decide when two requests are for the same item."""

    model_config = ConfigDict(extra="forbid")


class ReachRows(Frozen):
    """The stations that each range of client addresses reaches."""

    model_config = ConfigDict(extra="forbid", json_schema_extra={"examples": [{"rows": {"10.0.0.0/24": ["a", "b"]}}]})

    rows: dict[str, tuple[str, ...] | None] = Field(description="Stations by address or range; null removes a row")


class PlanRequest(Frozen):
    """A request for the coordinator to compute a plan."""

    model_config = ConfigDict(extra="forbid", json_schema_extra={"examples": [{"time_limit": 10, "apply": False}]})

    algorithm: Planner = "anneal"
    time_limit: float | None = Field(
        None, gt=0, le=3600, description="The time limit in seconds; by default, it depends on the network's size"
    )
    seed: int = Field(0, ge=0, lt=2**53)
    move_price: float | None = Field(
        None, ge=0, le=1, description="The least gain in the objective that justifies fetching one item, or one byte"
    )
    move_budget: float | None = Field(None, ge=0, description="The most items, or bytes, that stations may fetch")
    apply: bool = Field(False, description="Roll the plan out as soon as it is done")


class PlanJob(Frozen):
    """A plan that is being made or was made, with its scores."""

    id: str
    state: Literal["running", "done", "applied", "cancelled", "failed"]
    created: float
    epoch: int = Field(description="The epoch whose network and demand the plan was made for")
    request: PlanRequest
    seconds: float = 0
    hit_probability: float | None = Field(
        None, description="The plan's hit probability; while it runs, the value so far"
    )
    upper_bound: float | None = None
    gap: float | None = None
    byte_hit_ratio: float | None = Field(
        None, description="The byte hit ratio, under the objective `bytes`; while the plan runs, the value so far"
    )
    byte_upper_bound: float | None = None
    byte_gap: float | None = None
    delay_saved: float | None = Field(
        None, description="The delay saved, under the objective `delay`; while the plan runs, the value so far"
    )
    mean_cost: float | None = Field(None, description="With links: the plan's mean cost of a request")
    least_mean_cost: float | None = None
    cost_saved: float | None = Field(
        None, description="With links: the share of the origin's cost saved; while the plan runs, the value so far"
    )
    gain: float | None = Field(None, description="The gain in hit probability over the live placement")
    objective_gain: float | None = Field(
        None, description="The gain in byte hit ratio, delay saved or cost saved over the live placement"
    )
    moved: int | None = Field(None, description="The items, or bytes, that stations would fetch")
    move_price: float = 0
    applied_epoch: int | None = None
    error: str | None = None


class PlanJobs(Frozen):
    """A list of plans."""

    plans: list[PlanJob]


class Accepted(Frozen):
    """The answer to a change: the epoch that it began."""

    epoch: int
    change: str = Field("", description="A description of the change, as it appears in the event log")
    warnings: tuple[str, ...] = Field((), description="Warnings about skipped rows and assumptions made")
    differences: tuple[str, ...] = Field((), description="For a configuration file: a line for each thing that changed")


class InventoryView(Frozen):
    """The items that one station wants and holds, as its own agent reports them."""

    station: str
    epoch: int
    incarnation: int
    version: int
    capacity: int
    wanted: tuple[str, ...]
    held: tuple[str, ...] = Field((), description="The items verified on disk; empty with no origin")
    failed: dict[str, str] = Field(default_factory=dict, description="Wanted items that are not held, and why")
    reason: str
    wanted_count: int = 0
    held_count: int = 0
    failed_count: int = 0
    held_bytes: int | None = None
