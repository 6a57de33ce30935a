"""The agent's Prometheus metrics. No label holds a station, an item or a user's text, so the series are bounded."""

from bisect import bisect_left
from functools import cache

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

from cellcache_agent._types import Activity, Outcome
from cellcache_services._wire.operations import FLOWS

REGISTRY = CollectorRegistry()
STATIONS = Gauge("cellcache_agent_stations", "Stations that this agent runs", registry=REGISTRY)
MESSAGES = Counter(
    "cellcache_agent_messages",
    "Messages sent by this agent's stations, counted once for each recipient",
    ["kind"],
    registry=REGISTRY,
)
BATCHES = Counter(
    "cellcache_agent_batches",
    "Batches of messages posted to other agents, by outcome (delivered or failed)",
    ["outcome"],
    registry=REGISTRY,
)
BATCH_BYTES = Counter(
    "cellcache_agent_batch_bytes", "Bytes in the batches of messages posted to other agents", registry=REGISTRY
)
CALLS = Counter(
    "cellcache_agent_calls",
    "HTTP requests to other agents, by route (relay, lookups, hearsay, notices, invalidations or messages)",
    ["route"],
    registry=REGISTRY,
)
SAVES = Counter("cellcache_agent_saves", "Station states written to disk", registry=REGISTRY)
DEGRADED = Gauge(
    "cellcache_agent_degraded",
    "1 if Redis, the coordinator, the disk, the access log or an origin fails, or an origin's clock is slow",
    registry=REGISTRY,
)
SILENT = Gauge(
    "cellcache_agent_silent_neighbours",
    "Neighbours treated as dead because they are silent, summed over this agent's stations",
    registry=REGISTRY,
)
REQUESTS = Counter(
    "cellcache_agent_requests",
    "Users' requests, each counted once, by result (hit or miss)",
    ["result"],
    registry=REGISTRY,
)
SERVED = Counter(
    "cellcache_agent_answers",
    "Responses with content sent to users, by source (local, neighbour or origin)",
    ["source"],
    registry=REGISTRY,
)
SERVED_BYTES = Counter(
    "cellcache_agent_answer_bytes",
    "Body bytes sent to users, by source (local, neighbour or origin)",
    ["source"],
    registry=REGISTRY,
)
FILLS = Counter(
    "cellcache_agent_fills",
    "Fetches of items to store in a cache, by outcome (done or failed)",
    ["outcome"],
    registry=REGISTRY,
)
ORIGIN_BYTES = Counter("cellcache_agent_origin_bytes", "Body bytes read from origins", registry=REGISTRY)
HELD_BYTES = Gauge(
    "cellcache_agent_held_bytes", "Bytes of content that this agent's stations hold on disk", registry=REGISTRY
)
INVALIDATIONS_OWED = Gauge(
    "cellcache_agent_invalidations_owed", "Invalidations that neighbours have yet to confirm", registry=REGISTRY
)


class _Histogram(Histogram):
    """A histogram that can take one value many times over."""

    def observe_times(self, amount: float, times: int) -> None:
        self._sum.inc(amount * times)
        self._buckets[bisect_left(self._upper_bounds, amount)].inc(times)


#: The first hosts that are asked for get a label each, and the rest share `other`.
MAX_HOST_LABELS = 100
_BUCKETS_S = (0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)
_STATUSES = {200, 204, 206, 301, 302, 304, 307, 308, 400, 401, 403, 404, 410, 416, 429, 500, 502, 503, 504}
RESPONSES = Counter(
    "cellcache_agent_responses",
    "Responses to users, by host, status and cache result (hit, stale, revalidated, miss, bypass or error)",
    ["host", "status", "cache"],
    registry=REGISTRY,
)
FIRST_BYTE = _Histogram(
    "cellcache_agent_first_byte_seconds",
    "The time until a response to a user begins, by host and cache result",
    ["host", "cache"],
    buckets=_BUCKETS_S,
    registry=REGISTRY,
)
DURATION = _Histogram(
    "cellcache_agent_response_seconds",
    "The time until a response to a user ends, by cache result",
    ["cache"],
    buckets=_BUCKETS_S,
    registry=REGISTRY,
)
ORIGIN_FIRST_BYTE = Histogram(
    "cellcache_agent_origin_first_byte_seconds",
    "The time until an origin's response begins, by host",
    ["host"],
    buckets=_BUCKETS_S,
    registry=REGISTRY,
)
_labelled_hosts: set[str] = set()
_BY_SOURCE = {source: (SERVED.labels(source), SERVED_BYTES.labels(source)) for source in FLOWS[:3]}
# Create both series now: one that appears with its first event has no rate until its second.
_FILLS_DONE, _FILLS_FAILED = FILLS.labels("done"), FILLS.labels("failed")


def _host_label(host: str) -> str:
    if len(_labelled_hosts) < MAX_HOST_LABELS:
        _labelled_hosts.add(host)
    return host if host in _labelled_hosts else "other"


@cache
def _series_of(host: str, status: int, result: str) -> tuple[Counter, _Histogram, _Histogram]:
    code = str(status) if status in _STATUSES else f"{status // 100}xx"
    return RESPONSES.labels(host, code, result), FIRST_BYTE.labels(host, result), DURATION.labels(result)


def record(outcome: Outcome) -> None:
    if outcome.activity is Activity.REQUEST:
        responses, first_byte, duration = _series_of(_host_label(outcome.host), outcome.status, outcome.result)
        responses.inc(outcome.times)
        first_byte.observe_times(outcome.head_s, outcome.times)
        duration.observe_times(outcome.duration_s, outcome.times)
        if outcome.source:
            _BY_SOURCE[outcome.source][0].inc(outcome.times)
        for (source, _), size in outcome.bytes_by_source():
            _BY_SOURCE[source][1].inc(size)
    elif outcome.activity is Activity.ORIGIN_FETCH:
        ORIGIN_BYTES.inc(outcome.body_bytes)
        ORIGIN_FIRST_BYTE.labels(_host_label(outcome.host)).observe(outcome.head_s)
    else:
        (_FILLS_DONE if outcome.source else _FILLS_FAILED).inc()
