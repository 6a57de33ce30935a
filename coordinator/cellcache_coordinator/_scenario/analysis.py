"""The analysis of a network, a demand and the operator's rules. It does not depend on the policy."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache, partial

import numpy as np
from pyroaring import BitMap

from cellcache import InputError
from cellcache._arrays import Ragged
from cellcache._errors import quoted
from cellcache._model.bitmaps import array_of
from cellcache._model.network import Overlap
from cellcache._model.score import cost_at, score
from cellcache._model.selection import Selection
from cellcache._planners.certificate import quick_bound, upper_bounds
from cellcache._planners.problem import Problem
from cellcache._randomised.draws import Draws
from cellcache_coordinator._scenario.inputs import PlanningInputs, with_pinned_items
from cellcache_coordinator._scenario.pinning import Pinning
from cellcache_services._wire.jobs import Rules
from cellcache_services._wire.views import Levels


class Analysis:
    """The planning problem under the rules, with its bounds. It is slow to build, and outlives a change of policy."""

    def __init__(self, inputs: PlanningInputs, rules: Rules, pin_sizes: Mapping[str, int] | None = None) -> None:
        """Build the analysis. `pin_sizes` are the sizes that stations found for pinned items outside the demand."""
        self.inputs, self.rules, self.network = inputs, rules, inputs.network
        self.drained = drained = set(rules.drained)
        if drained:
            capacity = inputs.network.capacity * [name not in drained for name in inputs.network.ids]
            self.network = inputs.network.with_capacity(capacity, inputs.network.capacity_in_bytes)
        if both := Selection(rules.banned, rules.banned_prefixes).among(rules.ever_pinned()):
            raise InputError(f"{quoted(both)} cannot be both pinned and banned")
        sizes = {item: inputs.size_by_slices(item) for item in rules.ever_pinned()} | dict(pin_sizes or {})
        self.pinning = pinning = Pinning(self.network, inputs.demand, rules, sizes)
        network, demand, pinned = (
            pinning.network_left,
            with_pinned_items(inputs.demand, pinning.sizes),
            pinning.everywhere,
        )
        names = inputs.demand.names(range(len(inputs.demand))) if rules.banned_prefixes else ()
        by_prefix = Selection(prefixes=rules.banned_prefixes).among(names)
        #: The ranks of each pinned object's slices. A station holds such an object whole, and serves them from that.
        self.pinned_slices = {item: BitMap(ranks) for item in pinning.sizes if (ranks := inputs.slices_of(item))}
        #: The items that get no room, although no rule names them.
        self.left_out_unnamed = list(dict.fromkeys([*by_prefix, *self._slices_without_room()]))
        self.left_out = left_out = {*rules.banned, *self.left_out_unnamed, *(rules.absent.keys() - pinning.sizes)}
        left_out.update(item for item in pinning.sizes.keys() - pinned if inputs.demand.rank(item) is None)
        self.problem = problem = Problem(network, demand, pinned, left_out)
        has_cache = inputs.network.capacity > 0  # a drain is temporary, and must not make all others draw anew
        self.independent = Draws(problem, "independent", has_cache=has_cache)
        self.for_objective = lru_cache(1)(partial(Problem, network, demand, pinned, left_out, None))
        self.joint = lru_cache(1)(partial(Draws, problem, has_cache=has_cache))
        served = Overlap(network).served
        popular = self.with_pinned_slices(problem.in_ranks(problem.most_popular()))
        self.popular = score(served, demand, popular)
        #: The hits on the slices of the objects that are pinned everywhere. No planner counts those.
        self.pinned_slices_hit = 0.0
        if self.pinned_slices:
            nothing = Ragged.from_rows([np.zeros(0, np.int64)] * len(network))
            self.pinned_slices_hit = score(served, demand, self.with_pinned_slices(nothing))
        self._bound = next(upper_bounds(problem, lambda: True, timed=False))
        local = {item for items in pinning.at.values() for item in items}
        local_value = sum(float(demand.popularity[demand.rank(item)]) for item in local)
        local_value += float(demand.popularity[array_of(self.slices_in(self.pinned_slices))].sum())
        self._pinned_value = problem.pinned_value + local_value
        # With links the problem's bound is on the cost saved, and hits get a quick bound of their own.
        self.popular_cost, self._hit_bound = None, None
        if network.links:
            self.popular_cost = cost_at(network, score(network, demand, popular))
            self._hit_bound = quick_bound(Problem(served, demand, pinned, left_out)) + local_value

    def _slices_without_room(self) -> list[str]:
        """Return the slices of objects that are banned or pinned everywhere. With slots, no request is for a slice."""
        inputs, objects = self.inputs, [*self.rules.banned, *self.pinning.everywhere]
        rows = map(inputs.slices_of, objects) if self.network.capacity_in_bytes else inputs.slices.values()
        return inputs.demand.names(rank for ranks in rows for rank in ranks)

    def slices_in(self, items: Iterable[str]) -> BitMap:
        """Return the ranks of the slices that whole copies of these pinned objects serve."""
        return BitMap.union(BitMap(), *filter(None, map(self.pinned_slices.get, items)))

    def with_pinned_slices(self, placement: Ragged) -> Ragged:
        """Add the slices of the objects that are pinned everywhere to a placement of ranks."""
        if not len(ranks := array_of(self.slices_in(self.pinning.everywhere))):
            return placement
        rows = zip(placement.rows(), self.network.capacity.tolist(), strict=True)
        return Ragged.from_rows([np.append(row, ranks) if room else row for row, room in rows])

    @property
    def upper_bound(self) -> float:
        return min(1.0, self._bound + self._pinned_value if self._hit_bound is None else self._hit_bound)

    @property
    def least_cost(self) -> float | None:
        return cost_at(self.network, min(1.0, self._bound + self._pinned_value)) if self.network.links else None

    @property
    def levels(self) -> Levels:
        independent = self.independent.hit_probability + self.pinned_slices_hit
        return Levels(popular=1 - self.popular, independent=1 - independent, bound=1 - self.upper_bound)

    def tighten(self, enough: Callable[[], bool]) -> None:
        """Tighten the upper bound, which takes seconds. Until then the bound is valid but loose."""
        self._bound = min(self._bound, *upper_bounds(self.problem, enough, timed=False))
