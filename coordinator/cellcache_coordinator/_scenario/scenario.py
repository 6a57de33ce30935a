"""One epoch's network, demand and policy, and what follows from them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cellcache import Demand, Network
from cellcache._arrays import Floats, Ints, Ragged
from cellcache._model.keys import NO_RULES, KeyRules
from cellcache._model.objective import hit_worths
from cellcache._model.placement import in_catalog
from cellcache._planners.problem import Problem
from cellcache._randomised.draws import Draws
from cellcache_coordinator._scenario.analysis import Analysis
from cellcache_coordinator._scenario.inputs import Numbering, PlanningInputs
from cellcache_coordinator._scenario.learnt import LearntDemand
from cellcache_coordinator._scenario.parts import Parsed, Part, PartKind
from cellcache_coordinator._scenario.registry import FORECAST, HOLD_UNTIL, HOSTS, KEYS, PARTS
from cellcache_coordinator._scenario.rollout import Rollout
from cellcache_services._wire.config import DemandScale, Epoch, HostsDocument, Purges, Site, Terms
from cellcache_services._wire.documents import digest_of
from cellcache_services._wire.items import ItemSet, array_of
from cellcache_services._wire.jobs import Rules
from cellcache_services._wire.policy import Policy


@dataclass(frozen=True)
class Scenario:
    """Everything that is fixed during one epoch. It is immutable."""

    epoch: int
    revision: str
    policy: Policy
    analysis: Analysis
    rollout: Rollout | None = None
    purges: Purges = field(default_factory=Purges)
    #: The texts that it was built from.
    parts: Mapping[str, Part] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.policy.traits.check_suits(self.problem.sized or bool(self.problem.delay))
        _ = self.shared, self.draws  # slow, and they may refuse the policy

    def read(self, kind: PartKind[Parsed]) -> Parsed:
        """Return the value of a part, or its default."""
        part = self.parts.get(kind.name)
        return part.parsed(kind) if part else kind.read({})

    @property
    def backup(self) -> dict[str, Part]:
        return {name: part for name, part in self.parts.items() if PARTS[name].backed_up}

    @cached_property
    def problem(self) -> Problem:
        aim = self.policy.aim() if self.policy.traits.negotiated else None
        return self.analysis.for_objective(aim) if aim else self.analysis.problem

    @cached_property
    def plan(self) -> Rollout | None:
        """The applied plan, for as long as its demand is in force. A new network or algorithm also ends it."""
        demand = self.parts.get("demand")
        return self.rollout if self.rollout and demand and self.rollout.demand == demand.digest else None

    @property
    def new_start(self) -> Rollout | None:
        """The placement that stations adopt in this very epoch, or None if they continue from their own."""
        return self.rollout if self.rollout and self.rollout.epoch == self.epoch else None

    @cached_property
    def policy_in_force(self) -> Policy:
        """The policy with at least the plan's move price. At a lower one, stations would make the moves it omitted."""
        price = max(self.policy.move_price, self.plan.move_price if self.plan else 0)
        return self.policy.model_copy(update={"move_price": price})

    @cached_property
    def draws(self) -> Draws | None:
        traits = self.policy.traits
        if self.plan or not traits.drawn:
            return None
        return self.analysis.joint(traits.name, self.policy.group_size) if traits.grouped else self.analysis.independent

    @cached_property
    def key_rules(self) -> KeyRules:
        return self.read(KEYS)

    @property
    def network(self) -> Network:
        return self.analysis.network

    @property
    def demand(self) -> Demand:
        return self.analysis.problem.demand

    @property
    def rules(self) -> Rules:
        return self.analysis.rules

    @property
    def inputs(self) -> PlanningInputs:
        return self.analysis.inputs

    @cached_property
    def numbering(self) -> Numbering:
        return self.inputs.numbering(self.problem)

    @cached_property
    def chances(self) -> Floats:
        """By rank: the probability that a station of the commonest kind should hold the item."""
        draws, chances = self.draws or self.analysis.independent, np.zeros(len(self.demand))
        solution = draws.solutions[np.bincount(draws.kind).argmax()]
        chances[solution.items], chances[self.problem.pinned] = solution.chances, 1
        chances[array_of(self.analysis.slices_in(self.analysis.pinning.everywhere))] = 1
        return chances

    @cached_property
    def shared(self) -> Epoch:
        digests = {name: part.digest for name, part in self.parts.items()}
        drawn_from = [*map(digests.get, ("network", "demand", "sizes", "rollout")), self.rules, self.policy]
        catalog, analysis, keeps_to_plan = self.numbering.catalog, self.analysis, self._keeps_to_plan
        unnamed = [item for item in analysis.left_out_unnamed if isinstance(catalog.key(item), int)]
        terms = Terms(
            epoch=self.epoch,
            revision=self.revision,
            policy=self.policy_in_force,
            network=digests.get("network", "")
            + (digests["reach"] if self.inputs.network is not self.inputs.mapped else ""),
            draws=digest_of(repr(drawn_from)) if self.draws or keeps_to_plan else "",
            capacity_in_bytes=self.problem.sized,
            pinned=tuple(analysis.pinning.everywhere),
            pin_sizes=analysis.pinning.takes,
            banned=self.rules.banned,
            banned_prefixes=self.rules.banned_prefixes,
            absent=(*self.rules.absent, *unnamed),
            purges=self.purges,
            key_rules=self.key_rules,
            station_count=len(self.network),
            item_count=len(self.demand),
            typical_worth=self.problem.typical_worth,
            start_epoch=self.rollout.epoch if self.rollout else 0,
            planned=keeps_to_plan,
            hold_until=self.read(HOLD_UNTIL),
            foresight=self._demand_scale() if self.policy.adapts() else DemandScale(),
        )
        hosts = self.parts.get(HOSTS.name)
        return Epoch.of(
            terms, catalog, HostsDocument(self.read(HOSTS), hosts.document) if hosts and hosts.text else None
        )

    @cached_property
    def shared_without_slices(self) -> Epoch:
        """The epoch for a released agent, which would take a slice's id for a URL. Its slices are absent.

        The other agents keep their plans, so that no slice is lost while such an agent is in the network.
        """
        terms, catalog = self.shared.terms, self.shared.catalog
        if not self.inputs.has_slices:
            return self.shared
        absent = tuple(dict.fromkeys([*terms.absent, *catalog.listed(catalog.slices)]))
        changed = {"absent": absent, "draws": terms.draws and f"{terms.draws} without slices"}
        return Epoch.of(terms.model_copy(update=changed), catalog, self.shared.hosts)

    @property
    def learnt_demand(self) -> LearntDemand | None:
        """The forecast that `adaptive` stored for the demand in force, or None if it did not learn that demand."""
        learnt = self.read(FORECAST)
        return learnt if learnt and "demand" in self.parts and learnt.demand == self.parts["demand"].digest else None

    def _demand_scale(self) -> DemandScale:
        demand = self.inputs.demand
        worth = hit_worths(1 if demand.sizes is None else demand.sizes[0], self.problem.objective)
        scale = float(demand.popularity[0] * worth / self.problem.values[0])
        if learnt := self.learnt_demand:
            return DemandScale(scale=scale * learnt.share, horizon=learnt.horizon)
        return DemandScale(scale=scale)

    @cached_property
    def _heads(self) -> Ints:
        """Each station's head, converted from a count of candidates to a length of the catalog."""
        ends = np.maximum.accumulate(self.numbering.numbers(self.problem.ranks)) + 1
        return np.append(0, ends)[self.problem.head]

    @property
    def _keeps_to_plan(self) -> bool:
        """True if a plan is in force and stations do not negotiate. They are sent their parts in every epoch."""
        return self.plan is not None and not self.policy.traits.negotiated

    @cached_property
    def drawn(self) -> Ragged | None:
        """The placement that is given to stations that do not choose their own, as ranks in the demand."""
        if self.plan and self._keeps_to_plan:
            planned = in_catalog(self.network, self.demand, self.plan.placement)[0]
            return self.problem.in_ranks(self.problem.fitted(self.problem.in_candidates(planned)))
        return self.draws.placement(self.policy.seed) if self.draws else None

    @cached_property
    def _ruled(self) -> dict[str, list[str]]:
        """The ids that are pinned or banned, by key."""
        found: dict[str, list[str]] = {}
        for item in (*self.rules.ever_pinned(), *self.rules.banned):
            found.setdefault(self.shared.keys.key_of(item), []).append(item)
        return found

    def id_for(self, item: str) -> str:
        """Return the id under which the rules or the demand have this item, however it is spelt. It may be slow."""
        key = self.shared.keys.key_of(item)
        known = [name for name in (item, *self.shared.spellings(key)) if self.demand.rank(name) is not None]
        known[:0] = self._ruled.get(key, ())
        return item if item in known else known[0] if known else item if key == NO_RULES.key_of(item) else key

    def has(self, item: str) -> bool:
        """Return whether the demand or a rule has exactly this id."""
        return self.demand.rank(item) is not None or item in self._ruled.get(self.shared.keys.key_of(item), ())

    def pinned_at(self, station: int) -> list[str]:
        pinning = self.analysis.pinning
        return [*pinning.everywhere, *pinning.at.get(station, ())] if self.network.capacity[station] else []

    def _room_at(self, station: int) -> int:
        """Return the room that pins leave. Only a plan, not an online policy, is capped by the demand's length."""
        if self.policy.follows_requests() and not self.problem.sized:
            return int(self.network.capacity[station]) - len(self.pinned_at(station))
        return int(self.problem.capacity[station])

    def site_for(self, station: str, *, surroundings: bool = True, start: bool = True, drawn: bool = True) -> Site:
        """Return a station's `Site`, with only those large fields that are asked for."""
        index, numbering = self.network.numbers[station], self.numbering
        planned = self.rollout.placement.get(station) if start and self.rollout else None
        ranks = self.drawn.row(index).astype(np.int64) if drawn and self.drawn else None
        pinned = self.analysis.pinning.at.get(index, [])
        return Site(
            station=station,
            full_capacity=int(self.network.capacity[index]),
            capacity=self._room_at(index),
            pinned=tuple(pinned),
            head=min(int(self._heads[index]) + len(pinned), len(numbering.catalog)),
            surroundings=self.inputs.surroundings(index) if surroundings else None,
            start=None if planned is None else ItemSet(numbering.catalog.set_of(planned).numbers),
            drawn=None if ranks is None else numbering.set_of(ranks[~np.isin(ranks, self.problem.pinned)]),
            drained=station in self.analysis.drained,
        )
