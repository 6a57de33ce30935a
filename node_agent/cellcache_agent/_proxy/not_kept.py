"""Says why a download may leave no copy behind. No I/O."""

from __future__ import annotations

from cellcache_agent._http import http_rules
from cellcache_agent._proxy.exchange import Exchange
from cellcache_agent._station.downloads import Download
from cellcache_agent._types import Reason

_DISK_FULL = Reason("users asked for it, but the disk is full")
_NOT_CHOSEN = Reason("users asked for it, but not enough for the policy to keep it here")


def reason_of(exchange: Exchange, download: Download) -> Reason:
    if text := _why_no_station_keeps(exchange, download):
        return Reason(text, is_general=True)
    if cache := exchange.cache:
        if cache.policy.disk_is_full:
            return _DISK_FULL
        if cache.config.terms.capacity_in_bytes and download.item_size > cache.config.site.full_capacity:
            return Reason(f"it has {download.item_size:,} bytes, more than the whole cache")
        if not cache.config.policy.follows_requests():
            return Reason("users asked for it, but it is not in the station's plan")
    return _NOT_CHOSEN


def _why_no_station_keeps(exchange: Exchange, download: Download) -> str | None:
    request, cache, status = exchange.request, exchange.cache, download.response.status
    if download.why_not_shared:
        return download.why_not_shared
    if exchange.has_own_signature:
        return "its URL has a signature, so every request goes to the origin"
    if download.personal:
        if http_rules.has_credentials(request.headers):
            return "the request had credentials, and the origin does not mark the response public"
        if "cookie" in request.headers:
            return "the request had a cookie, and the origin does not mark the response public"
        return "the response sets a cookie, and has no lifetime"
    if download.is_ruled_error:
        return f"the origin answered {status}, which is reused only for its error_ttl"
    if download.why_not_kept:
        return download.why_not_kept
    if cache and not cache.config.policy.follows_requests() and (why := download.why_not_planned(cache.keeps_variants)):
        return f"{why}, which a plan cannot hold"
    if not (request.is_new or download.response.slice) and (request.method == "HEAD" or status == 206):
        return "the last request was only for its headers or a later part of it, which does not count as demand"
    return None
