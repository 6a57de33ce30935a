"""The observing step: a request is counted as demand, and the policy reports it to the stations in reach."""

from __future__ import annotations

from dataclasses import dataclass

from cellcache_agent._control.counting import Counts
from cellcache_agent._policy.interface import Reach, RequestReport, Route
from cellcache_agent._station.cache import StationCache
from cellcache_agent._station.request_reports import RequestReports
from cellcache_agent._types import Outcome


@dataclass(frozen=True)
class Observer:
    """Makes the counts and the reports, for the pipeline and for hits from memory."""

    counts: Counts
    reports: RequestReports

    def count(self, outcome: Outcome, reach: Reach | None) -> bool:
        """Count a user's request, with its `reach` if the policy learns that. Return False for a retry."""
        if reach:
            outcome.reach = (outcome.station, *(name for name, cost in reach.others.items() if not cost))
        return self.counts.count_demand(outcome)

    def report(self, outcome: Outcome, cache: StationCache, reach: Reach, route: Route | None) -> RequestReport | None:
        if not cache.config.policy.follows_requests():
            return None
        if cache.policy.uses_summaries:
            if outcome.hit and self.reports.is_hot(outcome.station, outcome.key.item):
                return None
            if route is None and outcome.hit:
                reach.holders = cache.neighbours.holders(outcome.key, reach.others)
        return cache.policy.observe(outcome, reach, route)
