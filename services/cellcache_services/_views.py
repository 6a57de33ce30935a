"""The documents that the REST APIs answer with."""

from typing import Literal

from pydantic import Field

from cellcache_services._messages import Frozen

State = Literal["empty", "waiting", "converging", "converged", "stale"]
StationState = Literal["down", "moving", "settled"]


class Levels(Frozen):
    """Miss probabilities to compare with."""

    popular: float
    independent: float


class Status(Frozen):
    state: State = Field(description="empty: no network or no demand; waiting: no live station; stale: Redis is away")
    time: float = Field(description="When this was last true, in seconds since 1970")
    epoch: int = Field(0, description="Rises with every change of network, demand or policy")
    algorithm: str | None = None
    hit_probability: float | None = None
    miss_probability: float | None = Field(None, description="Users of dead stations count too")
    stations: int = 0
    stations_live: int = 0
    stations_settled: int = 0
    moves: int = Field(0, description="Made in this epoch")
    levels: Levels | None = None


class HistoryPoint(Frozen):
    time: float
    epoch: int
    algorithm: str
    state: State
    miss_probability: float
    stations_live: int
    moves: int


class History(Frozen):
    points: list[HistoryPoint]


class StationView(Frozen):
    id: str
    state: StationState
    capacity: int
    x: float | None = None
    y: float | None = None
    lon: float | None = None
    lat: float | None = None
    radius: float | None = None
    version: int = 0
    wanted: tuple[str, ...] = ()
    reason: str | None = Field(None, description="Why it last changed what it wants")


class StationPage(Frozen):
    stations: list[StationView]
    total: int


class PlacementView(Frozen):
    """What the live stations want. It is a placement file."""

    format: Literal[1] = 1
    epoch: int
    hit_probability: float
    miss_probability: float
    placement: dict[str, tuple[str, ...]]


class ProbabilitiesView(Frozen):
    hit_probability: float = Field(description="Expected, if every station draws by itself")
    capacity: int
    probabilities: dict[str, float] = Field(description="Zeros are left out")
    coverage: list[float] = Field(description="The share of users who reach 0, 1, 2, ... stations")


class Accepted(Frozen):
    epoch: int
    warnings: tuple[str, ...] = Field((), description="Rows skipped, and assumptions made")


class InventoryView(Frozen):
    station: str
    epoch: int
    incarnation: int
    version: int
    capacity: int
    wanted: tuple[str, ...]
    held: tuple[str, ...] = Field((), description="Verified on disk; with no origin, nothing")
    reason: str
