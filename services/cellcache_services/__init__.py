"""What the agent and the coordinator share. The public part is the coordinator's client."""

from cellcache_services._client import ApiError, Client
from cellcache_services._policy import Policy

__all__ = ["ApiError", "Client", "Policy"]
