"""One epoch's network, demand and policy, and what follows from them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial

import numpy as np
from pydantic import Field

from cellcache import Demand, InputError, Network
from cellcache._arrays import Floats, Ints, Ragged
from cellcache._model.keys import NO_RULES, KeyRules
from cellcache._online.adaptive.keeping import worths_of
from cellcache._planners.certificate import upper_bounds
from cellcache._planners.problem import Problem
from cellcache._randomised.draws import DRAWN, Draws
from cellcache._score import score
from cellcache_coordinator._scenario.basis import Basis, Numbering, including
from cellcache_coordinator._scenario.learnt import LearntDemand
from cellcache_coordinator._scenario.parts import Part
from cellcache_services._wire.config import Epoch, Foresight, Purges, Site, Terms
from cellcache_services._wire.documents import digest_of
from cellcache_services._wire.items import ItemSet
from cellcache_services._wire.messages import Frozen
from cellcache_services._wire.policy import NEGOTIATED, Policy
from cellcache_services._wire.views import Levels, Rules


class Rollout(Frozen):
    """A placement that every station takes up once. Without one, they start again from most-popular."""

    epoch: int
    placement: dict[str, tuple[str, ...]] = Field(default_factory=dict)


class Analysis:
    """What does not depend on the policy, and so outlives a change of it. Slow to build."""

    def __init__(self, basis: Basis, rules: Rules) -> None:
        self.basis, self.rules, network = basis, rules, basis.network
        if drained := set(rules.drained):
            serving = [name not in drained for name in network.ids]
            network = network.with_capacity(network.capacity * serving, network.capacity_in_bytes)
        demand = including(basis.demand, rules.pinned)
        self.left_out = left_out = {*rules.banned, *(rules.absent.keys() - rules.pinned)}
        self.problem = problem = Problem(network, demand, rules.pinned, left_out)
        self.independent = Draws(problem, "independent")
        self.for_objective = lru_cache(1)(partial(Problem, network, demand, rules.pinned, left_out, None))
        self.joint = lru_cache(1)(partial(Draws, problem))
        self.popular = score(network, demand, problem.in_ranks(problem.most_popular()))
        self._bound = next(upper_bounds(problem, lambda: True, timed=False))

    @property
    def upper_bound(self) -> float:
        return min(1.0, self._bound + self.problem.pinned_value)

    @property
    def levels(self) -> Levels:
        return Levels(
            popular=1 - self.popular, independent=1 - self.independent.hit_probability, bound=1 - self.upper_bound
        )

    def tighten(self, enough: Callable[[], bool]) -> None:
        """Takes seconds. Until then the bound is valid but loose."""
        self._bound = min(self._bound, *upper_bounds(self.problem, enough, timed=False))


@dataclass(frozen=True)
class Scenario:
    epoch: int
    revision: str
    policy: Policy
    analysis: Analysis
    rollout: Rollout | None = None
    purges: Purges = field(default_factory=Purges)
    #: The texts that it was built from.
    parts: Mapping[str, Part] = field(default_factory=dict)
    key_rules: KeyRules = NO_RULES

    def __post_init__(self) -> None:
        if self.policy.algorithm == "dsa" and (self.problem.sized or self.problem.delay):
            raise InputError("dsa is defined for slots only, and not for delay; choose another algorithm")
        _ = self.shared, self.draws  # slow, and they may refuse the policy

    @cached_property
    def problem(self) -> Problem:
        aim = self.policy.aim() if self.policy.algorithm in NEGOTIATED else None
        return self.analysis.for_objective(aim) if aim else self.analysis.problem

    @cached_property
    def draws(self) -> Draws | None:
        algorithm = self.policy.algorithm
        if algorithm == "independent":
            return self.analysis.independent
        return self.analysis.joint(algorithm, self.policy.group_size) if algorithm in DRAWN else None

    @property
    def network(self) -> Network:
        return self.analysis.problem.network

    @property
    def demand(self) -> Demand:
        return self.analysis.problem.demand

    @property
    def rules(self) -> Rules:
        return self.analysis.rules

    @property
    def basis(self) -> Basis:
        return self.analysis.basis

    @cached_property
    def numbering(self) -> Numbering:
        return self.basis.numbering(self.problem)

    @cached_property
    def chances(self) -> Floats:
        """By rank: the probability that a station of the commonest kind should hold the item."""
        draws, chances = self.draws or self.analysis.independent, np.zeros(len(self.demand))
        solution = draws.solutions[np.bincount(draws.kind).argmax()]
        chances[solution.items], chances[self.problem.pinned] = solution.chances, 1
        return chances

    @cached_property
    def shared(self) -> Epoch:
        digests = {name: part.digest for name, part in self.parts.items()}
        drawn_from = [digests.get("network"), digests.get("demand"), self.rules, self.policy]
        terms = Terms(
            epoch=self.epoch,
            revision=self.revision,
            policy=self.policy,
            network=digests.get("network", "")
            + (digests["reach"] if self.basis.network is not self.basis.mapped else ""),
            draws=digest_of(repr(drawn_from)) if self.draws else "",
            capacity_in_bytes=self.problem.sized,
            pinned=self.rules.pinned,
            banned=self.rules.banned,
            absent=tuple(self.rules.absent),
            purges=self.purges,
            key_rules=self.key_rules,
            station_count=len(self.network),
            item_count=len(self.demand),
            typical_worth=self.problem.typical_worth,
            start_epoch=self.rollout.epoch if self.rollout else 0,
            foresight=self._foresight() if self.policy.adapts() else Foresight(),
        )
        return Epoch.of(terms, self.numbering.catalog)

    def _foresight(self) -> Foresight:
        part, demand = self.parts.get("forecast"), self.basis.demand
        worth = worths_of(1 if demand.sizes is None else demand.sizes[0], self.problem.objective)
        scale = float(demand.popularity[0] * worth / self.problem.values[0])
        learnt = part.parsed(LearntDemand.model_validate_json) if part and part.text else None
        if learnt and "demand" in self.parts and learnt.demand == self.parts["demand"].digest:
            return Foresight(scale=scale * learnt.share, horizon=learnt.horizon)
        return Foresight(scale=scale)

    @cached_property
    def _heads(self) -> Ints:
        """Each station's head, which counts candidates, as a length of the catalog."""
        ends = np.maximum.accumulate(self.numbering.numbers(self.problem.ranks)) + 1
        return np.append(0, ends)[self.problem.head]

    @cached_property
    def _drawn(self) -> Ragged | None:
        return self.draws.placement(self.policy.seed) if self.draws else None

    def id_for(self, item: str) -> str:
        """The id by which the rules or the demand have this item, however it is spelt. It may be slow."""
        key, ruled = self.key_rules.key_of(item), (*self.rules.pinned, *self.rules.banned)
        known = [name for name in ruled if self.key_rules.key_of(name) == key]
        known += [name for name in (item, *self.shared.spellings(key)) if self.demand.rank(name) is not None]
        return item if item in known else known[0] if known else item if key == NO_RULES.key_of(item) else key

    def _room_at(self, station: int) -> int:
        """A plan cannot use more slots than the demand has items, but an online policy is not bound to those."""
        if self.policy.follows_requests() and not self.problem.sized:
            return max(0, int(self.network.capacity[station]) - len(self.rules.pinned))
        return int(self.problem.capacity[station])

    def site_for(self, station: str, *, surroundings: bool = True, start: bool = True, drawn: bool = True) -> Site:
        """With those of its large fields that are asked for."""
        index, numbering = self.network._index[station], self.numbering
        planned = self.rollout.placement.get(station) if start and self.rollout else None
        ranks = self._drawn.row(index).astype(np.int64) if drawn and self._drawn else None
        return Site(
            station=station,
            full_capacity=int(self.network.capacity[index]),
            capacity=self._room_at(index),
            head=int(self._heads[index]),
            surroundings=self.basis.surroundings(index) if surroundings else None,
            start=None if planned is None else ItemSet(numbering.catalog.set_of(planned).numbers),
            drawn=None if ranks is None else numbering.set_of(ranks[~np.isin(ranks, self.problem.pinned)]),
        )
