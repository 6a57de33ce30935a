"""The network's feature level, and the stations that hold it back. No I/O."""

from __future__ import annotations

from collections.abc import Mapping

from cellcache._errors import quoted
from cellcache._model.keys import NO_RULES
from cellcache_coordinator._scenario.scenario import Scenario
from cellcache_services._problems import Refusal
from cellcache_services._wire.features import FEATURE_LEVEL, Feature
from cellcache_services._wire.released import STAND_INS
from cellcache_services._wire.views import Features

_MOST_NAMED = 100


class FeatureLevels:
    """The levels of the stations' agents at one moment. It is never changed, so that a thread may read it.

    A station that is down counts with its last agent's level, since that agent may return with what it has stored.
    A station that has never reported does not count.
    """

    def __init__(self, by_station: Mapping[str, int]) -> None:
        older = sorted((level, name) for name, level in by_station.items() if level != FEATURE_LEVEL)
        self._older = {name: level for level, name in older}
        self._named = {name: level for level, name in older[:_MOST_NAMED]}
        self.level = older[0][0] if older else FEATURE_LEVEL

    def _lacking(self, feature: Feature) -> str:
        """Return a text that names the level that the feature needs, and the stations that lack it."""
        names = [name for name, level in self._older.items() if not feature.works_at(level)]
        return f"{feature.description} need feature level {feature.level}, which is lacking at {quoted(names, 4)}"

    def require(self, feature: Feature) -> None:
        """Refuse an order that some agent would not carry out."""
        if not feature.works_at(self.level):
            raise Refusal(f"{self._lacking(feature)}; upgrade the agents there first")

    def unmet(self, scenario: Scenario) -> dict[Feature, str]:
        """Return the features in use that some agent cannot carry out, each with what that agent does instead."""
        instead, policy = {}, scenario.policy
        if stand_in := STAND_INS.get(policy.algorithm):
            instead[Feature.NEWER_POLICIES] = f"{stand_in} runs there in place of {policy.algorithm}"
        if scenario.key_rules != NO_RULES:
            instead[Feature.KEY_RULES] = "they have no effect there"
        if scenario.shared.keys.has_origins:
            instead[Feature.HOSTS] = "the agent goes by its flags there, and shares no copies with the others"
        if scenario.network.links:
            instead[Feature.LINKS] = "requests go to neighbours whatever they cost, and the links' load is not counted"
        if scenario.inputs.has_slices and scenario.network.capacity_in_bytes:
            instead[Feature.SLICES] = "every door fetches objects whole, and the demand's slices get no room there"
        if scenario.rules.banned_prefixes and policy.online():  # a plan has only items that can be banned by name
            instead[Feature.PREFIX_BANS] = f"{policy.algorithm} admits items with a banned prefix there"
        return {feature: text for feature, text in instead.items() if not feature.works_at(self.level)}

    def shortfalls(self, scenario: Scenario) -> list[str]:
        return [f"{self._lacking(feature)}: {instead}" for feature, instead in self.unmet(scenario).items()]

    def view(self, scenario: Scenario) -> Features:
        return Features(
            level=self.level,
            highest_level=FEATURE_LEVEL,
            held_back_by=self._named,
            held_back_by_count=len(self._older),
            lacking=tuple(feature.description for feature in Feature if not feature.works_at(self.level)),
            not_carried_out=tuple(self.shortfalls(scenario)),
        )
