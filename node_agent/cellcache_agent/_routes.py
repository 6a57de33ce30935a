"""The agent's HTTP routes."""

from typing import Annotated, NamedTuple

from fastapi import FastAPI, Header, HTTPException, Response
from starlette.routing import Route

from cellcache_agent._host import Host
from cellcache_agent._serving.content_route import Serving
from cellcache_agent._serving.lookups import Lookups
from cellcache_agent._storage.caches import Caches
from cellcache_services._http.server import NEEDS_BEARER
from cellcache_services._wire.messages import Batch, Lookup, LookupAnswer, Notice
from cellcache_services._wire.views import InventoryView

_CONTENT = "/v1/stations/{id:path}/content/{item:path}"


class Content(NamedTuple):
    keeper: Caches
    reach: Lookups
    serving: Serving


def add_routes(app: FastAPI, host: Host, content: Content | None) -> None:
    def with_origin() -> Content:
        if content is None:
            raise HTTPException(404, "this agent has no --origin, so it holds and serves nothing")
        return content

    # Whatever has /content/ in its path is public, so this must come before every other route under /v1/.
    @app.get(_CONTENT, tags=["stations"], response_class=Response, responses={200: {"content": {"*/*": {}}}})
    async def get_content(id: str, item: str, x_reach: Annotated[str | None, Header()] = None) -> Response:
        """The item, with `X-Cache: HIT` or `MISS`; or a redirect to a station named in `X-Reach` that holds it."""
        return with_origin().serving

    if content:  # the same, without FastAPI's work on each request
        app.router.routes.insert(0, Route(_CONTENT, content.serving, methods=["GET", "HEAD"]))

    @app.post("/v1/messages", status_code=204, dependencies=NEEDS_BEARER, tags=["agents"])
    async def receive_messages(batch: Batch) -> None:
        """Messages from another agent's stations. Needs the cluster secret, like all of this group."""
        if host.overloaded:
            raise HTTPException(429, "the inbox is full", {"Retry-After": "1"})
        host.receive(batch)

    @app.post("/v1/lookups", dependencies=NEEDS_BEARER, tags=["agents"])
    async def look_up(lookup: Lookup) -> LookupAnswer:
        return await with_origin().reach.answer(lookup)

    @app.post("/v1/notices", status_code=204, dependencies=NEEDS_BEARER, tags=["agents"])
    async def receive_notice(notice: Notice) -> None:
        with_origin().reach.hear(notice)

    @app.get("/v1/stations", tags=["stations"])
    async def list_stations() -> dict[str, list[str]]:
        """The stations that this agent runs."""
        return {"stations": [name for name in host.stations if name in host.saved]}

    @app.get("/v1/stations/{id:path}/inventory", tags=["stations"])
    async def get_inventory(id: str) -> InventoryView:
        """What a station wants, as saved on disk; what it holds, checked now; and what it failed to fetch."""
        if id not in host.stations or id not in host.saved:
            raise HTTPException(404, f"this agent does not run a station {id!r}")
        stock = content.keeper.stocks.get(id) if content else None
        holdings = stock.holdings(check=True).model_dump() if stock else {}
        return InventoryView(
            station=id, capacity=host.stations[id].config.full_capacity, **dict(host.saved[id]), **holdings
        )
