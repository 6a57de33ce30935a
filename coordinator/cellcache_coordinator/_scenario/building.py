"""From the texts in Redis to a scenario. What did not change is not read or analysed again."""

from __future__ import annotations

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from cellcache import Demand, read_demand, read_network
from cellcache_coordinator._scenario.scenario import Analysis, Rollout, Scenario
from cellcache_services._wire.enrolment import Purges, digest_of
from cellcache_services._wire.policy import Policy
from cellcache_services._wire.views import Rules

Built = TypeVar("Built")
#: The fields of the scenario's hash that agents keep a backup of.
KEPT = ("network", "demand", "policy", "rules", "purges", "rollout", "changed_at")
#: Stands for the demand while there is none, and is never placed.
NO_ITEM = ""
_REMEMBERED = 6


def rules_in(stored: Mapping[str, str]) -> Rules:
    return Rules.model_validate_json(stored.get("rules") or "{}")


def policy_in(stored: Mapping[str, str]) -> Policy:
    return Policy.model_validate_json(stored.get("policy") or "{}")


def purges_in(stored: Mapping[str, str]) -> Purges:
    return Purges.model_validate_json(stored.get("purges") or "{}")


class Builder:
    def __init__(self) -> None:
        self._built: OrderedDict[str, Any] = OrderedDict()
        self._turn = asyncio.Lock()

    def remember(self, text: str, parsed: object) -> None:
        """Saves reading back what the caller has just written."""
        self._built[digest_of(text)] = parsed

    async def build(self, stored: Mapping[str, str]) -> Scenario | None:
        """None without a network, or without a demand that the policy needs. Raises if the parts do not fit."""
        policy = policy_in(stored)
        if not (stored.get("network") and (stored.get("demand") or policy.learn or policy.online())):
            return None
        async with self._turn:
            return await asyncio.to_thread(self._build, stored, policy)

    def _build(self, stored: Mapping[str, str], policy: Policy) -> Scenario:
        quiet: Any = {"on_warning": lambda said_at_upload: None}
        parts = {part: (stored[part], digest_of(stored[part])) for part in KEPT if part in stored}
        network = self._remembered(parts["network"][1], lambda: read_network(stored["network"].encode(), **quiet))
        rules, key = rules_in(stored), " ".join(parts.get(part, ("", ""))[1] for part in ("network", "demand", "rules"))
        if "demand" in stored:
            demand = self._remembered(parts["demand"][1], lambda: read_demand(stored["demand"].encode(), **quiet))
        else:
            demand = Demand.from_weights({NO_ITEM: 1}, {NO_ITEM: 1})
            rules = rules.model_copy(update={"absent": {NO_ITEM: 0.0}})
        return Scenario(
            int(stored["epoch"]),
            stored["revision"],
            policy,
            self._remembered(key, lambda: Analysis(network, demand, rules)),
            Rollout.model_validate_json(stored["rollout"]) if stored.get("rollout") else None,
            purges_in(stored),
            parts,
        )

    def _remembered(self, key: str, build: Callable[[], Built]) -> Built:
        found: Built = self._built.pop(key) if key in self._built else build()
        self._built[key] = found
        while len(self._built) > _REMEMBERED:
            self._built.popitem(last=False)
        return found
