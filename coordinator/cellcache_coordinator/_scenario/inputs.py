"""A network, a demand and the data derived from them alone. Pins, bans and purges change none of it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from cellcache import Demand, Network
from cellcache._arrays import Floats, Ints
from cellcache._model.demand import weights_of
from cellcache._model.keys import NO_RULES, has_slices, slices_by_object
from cellcache._model.network import Overlap
from cellcache._model.objective import Objective
from cellcache._model.slices import split_slice
from cellcache._planners.problem import Problem
from cellcache_services._wire.catalog import Catalog
from cellcache_services._wire.config import Neighbour, Surroundings
from cellcache_services._wire.items import ItemSet, bitmap_of

# Each pin, ban or absent item lets the stations reach one item further down, and there are at most this many.
_MOST_SPARE_ITEMS = 30_000
_REMEMBERED_STATIONS = 10_000


@dataclass(frozen=True)
class Numbering:
    """A catalog, and the mapping between its numbers and the demand's ranks."""

    catalog: Catalog
    demand: Demand
    ranks: Ints  # by number
    places: Ints | None  # by rank: its number, or more than any if it has none. None where the two are equal

    def numbers(self, ranks: Ints) -> Ints:
        return ranks if self.places is None else self.places[ranks]

    def set_of(self, ranks: Ints) -> ItemSet:
        inside = (numbers := self.numbers(ranks)) < len(self.catalog)
        return ItemSet(bitmap_of(numbers[inside]), self.demand.names(ranks[~inside].tolist()))


class PlanningInputs:
    """The network and the demand before any rule, with the catalog and surroundings that many epochs share."""

    def __init__(self, network: Network, demand: Demand, mapped: Network | None = None) -> None:
        """Store the inputs. If `network` has the learnt reach, `mapped` is the network that the operator gave."""
        self.network, self.demand, self.mapped = network, demand, mapped or network
        #: The shares of a station's regions, and which of them each neighbour covers.
        self.overlaps = lru_cache(_REMEMBERED_STATIONS)(Overlap(network).surroundings)
        #: The same for the regions that count hits. They differ with links, where the others count the cost saved.
        self.served = Overlap(network).served
        self.served_overlaps = self.overlaps
        if network.links:
            self.served_overlaps = lru_cache(_REMEMBERED_STATIONS)(Overlap(self.served).surroundings)
        self._ordered, self._numbered = lru_cache(1)(self._order), lru_cache(1)(self._number)
        self.has_slices = has_slices(demand)

    @cached_property
    def slices(self) -> dict[str, list[int]]:
        """The ranks of the demand's slices, by their object's key. With many of them it takes a while."""
        return slices_by_object(self.demand) if self.has_slices else {}

    def slices_of(self, item: str) -> list[int]:
        """Return the ranks of an object's slices, the most popular first."""
        return self.slices.get(NO_RULES.key_of(item), []) if self.has_slices else []

    def size_by_slices(self, item: str) -> int:
        """Return the end of an object's last slice in the demand, or 0. The object has at least that many bytes."""
        if self.demand.sizes is None or not (ranks := self.slices_of(item)):
            return 0
        parts = (split_slice(name)[1] for name in self.demand.names(ranks))
        return max(part.first + int(size) for part, size in zip(parts, self.demand.sizes[ranks], strict=True) if part)

    def numbering(self, problem: Problem) -> Numbering:
        """Return a numbering of all the problem's candidates, with enough spare items to outlast changes of rules."""
        _, _, places, usual = self._ordered(problem.objective)
        needed, spare = _catalog_length(problem, places), max(1, min(usual, _MOST_SPARE_ITEMS))
        while usual + spare < needed:
            spare *= 2
        return self._numbered(problem.objective, min(len(self.demand), usual + spare))

    def _order(self, objective: Objective) -> tuple[Floats, Ints | None, Ints | None, int]:
        """Return the items' values, the ranks by value for size, that order's inverse and the length without rules."""
        problem = Problem(self.network, self.demand, objective=objective)
        value = problem.values
        if not (problem.sized or objective):
            return value, None, None, _catalog_length(problem, None)
        order = np.argsort(-problem.densities_of(np.arange(len(value))), kind="stable")
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        return value, order, places, _catalog_length(problem, places)

    def _number(self, objective: Objective, length: int) -> Numbering:
        value, order, places, _ = self._ordered(objective)
        ranks, sizes = np.arange(length) if order is None else order[:length], self.demand.sizes
        catalog = Catalog.of(self.demand.names(ranks.tolist()), value[ranks], None if sizes is None else sizes[ranks])
        return Numbering(catalog, self.demand, ranks, places)

    def surroundings(self, station: int) -> Surroundings:
        (shares, covers), network = self.overlaps(station), self.network
        around = Overlap(network).neighbours.row(station).tolist()
        others = zip(around, np.packbits(covers, axis=1), strict=True)
        mapped = set(Overlap(self.mapped).neighbours.row(station).tolist())
        weights = {each: int(network.capacity[each]) for each in (station, *around)}
        weights = weights if len(set(weights.values())) > 1 else dict.fromkeys(weights, 1)
        links, costs = network.links, self._costs_from(station)
        neighbours = (
            Neighbour(
                id=network.ids[other],
                earlier=other < station,
                covers=bits.tobytes().hex(),
                mapped=other in mapped or links is not None,
                weight=weights[other],
                cost=costs[other] if links else 0.0,
            )
            for other, bits in others
        )
        return Surroundings(
            shares=shares.tolist(),
            neighbours=tuple(neighbours),
            weight=weights[station],
            origin_cost=links.origin_cost[station] if links else None,
        )

    def _costs_from(self, station: int) -> Floats:
        """Return the cost of each node from a station. One that overlaps it on the operator's map costs nothing."""
        if self.mapped.links is None:
            return np.zeros(0)
        costs = self.mapped.links.costs_from(station).copy()
        costs[Overlap(self.mapped.without_links()).neighbours.row(station)] = 0
        return costs


def _catalog_length(problem: Problem, places: Ints | None) -> int:
    """Return the catalog length that includes all of the problem's candidates."""
    return int((problem.ranks if places is None else places[problem.ranks]).max(initial=-1)) + 1


def with_pinned_items(demand: Demand, pinned: Mapping[str, int]) -> Demand:
    """Add the pinned items that the demand lacks, as nobody may have asked for them yet. `pinned` has their sizes."""
    new = {item: size for item, size in pinned.items() if demand.rank(item) is None}
    return _Extended(demand, new) if new else demand


class _Extended(Demand):
    """A demand followed by extra items that nobody asks for. The original's names are not copied."""

    def __init__(self, demand: Demand, new_sizes: dict[str, int]) -> None:
        new, sizes = list(new_sizes), demand.sizes
        if sizes is not None:
            sizes = np.append(sizes, list(new_sizes.values()))
        super().__init__(np.pad(weights_of(demand), (0, len(new))), new, sizes)
        self.popularity = np.pad(demand.popularity, (0, len(new)))
        self._first, self._new = demand, new

    def names(self, ranks: Iterable[int]) -> list[str]:
        listed, count = list(ranks), len(self._first)
        old = iter(self._first.names(rank for rank in listed if rank < count))
        return [next(old) if rank < count else self._new[rank - count] for rank in listed]

    def rank(self, item: str) -> int | None:
        place = super().rank(item)
        return self._first.rank(item) if place is None else len(self._first) + place
