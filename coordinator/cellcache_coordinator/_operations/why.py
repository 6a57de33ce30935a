"""The explanation of why each station does or does not hold an item."""

from __future__ import annotations

import asyncio
from collections import defaultdict
from collections.abc import Collection, Sequence
from contextlib import suppress

import httpx
import numpy as np

from cellcache._errors import counted, quoted
from cellcache._model.selection import Selection
from cellcache._units import bytes_text
from cellcache_coordinator._monitor.faults import no_room_for
from cellcache_coordinator._monitor.network_state import NetworkState
from cellcache_coordinator._operations.whereabouts import Whereabouts, share_of, spans_of
from cellcache_coordinator._scenario.directory import Directory
from cellcache_services._wire.features import Feature
from cellcache_services._wire.messages import Found, Lookup, LookupAnswer, NotKept
from cellcache_services._wire.operations import StationWhy, Why

_MOST_AGENTS, _ANSWER_S = 100, 1.5


class ItemExplainer:
    """An explainer of one item's placement, from the stations' reports and from what their agents have seen of it."""

    def __init__(self, state: NetworkState, item: str) -> None:
        self._state, self._scenario, self._item = state, state.scenario, item
        scenario, self._where = state.scenario, Whereabouts(state, item)
        self._wanting, self._holding = self._where.wanting, self._where.offering
        self._whole_rank = scenario.inputs.demand.rank(item)
        self._slice_ranks = scenario.inputs.slices_of(scenario.shared.keys.key_of(item))
        ranks = [rank for rank in (self._whole_rank, *self._slice_ranks[:1]) if rank is not None]
        #: The rank and the size of the item or its best slice, whichever is more popular.
        self._rank = min(ranks, default=None)
        sizes = scenario.inputs.demand.sizes
        self._size = None if self._rank is None or sizes is None else int(sizes[self._rank])
        self._banned = item in Selection(
            scenario.rules.banned, scenario.rules.banned_prefixes, (), scenario.shared.keys
        )
        self._behaviour = scenario.shared.keys.behaviour_of(scenario.shared.keys.key_of(item))
        #: By station, why the item's last request or fill left no copy; and the latest such reason if it is general.
        self._seen: dict[str, NotKept] = {}
        self._general: str | None = None

    async def explain(self, directory: Directory, http: httpx.AsyncClient, offset: int, limit: int) -> Why:
        network, demand, rank = self._scenario.network, self._scenario.inputs.demand, self._rank
        names = sorted(network.ids, key=lambda name: (name not in self._holding, name not in self._wanting))
        page = names[offset : offset + limit]
        live = [name for name in page if self._state.has_origin and self._state.is_live(network.numbers[name])]
        found = await _ask_agents(self._item, live, directory, http)
        self._seen = {name: each.not_kept for name, each in found.items() if each.not_kept}
        latest = min(self._seen.values(), key=lambda each: each.age_s, default=None)
        self._general = latest.reason if latest and latest.is_general and not self._holding else None
        if self._behaviour.settings.bypass:
            rule = f"rule {self._behaviour.rule} of " * bool(self._behaviour.rule)
            self._general = f"{rule}the host {self._behaviour.label} bypasses the cache for it"
        size, slices = self._size_by(found.values()), self._where.all_slices()
        reach, share = self._where.reach(size), share_of(spans_of(slices, size), size)
        share = 1.0 if slices and self._where.offering_whole else share
        return Why(
            item=self._item,
            summary=f"{self._whereabouts(reach, share)} {self._in_the_demand(size)}",
            size=size,
            rank=None if rank is None else rank + 1,
            popularity=None if rank is None else demand.popularity[rank],
            copies=len(self._holding),
            reach=reach,
            slices=len(slices),
            share=share,
            stations=[self._at(name, found.get(name), size) for name in page],
            total=len(names),
        )

    def _size_by(self, found: Collection[Found]) -> int | None:
        """Return the size of the whole item by the agents' answers, or else by the demand."""
        sizes = [each.size for each in found] + [each.slices.object_size for each in found if each.slices]
        known, stated = [size for size in sizes if size is not None], self._scenario.inputs.demand.sizes
        return max(known, default=None if stated is None or self._whole_rank is None else int(stated[self._whole_rank]))

    def _at(self, name: str, found: Found | None, size: int | None) -> StationWhy:
        slices, stored = self._where.slices.get(name, ()), found and (found.copy_of or found.slices)
        spans = spans_of(slices, size)
        return StationWhy(
            station=name,
            held=name in self._holding,
            reason=self._reason_at(name),
            slices=len(slices),
            spans=spans,
            share=share_of(spans, size),
            **stored.model_dump(include={"size", "age_s", "fresh_s", "variants", "is_compressed"}) if stored else {},
        )

    def _whereabouts(self, reach: float, share: float | None) -> str:
        if not self._holding:
            return f"No station holds it: {self._general}." if self._general else "No station holds it."
        held = f"{len(self._holding):,} of {counted(len(self._scenario.network), 'station')}"
        if not (slices := self._where.all_slices()):
            return f"It is at {held}, in reach of {reach:.0%} of users."
        what, whole = counted(len(slices), "slice"), len(self._where.offering_whole)
        what += f" and {counted(whole, 'whole copy', 'whole copies')}" * bool(whole)
        if not Feature.SLICES.works_at(self._state.feature_levels.level):
            return f"It is at {held}, in {what}. No slice is used below feature level {Feature.SLICES.level}."
        if share is None:
            return f"It is at {held}, in {what}."
        return f"It is at {held}, in {what}: {_percent(share)} of its bytes, and a user reaches {_percent(reach)}."

    def _in_the_demand(self, size: int | None) -> str:
        demand = "is not in the demand"
        if self._rank is not None:
            place = f"number {self._rank + 1:,} of {len(self._scenario.inputs.demand):,}"
            demand = f"is {place} in the demand"
            if self._rank != self._whole_rank:
                demand = f"is in the demand as {counted(len(self._slice_ranks), 'slice')}, the best of them {place}"
        return f"It {'' if size is None else f'has {bytes_text(size)}, and '}{demand}."

    def _reason_at(self, name: str) -> str:
        scenario, item, station = self._scenario, self._item, self._scenario.network.numbers[name]
        account = self._state.account(station)
        if account is None or not self._state.is_live(station):
            return "the station is down"
        if not scenario.network.capacity[station]:
            return "the station is drained" if name in scenario.rules.drained else "the station has no capacity"
        if self._banned:
            return "it is banned"
        if self._behaviour.settings.bypass and self._general:
            return self._general
        if item in scenario.analysis.pinning.unfit.get(station, ()):
            return f"it is pinned, but {no_room_for(item, scenario)}"
        is_sliced = self._rank != self._whole_rank or self._where.slices
        is_involved = name in self._holding or name in self._wanting
        if is_sliced and not (is_involved or Feature.SLICES.works_at(account.feature_level)):
            return "its agent is of an earlier release, and keeps no slices"
        if name not in self._wanting:
            return self._why_unwanted(name, station)
        if name not in self._where.wanting_whole:
            return self._why_slices_wanted(name)
        wanted = "it is pinned" if item in scenario.pinned_at(station) else self._why_wanted(station)
        if name in self._where.offering_whole:
            return wanted
        if account.holdings and (failure := account.holdings.failed.get(item)):
            return f"{wanted}; but {failure.reason}"
        if scenario.policy.adapts() and item not in scenario.pinned_at(station):
            return f"{wanted}; but {self._general or 'it has not yet earned its room'}"
        return f"{wanted}; " + ("it has yet to be fetched" if scenario.policy.fill else "but the policy has fill=false")

    def _why_wanted(self, station: int) -> str:
        scenario = self._scenario
        if scenario.policy.online():
            return f"users asked for it, and {scenario.policy.algorithm} admitted it"
        if scenario.shared.terms.planned:
            return "the plan that was applied puts it here"
        if scenario.draws:
            return "the station drew it"
        if not scenario.policy.traits.negotiated:
            return "it is among the most popular items that fit"
        covered, _ = self._neighbour_coverage(station)
        return f"it is planned here: {1 - covered:.0%} of the station's users reach no other copy"

    def _why_slices_wanted(self, name: str) -> str:
        policy, wanted = self._scenario.policy, self._where.slices_wanted[name]
        lacking = wanted - len(self._where.slices.get(name, ())) if self._state.has_origin else 0
        if policy.follows_requests() and name in self._holding:
            return "users asked for these slices" + ", or are expected to" * policy.adapts()
        planned = f"the plan puts {wanted:,} of its slices here"
        if policy.adapts():
            return f"{planned}; but {self._general or 'none has yet earned its room'}"
        return planned + f"; {lacking:,} yet to be fetched" * (lacking > 0)

    def _why_unwanted(self, name: str, station: int) -> str:
        scenario, policy = self._scenario, self._scenario.policy
        if name in self._holding and policy.adapts():
            return "users asked for " + ("it" if name in self._where.offering_whole else "these slices")
        if name in self._holding:
            return "it is no longer wanted, and stays until its room is needed"
        if self._general:
            return self._general
        if self._item in scenario.rules.absent:
            return "the origin lacks it, or does not let it be kept; it will be tried again"
        if scenario.network.capacity_in_bytes and (self._size or 0) > scenario.network.capacity[station]:
            return "it is larger than the whole cache"
        if (seen := self._seen.get(name)) and policy.follows_requests():
            return seen.reason
        if policy.online() or (policy.adapts() and self._rank is None):
            return f"nobody has asked for it here lately, or not enough for {policy.algorithm} to keep it"
        if self._rank is None:
            return "it is not in the demand"
        if scenario.shared.terms.planned:
            return "the plan that was applied does not put it here"
        if scenario.draws:
            return "the station did not draw it"
        if self._rank != self._whole_rank:
            in_bytes = scenario.network.capacity_in_bytes
            return "its slices add less here than other items" if in_bytes else "slices need a capacity in bytes"
        share, others = self._neighbour_coverage(station)
        if others and policy.traits.negotiated:
            return f"{share:.0%} of the station's users reach it at {quoted(others, 3)}, and other items add more here"
        return "the cache is full of items that are worth more"

    def _neighbour_coverage(self, station: int) -> tuple[float, list[str]]:
        """Return the share of the station's users who reach a neighbour that wants the item, and those neighbours."""
        network, (shares, covers) = self._scenario.network, self._scenario.inputs.served_overlaps(station)
        names = network.neighbours(network.ids[station])
        wanting = self._where.wanting_whole
        rows = np.array([name in wanting for name in names], np.bool_)
        share = float(shares @ covers[rows].any(axis=0) / shares.sum()) if len(shares) else 0.0
        return share, [name for name in names if name in wanting]


def _percent(share: float) -> str:
    """Round a share so that only nothing is 0% and only everything is 100%."""
    return f"{share if not 1e-9 < share < 1 - 1e-9 else min(max(share, 0.01), 0.99):.0%}"


async def _ask_agents(
    item: str, stations: Sequence[str], directory: Directory, http: httpx.AsyncClient
) -> dict[str, Found]:
    """Ask the stations' agents for their copies, or why they have none. An unreachable one is left out."""

    async def ask(url: str, names: list[str]) -> dict[str, Found]:
        with suppress(httpx.HTTPError, httpx.InvalidURL, ValueError, TimeoutError):
            async with asyncio.timeout(_ANSWER_S):
                lookup = Lookup(to=tuple(names), item=item, describe=True)
                response = await http.post(f"{url}/v1/lookups", json=lookup.model_dump())
            return LookupAnswer.model_validate_json(response.content).found
        return {}

    by_agent = defaultdict(list)
    for name, url in (await directory.addresses_of(stations)).items():
        by_agent[url].append(name)
    answers = await asyncio.gather(*(ask(*each) for each in list(by_agent.items())[:_MOST_AGENTS]))
    return {name: found for answer in answers for name, found in answer.items()}
