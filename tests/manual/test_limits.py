"""Every number in the tables of limits is the one in the code."""

import csv
import re
from pkgutil import resolve_name

from cellcache_coordinator._service import _rules
from cellcache_coordinator._settings import CoordinatorSettings
from cellcache_services._credentials import Credential
from tests.manual.pages import DOCS, rows_of

UNITS = {"": 1, "s": 1, "times": 1, "%": 0.01, "km": 1000, "KiB": 2**10, "MiB": 2**20, "TiB": 2**40}


def constants(package):
    """Gives a reader of such texts as `module:FIRST,SECOND other.module:THIRD`."""

    def read(text):
        places = (place.split(":") for place in text.split())
        return [resolve_name(f"{package}.{module}:{name}") for module, names in places for name in names.split(",")]

    return read


core, shared, agent, coordinator = (
    constants(f"cellcache{suffix}") for suffix in ("", "_services", "_agent", "_coordinator")
)


def limits_in_the_code():
    """By the words with which each row begins."""
    settings = CoordinatorSettings(token="t" * 20, secret="s" * 20, redis_url="redis://127.0.0.1")
    rule = _rules(settings, Credential("token", "t" * 20), Credential("secret", "s" * 20))

    def at_once(*routes):
        return [rule(*route.split()).max_at_once for route in routes]

    (longest_station_id,), (unread_ms,) = core("_model.network:MAX_ID_LENGTH"), shared("_http.listening:_UNREAD_MS")
    return {
        "Stations": core("_model.network:MAX_STATIONS"),
        "A station's radius": core("_coverage.sites:MAX_RADIUS_M"),
        "Pairs": core("_coverage.incidence:MAX_PAIRS"),
        "Links": core("_files.sites.link_files:MAX_LINKS _model.places:MAX_ENTRIES"),
        "Corners": core("_files.sites.areas:_MAX_CORNERS_IN_ONE,_MAX_CORNERS _coverage.polygons:_MAX_CORNERS"),
        "A JSON document": core("_files.containers.source:MAX_WHOLE_BYTES"),
        "Time to read": core("_files.containers.gdal:TIME_LIMIT_S"),
        "Characters": [
            *core("_files.containers.source:MAX_LINE_CHARACTERS"),
            csv.field_size_limit(),
            *core("_model.demand:MAX_ITEM_LENGTH"),
            longest_station_id - 10,  # a site list leaves room to number a repeated id
        ],
        "Expansion": core("_files.containers.source:_MAX_EXPANSION,_FREE_EXPANSION_BYTES"),
        "Files in": core("_files.containers.archives:_MAX_MEMBERS"),
        "An upload": coordinator("_service:MAX_UPLOAD_BYTES")
        + core("_files.containers.source:MAX_UNPACKED_UPLOAD_BYTES"),
        "An object whose": core("_files.demand.ranges:MAX_SLICED_SIZE"),
        "Variables": core("_planners.exact:MAX_VARIABLES"),
        "A request's target": shared("_http.connection:MAX_TARGET_BYTES"),
        "A request's head": agent("_door.listeners:MAX_HEAD_BYTES")
        + shared("_http.process:MAX_API_HEAD_BYTES _http.connection:MAX_FIELDS"),
        "Time for a new": shared("_http.connection:HEAD_S"),
        "Time for a head": shared("_http.connection:HEAD_S"),
        "Idle time": shared("_http.connection:IDLE_S"),
        "Silence": shared("_http.connection:BODY_SILENCE_S _http.guard:_BODY_SILENCE_S"),
        "Time for which a client may read": [unread_ms / 1000],
        "Time for which a client may go on": shared("_http.connection:LINGER_S"),
        "Connections,": [settings.max_connections, *shared("_http.process:_SHARE_OF_DESCRIPTORS")],
        "Connections from": [settings.max_connections_each],
        "TLS": shared("_http.listener:MAX_HANDSHAKES"),
        "Unfinished": shared("_http.listener:MAX_UNFINISHED_BYTES"),
        "Pipelined": shared("_http.connection:MAX_PIPELINED"),
        "The body": [
            *(rule("POST", path).max_body_bytes for path in ("/v1/plans", "/v1/jobs")),
            *agent("_peers.outbox:MAX_BATCH_BYTES"),
        ],
        "Users at once": agent("_door.listeners:MAX_USERS_AT_ONCE"),
        "At once at a coordinator: event": at_once(
            "GET /v1/events", "PUT /v1/policy", "GET /v1/demand", "PUT /v1/demand", "POST /v1/probabilities"
        ),
        "At once at a coordinator: agents": at_once("POST /v1/agents", "GET /v1/agents/documents/a", "GET /v1/status"),
        "Downloads": agent("_station.downloads:MAX_DOWNLOADS,MAX_POLLS"),
        "The body of an error": agent("_station.downloads:MAX_REUSED_BYTES"),
        "The size of a slice": core("_model.slices:LEAST_SLICE_BYTES,MOST_SLICE_BYTES"),
        "Variants": agent("_http.variants:MOST_VARIANTS"),
        "Items for which": agent("_station.recent_reasons:MOST_REASONS _metrics:MAX_HOST_LABELS"),
        "Fills": agent("_station.fill_slots:MAX_DOWNLOADS,MAX_FILLS"),
        "Rows": agent("_proxy.reach_table:MAX_ROWS _service:_MAX_TABLE_BYTES"),
        "Messages in": agent("_station.host:MAX_INBOX"),
        "Messages queued": agent("_peers.outbox:_MAX_QUEUED"),
        "Changes to": agent("_peers.summaries:MAX_CHANGES") + shared("_wire.hearsay:MAX_HEARD"),
        "Reports": agent("_control.reporter:_MAX_QUEUED"),
        "Items counted": agent("_control.counting:MAX_ITEMS,MAX_REQUEST_IDS"),
        "Unconfirmed": agent("_store.invalidation_log:MOST_KEPT,KEPT_FOR_S"),
        "Access log": agent("_proxy.access_log:_MOST_WAITING_BYTES"),
        "Items whose": core("_learning.estimate:MOST_ITEMS"),
        "Kept plans": coordinator("_plans.jobs:MAX_KEPT,MAX_RESULT_BYTES"),
        "Kept jobs": coordinator("_operations.jobs:MAX_JOBS") + shared("_redis:MAX_UNDO,MAX_HISTORY"),
        "Pins": coordinator("_operations.rules:MAX_RULES,MAX_BANNED_PREFIXES"),
        "Hosts": shared("_wire.hosts:MAX_HOSTS,MAX_RULES_EACH,MAX_ORIGINS"),
        "Items, prefixes": shared("_wire.jobs:MAX_TARGETS,MAX_PREFIXES,MAX_TAGS"),
        "Items that": coordinator("_learning.loop:MAX_ABSENT"),
        "Purged": coordinator("_operations.rules:_ALWAYS_REMEMBERED,MAX_PURGES"),
        "Corrected": coordinator("_scenario.sizes:MAX_CORRECTIONS"),
        "CDNI": coordinator("_operations.triggers:MAX_TRIGGERS,_MOST_KEPT_BYTES"),
    }


def test_the_limits_are_those_of_the_code():
    rows, true = rows_of(DOCS / "reference/limits.md", "What | Limit"), limits_in_the_code()
    for (label, cell, *_), (beginning, values) in zip(rows, true.items(), strict=True):
        stated = [
            int(digits.replace(",", "")) * UNITS[unit] for digits, unit in re.findall(r"([\d,]+) ?([\w%]*)", cell)
        ]
        assert label.startswith(beginning) and (label, stated) == (label, values)
