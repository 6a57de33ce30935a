"""From the texts in Redis to a scenario. What did not change is not read or analysed again."""

from __future__ import annotations

import asyncio
from functools import lru_cache, partial

from cellcache import Demand, Network, read_network
from cellcache._files.demands import read_demand_document
from cellcache._files.documents import demand_document, network_document
from cellcache_coordinator._scenario.basis import Basis
from cellcache_coordinator._scenario.learnt import LearntReach
from cellcache_coordinator._scenario.parts import (
    KEPT,
    Part,
    RecentParts,
    Texts,
    keys_in,
    policy_in,
    purges_in,
    rules_in,
)
from cellcache_coordinator._scenario.scenario import Analysis, Rollout, Scenario
from cellcache_services._wire.policy import Policy
from cellcache_services._wire.views import Rules

#: Stands for the demand while there is none, and is never placed.
NO_ITEM = ""
_NO_DEMAND = Demand.from_weights({NO_ITEM: 1}, {NO_ITEM: 1})


class Builder:
    def __init__(self) -> None:
        self.recent = RecentParts()
        self._basis, self._analysis = lru_cache(1)(Basis), lru_cache(2)(_analysis)
        self._with_reach = lru_cache(1)(_with_reach)
        self._turn = asyncio.Lock()

    async def text_of(self, made: Network | Demand) -> str:
        """As it is stored. A scenario that is built from this text need not read it back."""

        def write() -> str:
            if isinstance(made, Network):
                return self.recent.of("network", network_document(made).decode(), made).text
            return self.recent.of("demand", demand_document(made).decode(), made).text

        return await asyncio.to_thread(write)

    async def build(self, stored: Texts) -> Scenario | None:
        """None without a network, or without a demand that the policy needs. Raises if the parts do not fit."""
        policy = policy_in(stored)
        if not (stored.get("network") and (stored.get("demand") or policy.learn or policy.follows_requests())):
            return None
        async with self._turn:
            return await asyncio.to_thread(self._build, stored, policy)

    def _build(self, stored: Texts, policy: Policy) -> Scenario:
        parts, rules = {name: self.recent.of(name, stored[name]) for name in KEPT if name in stored}, rules_in(stored)
        network = parts["network"].parsed(partial(read_network, on_warning=lambda said_at_upload: None))
        if "demand" in stored:
            demand = parts["demand"].parsed(read_demand_document)
        else:
            demand, rules = _NO_DEMAND, rules.model_copy(update={"absent": {NO_ITEM: 0.0}})
        learnt = self._with_reach(network, parts["network"].digest, parts.get("reach") if policy.adapts() else None)
        return Scenario(
            int(stored["epoch"]),
            stored["revision"],
            policy,
            self._analysis(self._basis(learnt, demand, network), rules.model_dump_json()),
            parts["rollout"].parsed(Rollout.model_validate_json) if stored.get("rollout") else None,
            purges_in(stored),
            parts,
            keys_in(stored),
        )


def _with_reach(mapped: Network, digest: str, part: Part | None) -> Network:
    reach = LearntReach.model_validate_json(part.text) if part and part.text else None
    return reach.applied_to(mapped) if reach and reach.network == digest else mapped


def _analysis(basis: Basis, rules: str) -> Analysis:
    return Analysis(basis, Rules.model_validate_json(rules))
