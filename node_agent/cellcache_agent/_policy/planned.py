"""A station holds its part of a plan, and nothing else."""

from __future__ import annotations

from collections.abc import Iterator

from cellcache._model.slices import object_of
from cellcache_agent._policy.interface import CachePolicy, Decisions, Plan
from cellcache_services._wire.policy import Policy


class PlannedPolicy(CachePolicy):
    """The policy for every algorithm that ignores requests, whether items are negotiated, drawn or assigned."""

    takes_plans = uses_summaries = True

    @classmethod
    def runs(cls, policy: Policy) -> bool:
        return not policy.follows_requests()

    def _has_a_home(self, item: str) -> bool:
        """No station keeps a slice outside the plan, but its home shares one download among all who want it."""
        return object_of(item) != item

    def on_plan(self, plan: Plan) -> Iterator[Decisions]:
        if plan.may_fetch:
            yield Decisions(want=plan.wanted)
