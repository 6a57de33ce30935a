"""The agent's HTTP routes."""

import asyncio
import sqlite3
from typing import Annotated, NamedTuple

from fastapi import FastAPI, Header, HTTPException, Query, Request, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from cellcache_agent._peers.outbox import MESSAGES_PATH
from cellcache_agent._proxy.reach_table import ReachTable
from cellcache_agent._station.caches import Caches
from cellcache_agent._station.contents import Contents
from cellcache_agent._station.host import Host
from cellcache_agent._station.invalidations import Invalidations
from cellcache_agent._station.lookups import Lookups
from cellcache_agent._station.request_reports import RequestReports
from cellcache_agent._upstream.origins import NO_ORIGIN, Origins
from cellcache_services._http.problems import refusal_for
from cellcache_services._http.server import NEEDS_BEARER, Health
from cellcache_services._wire.hearsay import RequestBatch, RequestBatchReply
from cellcache_services._wire.listing import ListPage, listed
from cellcache_services._wire.messages import Batch, Invalidation, Lookup, LookupAnswer, Notice
from cellcache_services._wire.reports import Holdings
from cellcache_services._wire.views import InventoryView, ReachRows

_CONTENT = "/v1/stations/{id:path}/content/{item:path}"
_FILES_AT_A_TIME = 200


class ContentParts(NamedTuple):
    """The parts that the routes use, which are idle while the agent has no origin."""

    origins: Origins
    caches: Caches
    lookups: Lookups
    reports: RequestReports
    invalidations: Invalidations
    table: ReachTable
    content_route: ASGIApp
    relay_route: ASGIApp


def messages_route(host: Host) -> ASGIApp:
    """Return the route for other agents' messages, past FastAPI: one move brings a message from each neighbour."""

    async def receive_messages(scope: Scope, receive: Receive, send: Send) -> None:
        try:
            if host.overloaded:
                raise HTTPException(429, "the inbox is full", {"Retry-After": "1"})
            host.receive(Batch.model_validate_json(await Request(scope, receive).body()))
        except Exception as error:
            if (refusal := refusal_for(error)) is None:
                raise
            return await refusal(scope, receive, send)
        await send({"type": "http.response.start", "status": 204})
        return await send({"type": "http.response.body"})

    return receive_messages


def add_process_probe(app: FastAPI, health: Health) -> None:
    @app.get("/readyz/process", tags=["health"], status_code=204)
    async def get_process_readiness() -> None:
        """Check readiness as `/readyz` does, but pass while the agent's stations are drained or removed."""
        if failure := health.stalled() or health.not_ready():
            raise HTTPException(503, failure)


