"""The interface of a cache policy. A policy returns decisions and performs none, so it has no I/O and no clock."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

from cellcache._arrays import Floats, Ints
from cellcache._online.routing import HAS_ROOM, HOLDS, NO_ROOM, NOWHERE, WANTS, choose
from cellcache._seeds import stable_hash
from cellcache_agent._types import CacheKey, Outcome, home_hash
from cellcache_services._wire.config import StationConfig
from cellcache_services._wire.hearsay import ReportedRequest
from cellcache_services._wire.items import ItemSet
from cellcache_services._wire.messages import Found, Notice
from cellcache_services._wire.policy import Policy


@dataclass(slots=True)
class Reach:
    """The live stations that may serve one user, and what the station that was asked believes of them."""

    #: The cost of each station but the one that was asked. All are cheaper than the origin, and an overlap costs 0.
    others: Mapping[str, float]
    #: The user is known to be under the stations that cost 0, and so can be redirected to one.
    is_known: bool = True
    #: The others that are believed to hold the item.
    holders: list[str] = field(default_factory=list)
    #: The stations whose plan wants the item, and those that can take no miss now. Either may include the one asked.
    wanting: Container[str] = ()
    unfit: Container[str] = ()
    #: Under `adaptive`, only the stations within this cost hear of the request. It is drawn when it is first needed.
    radius: float | None = None
    #: The answers of the stations that were polled.
    found: dict[str, Found] = field(default_factory=dict)


@dataclass(slots=True)
class Route:
    """The station that a request goes to."""

    station: str
    #: It is believed to hold the item, and is asked only for its copy. Otherwise the download is to go through it.
    holds: bool = False
    #: Its role under `adaptive`, which travels with the request.
    role: int | None = None
    #: True once it has learnt of the request by receiving it.
    is_told: bool = False


class RequestReport(NamedTuple):
    """The report of a request to the stations in reach, including this one. A policy uses one of the two messages."""

    notice: Notice | None = None
    heard: ReportedRequest | None = None


class Plan(NamedTuple):
    """The result of a station's negotiation, once that has settled."""

    config: StationConfig
    wanted: ItemSet
    may_fetch: bool
    #: For a policy that `needs_gains`: the planned items' numbers, and what each adds to the network's objective.
    gains: tuple[Ints, Floats] | None = None


class Decisions(NamedTuple):
    """Changes to what a station wants."""

    admit: Sequence[str] = ()
    evict: Sequence[str] = ()
    #: The complete set of wanted items, given in place of a list of changes.
    want: ItemSet | None = None


NO_DECISIONS = Decisions()


class CachePolicy(ABC):
    """One station's policy. The defaults are those of a policy that ignores requests."""

    #: It asks the stations in reach about every request. Otherwise it may go by their summaries.
    polls: ClassVar[bool] = False
    uses_summaries: ClassVar[bool] = False
    #: Every request goes to its home, and not only a miss.
    routes_hits: ClassVar[bool] = False
    #: Whether the policy uses a plan, and whether it needs the plan's gains.
    takes_plans: ClassVar[bool] = False
    needs_gains: ClassVar[bool] = False
    #: The coordinator learns from its requests which stations users reach together.
    learns_reach: ClassVar[bool] = False

    def __init__(self, config: StationConfig) -> None:
        self._take(config)
        #: While this is set, the policy admits nothing.
        self.disk_is_full = False

    @classmethod
    @abstractmethod
    def runs(cls, policy: Policy) -> bool:
        """Return whether this class implements the network's policy."""

    def configure(self, config: StationConfig) -> Decisions:
        """Takes new rules and a new capacity, in the same unit and for the same objective."""
        self._take(config)
        return NO_DECISIONS

    def _take(self, config: StationConfig) -> None:
        self.config, around = config, config.surroundings
        weights = {each.id: each.weight for each in around.neighbours} | {config.station: around.weight}
        #: Each station's hash and weight, for rendezvous hashing.
        self._rank_inputs = {name: (stable_hash(name), weight) for name, weight in weights.items()}

    # Where a request goes

    def route(self, key: CacheKey, reach: Reach) -> Route | None:
        """Return the station that a user's miss goes to. None leaves it to the user's own station."""
        return self.by_the_rule(key, reach)

    def by_the_rule(self, key: CacheKey, reach: Reach) -> Route | None:
        """Return the station that the one routing rule chooses, if there is one."""
        names, otherwise = [self.config.station, *reach.others], HAS_ROOM if self._has_a_home(key.item) else NO_ROOM
        standings = [
            HOLDS
            if name in reach.holders
            else NO_ROOM
            if name in reach.unfit
            else WANTS
            if name in reach.wanting
            else otherwise
            for name in names
        ]
        hashes, weights = zip(*map(self._hash_and_weight, names), strict=True)
        at = choose(standings, [0.0, *reach.others.values()], [*hashes], [*weights], len(names), home_hash(key.url))
        return None if at == NOWHERE else Route(names[at], standings[at] == HOLDS)

    def _hash_and_weight(self, station: str) -> tuple[int, int]:
        """A station may have left the network while the request waited for another. It then has no weight."""
        return self._rank_inputs.get(station, (0, 0))

    def _has_a_home(self, item: str) -> bool:
        """Return whether a station may keep the item although its plan does not want it."""
        return False

    def bid(self, item: str) -> float:
        """Return the gain from keeping the item at this station. Released agents route a miss by it."""
        return 0.0

    # What is kept

    def observe(self, outcome: Outcome, reach: Reach, route: Route | None) -> RequestReport | None:
        """Return the report of a request at this station, or None.

        This admits nothing yet. The station receives the report as all the others do.
        """
        return None

    def on_notice(self, notice: Notice) -> Decisions:
        return NO_DECISIONS

    def on_heard(self, item: str, size: int, role: int, may_fetch: bool) -> Decisions:
        """Act on a reported request. A size of 0 is unknown. `may_fetch` allows an admission that needs a fill."""
        return NO_DECISIONS

    def on_plan(self, plan: Plan) -> Iterator[Decisions]:
        """Yield the decisions that follow from a plan, in steps. The caller may pause between the steps."""
        return iter(())

    def adopt(self, item: str, size: int) -> Decisions:
        """Admit an item regardless of its gain, because it is on disk or has turned out to have this size."""
        return NO_DECISIONS

    def discard(self, item: str, for_good: bool = False) -> Decisions:
        """Drop an item that was purged or could not be stored. `for_good` means that no retry will succeed."""
        return NO_DECISIONS

    def evict_one(self) -> Decisions:
        return NO_DECISIONS

    @property
    def admitted(self) -> Mapping[str, int]:
        """The size of each item that the policy has admitted because of requests."""
        return {}


class AdmittingPolicy(CachePolicy):
    """The base of the policies that follow requests. It collects their changes."""

    def __init__(self, config: StationConfig) -> None:
        super().__init__(config)
        #: The items that came or went since the last decisions.
        self._toggled: set[str] = set()

    def _decisions(self) -> Decisions:
        if not self._toggled:
            return NO_DECISIONS
        toggled, self._toggled, admitted = sorted(self._toggled), set(), self.admitted
        return Decisions([item for item in toggled if item in admitted], [i for i in toggled if i not in admitted])

    @staticmethod
    def _size_of(outcome: Outcome, reach: Reach) -> int:
        return outcome.size or max((found.size or 0 for found in reach.found.values()), default=0)
