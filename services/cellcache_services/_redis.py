"""The layout in Redis, and the scripts that keep it consistent. `docs/formats.md` describes it."""

from __future__ import annotations

from urllib.parse import urlsplit

from redis.asyncio import Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import RedisError

from cellcache._errors import InputError

FORMAT = 1
SCENARIO = "cellcache:scenario"  # hash: format, epoch, revision, network, demand, policy, rules, rollout
OWNERS = "cellcache:owners"  # hash: station -> its agent
LEASES = "cellcache:leases"  # sorted set: agent process -> when it counts as dead, by Redis's clock
REPORTS = "cellcache:reports"  # hash: station -> "<process> <report>"
INCARNATIONS = "cellcache:incarnations"  # hash: station -> the highest one reported
CHANGES = "cellcache:changes"  # stream of reports
HISTORY = "cellcache:history"  # stream of points of the curve
PLANS = "cellcache:plans"  # hash: id -> job
PLAN_RESULTS = "cellcache:plan-results"  # hash: id -> placement
PLANNING = "cellcache:planning"  # the id of the running job, for as long as its coordinator renews it

MAX_CHANGES = 100_000
MAX_HISTORY = 10_000
SOCKET_TIMEOUT_S = 3.0

#: What a call raises when the server is away.
UNAVAILABLE = (RedisError, OSError)

LUA_NOW_MS = """
local clock = redis.call('TIME')
local now_ms = clock[1] * 1000 + math.floor(clock[2] / 1000)
"""


def connect(url: str) -> Redis:
    """A client that connects on first use. One quick retry hides a connection that went stale while idle."""
    try:
        client: Redis = Redis.from_url(
            url,
            protocol=2,
            decode_responses=True,
            socket_timeout=SOCKET_TIMEOUT_S,
            socket_connect_timeout=SOCKET_TIMEOUT_S,
            retry=Retry(NoBackoff(), 1),
        )
    except ValueError:
        raise InputError("the Redis URL must look like redis://host:6379/0, rediss://... or unix://...") from None
    return client


def without_password(url: str) -> str:
    parts = urlsplit(url)
    return parts._replace(netloc=parts.netloc.rpartition("@")[2], query="").geturl()