def add_routes(app: FastAPI, host: Host, content: ContentParts) -> None:
    def with_origin() -> ContentParts:
        if not content.origins.table.has_origins:
            raise HTTPException(404, NO_ORIGIN)
        return content

    # Any path with /content/ in it is public, so this must come before every other route under /v1/.
    @app.get(_CONTENT, tags=["stations"], response_class=Response, responses={200: {"content": {"*/*": {}}}})
    async def get_content(id: str, item: str, x_reach: Annotated[str | None, Header()] = None) -> Response:
        """Serve an item with `X-Cache: HIT` or `MISS`, or redirect to a station named in `X-Reach` that holds it."""
        raise AssertionError("this only documents the route below")

    # This comes first, and is served without FastAPI's work on each request.
    app.router.routes.insert(0, Route(_CONTENT, content.content_route, methods=["GET", "HEAD", "OPTIONS"]))

    @app.post(MESSAGES_PATH, status_code=204, dependencies=NEEDS_BEARER, tags=["agents"])
    async def receive_messages(batch: Batch) -> None:
        """Receive messages from another agent's stations. Every `agents` route needs the cluster secret."""
        raise AssertionError("this only documents `messages_route`")

    @app.post("/v1/lookups", dependencies=NEEDS_BEARER, tags=["agents"])
    async def look_up(lookup: Lookup) -> LookupAnswer:
        """Tell another agent which of these stations hold an item."""
        return await with_origin().lookups.answer(lookup)

    @app.post("/v1/notices", status_code=204, dependencies=NEEDS_BEARER, tags=["agents"])
    async def receive_notice(notice: Notice) -> None:
        """Hear of a user's request at a neighbour, so that these stations can apply an online policy to it."""
        with_origin().reports.receive_notice(notice)

    @app.post("/v1/hearsay", dependencies=NEEDS_BEARER, tags=["agents"])
    async def receive_hearsay(batch: RequestBatch) -> RequestBatchReply:
        """Hear what a neighbour's stations hold, and of its users' requests, for `adaptive` to learn from."""
        return with_origin().reports.receive_batch(batch)

    @app.post("/v1/invalidations", status_code=204, dependencies=NEEDS_BEARER, tags=["agents"])
    async def receive_invalidation(invalidation: Invalidation) -> None:
        """Drop the copies of an item that a user has changed through a neighbour's door."""
        if not await with_origin().invalidations.receive(invalidation):
            raise HTTPException(409, "this agent does not run all of these stations now")

    async def update_reach(table: ReachRows, replace: bool) -> dict[str, int]:
        try:
            return {"rows": await content.table.update(table.rows, replace)}
        except sqlite3.Error as error:
            raise HTTPException(503, f"the disk failed, so the table is unchanged: {error}") from None

    @app.get("/v1/reach", dependencies=NEEDS_BEARER, tags=["reach"])
    async def get_reach() -> ReachRows:
        """List the stations that each client address reaches.

        Every `reach` route needs the reach token or the cluster secret.
        """
        return ReachRows.model_construct(rows=dict(content.table.listed()))

    @app.put("/v1/reach", dependencies=NEEDS_BEARER, tags=["reach"])
    async def put_reach(table: ReachRows) -> dict[str, int]:
        """Replace all earlier updates to the reach table.

        The rows of the `--reach-table` file stay, and apply to the addresses that no update covers.
        """
        return await update_reach(table, replace=True)

    @app.patch("/v1/reach", dependencies=NEEDS_BEARER, tags=["reach"])
    async def patch_reach(table: ReachRows) -> dict[str, int]:
        """Add, change or remove rows of the reach table."""
        return await update_reach(table, replace=False)

    @app.get("/v1/stations", tags=["stations"])
    async def list_stations() -> dict[str, list[str]]:
        """List the stations that this agent runs."""
        return {"stations": [name for name in host.stations if name in host.saved]}

    @app.get("/v1/stations/{id:path}/inventory", tags=["stations"])
    async def get_inventory(id: str, page: Annotated[ListPage, Query()]) -> InventoryView:
        """List the items that a station wants, holds and has failed to fetch.

        The wanted items are those saved on disk. The files of the held items are checked during the request.
        """
        if id not in host.stations or id not in host.saved:
            raise HTTPException(404, f"this agent does not run a station {id!r}")
        state, config = host.saved[id], host.stations[id].config
        cache = content.caches.by_station.get(id)
        holdings = await _checked_holdings(cache.contents, page) if cache else Holdings()
        catalog = cache.contents.tracked.catalog if cache else state.catalog
        wanted = catalog.renumbered(state.offer.wanted, state.catalog) | holdings.admitted
        return InventoryView(
            station=id,
            epoch=state.epoch,
            incarnation=state.incarnation,
            version=state.version + holdings.admissions,
            capacity=config.site.full_capacity,
            reason=state.reason,
            **await asyncio.to_thread(listed, catalog, wanted, holdings, config.terms.pinned, page),
        )


async def _checked_holdings(contents: Contents, page: ListPage) -> Holdings:
    """Check the files that the page would list, and return a copy of the holdings."""
    held = contents.tracked.holdings.held.copy()
    items = await asyncio.to_thread(contents.tracked.catalog.listed, held, (), page.item_offset, page.item_limit)
    for number, item in enumerate(items, 1):
        contents.store.lookup(item)
        if number % _FILES_AT_A_TIME == 0:
            await asyncio.sleep(0)
    return contents.tracked.holdings.copy()
