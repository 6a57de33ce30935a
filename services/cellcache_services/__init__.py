"""What the agent and the coordinator share. The public part is the coordinator's client, and what it returns."""

from cellcache_services._client import ApiError, Client
from cellcache_services._wire.policy import Policy
from cellcache_services._wire.views import (
    Event,
    HistoryPoint,
    Holders,
    ItemView,
    Job,
    Keys,
    PlacementView,
    PlanJob,
    ProbabilitiesView,
    Rules,
    StationDetail,
    StationView,
    Status,
)

__all__ = [
    "ApiError",
    "Client",
    "Event",
    "HistoryPoint",
    "Holders",
    "ItemView",
    "Job",
    "Keys",
    "PlacementView",
    "PlanJob",
    "Policy",
    "ProbabilitiesView",
    "Rules",
    "StationDetail",
    "StationView",
    "Status",
]
