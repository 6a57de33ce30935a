"""The routes that change nothing."""

import asyncio
from collections.abc import AsyncIterator
from typing import Annotated, Literal

import httpx
import numpy as np
from fastapi import APIRouter, HTTPException, Query, Response
from fastapi.responses import StreamingResponse
from pydantic import Field

from cellcache._files.writers import csv_bytes
from cellcache_coordinator._api.listings import item_page, placement_response, station_page, station_views
from cellcache_coordinator._monitor.monitor import Monitor
from cellcache_coordinator._monitor.network_state import NetworkState
from cellcache_coordinator._operations.comparison import Comparer
from cellcache_coordinator._operations.url_names import UrlNames
from cellcache_coordinator._operations.whereabouts import Whereabouts
from cellcache_coordinator._operations.why import ItemExplainer
from cellcache_coordinator._scenario.directory import Directory
from cellcache_coordinator._scenario.store import Store
from cellcache_services._redis import MAX_EVENTS, MAX_HISTORY
from cellcache_services._wire.curve import CURVE_COLUMNS, curve_rows
from cellcache_services._wire.listing import ListPage, StationListPage
from cellcache_services._wire.messages import Item
from cellcache_services._wire.operations import Comparison, Why
from cellcache_services._wire.policy import Policy
from cellcache_services._wire.views import (
    Events,
    History,
    Holders,
    ItemPage,
    Keys,
    PlacementView,
    StationDetail,
    StationPage,
    Status,
)

_EVENT_GAP_S = 0.1
_QUIET_EVENT_GAP_S = 1.0


class _StationsQuery(ListPage):
    """The query that selects a page of stations, and how much to show of each."""

    offset: int = Field(0, ge=0)
    limit: int = Field(5000, ge=1, le=5000)
    outlines: bool = Field(False, description="Add the outline of each station that is not a disc")


def reading_routes(monitor: Monitor, store: Store, directory: Directory, agents: httpx.AsyncClient) -> APIRouter:
    router, comparer = APIRouter(prefix="/v1", tags=["read"]), Comparer(monitor)

    @router.get("/status")
    async def get_status(response: Response) -> Status:
        """Return the network's status, with its miss probability and convergence state. The ETag is the epoch."""
        status = await monitor.fresh_status()
        response.headers["ETag"] = f'"{status.epoch}"'
        return status

    @router.get("/comparison")
    async def get_comparison(
        wait_s: Annotated[float, Query(ge=0, le=100, description="Seconds to wait for the replays to finish")] = 0,
    ) -> Comparison:
        """Compare the network's hits and origin bytes with replays of LRU at each station and of hashed SIEVE."""
        return await comparer.compare(wait_s)

    async def stored(part: str) -> Response:
        if text := await store.part(part):
            return Response(text, media_type="application/json")
        raise HTTPException(409, f"there is no {part} yet: PUT /v1/{part} first")

    @router.get("/network")
    async def get_network() -> Response:
        """Return the stations, as a file that `PUT /v1/network` and the command line can read."""
        return await stored("network")

    @router.get("/demand")
    async def get_demand() -> Response:
        """Return the demand as set or last learnt, as a file that `PUT /v1/demand` and the command line can read."""
        return await stored("demand")

    @router.get("/keys")
    async def get_keys() -> Keys:
        """Return the key rules, which decide when two requests are for the same item."""
        return Keys.model_validate_json(await store.part("keys") or "{}")

    @router.get("/placement", response_model=PlacementView)
    async def get_placement(page: Annotated[StationListPage, Query()]) -> Response:
        """Return the items that each live station wants. The probabilities are for the whole network, not the page."""
        state = monitor.current()
        return await placement_response(state.placement(), state.scenario.epoch, state.wanted.hit_probability(), page)

    @router.get("/stations", response_model=StationPage)
    async def list_stations(page: Annotated[_StationsQuery, Query()]) -> Response:
        """List each station's position and state, in the network's order."""
        state = monitor.current()
        stations = list(range(len(state.scenario.network))[page.offset : page.offset + page.limit])
        savings = await monitor.savings(state.scenario.network.ids[page.offset : page.offset + page.limit])
        return Response(
            await station_page(state, stations, page, savings, page.outlines), media_type="application/json"
        )

    @router.get("/stations/{id:path}", response_model_exclude_none=True)
    async def get_station(id: str, page: Annotated[ListPage, Query()]) -> StationDetail:
        """Return one station, with its items, its neighbours and its agent's addresses."""
        state = monitor.current()
        network = state.scenario.network
        if id not in network:
            raise HTTPException(404, f"there is no station {id!r}")
        (view,) = await station_views(state, [network.numbers[id]], page, await monitor.savings([id]))
        agent, public_url = await directory.urls_of(id)
        return StationDetail(**dict(view), neighbours=network.neighbours(id), agent=agent, public_url=public_url)

    @router.get("/items")
    async def list_items(
        offset: Annotated[int, Query(ge=0)] = 0,
        limit: Annotated[int, Query(ge=1, le=5000)] = 100,
        each_slice: Annotated[bool, Query(description="Give each slice a row, not each object")] = False,
    ) -> ItemPage:
        """List the items, most popular first, with how widely each should be placed and how widely it is."""
        return await item_page(monitor.current(), offset, limit, each_slice)

    @router.get("/holders")
    async def get_holders(item: Annotated[Item, Query()]) -> Holders:
        """List the live stations that want or hold one item, whole or in part."""
        known_as = await asyncio.to_thread(UrlNames(monitor.current()).id_for, item)
        return Whereabouts(monitor.current(), known_as).holders()

    @router.get("/why")
    async def get_why(
        item: Annotated[Item, Query()],
        offset: Annotated[int, Query(ge=0)] = 0,
        limit: Annotated[int, Query(ge=1, le=5000)] = 200,
    ) -> Why:
        """Return an item's size and age, and explain why each station does or does not hold it."""
        known_as = await asyncio.to_thread(UrlNames(monitor.current()).id_for, item)
        state = monitor.current()
        await asyncio.to_thread(lambda: state.scenario.inputs.slices)  # slow the first time
        return await ItemExplainer(state, known_as).explain(directory, agents, offset, limit)

    @router.get("/history", response_model=History, responses={200: {"content": {"text/csv": {}}}})
    async def get_history(
        limit: Annotated[int, Query(ge=1, le=MAX_HISTORY)] = MAX_HISTORY,
        before: Annotated[
            float | None,
            Query(description="Keep only the points before this time, in seconds since 1970. Use it for paging"),
        ] = None,
        epoch: Annotated[int | None, Query(description="Keep only the points of this epoch")] = None,
        format: Literal["json", "csv"] = "json",
    ) -> History | Response:
        """List the latest points of the miss probability curve, oldest first, as JSON or CSV."""
        points = await monitor.journal.history(limit, before, epoch)
        if format == "json":
            return History(points=points)
        return Response(await asyncio.to_thread(csv_bytes, CURVE_COLUMNS, curve_rows(points)), media_type="text/csv")

    @router.get("/log")
    async def get_log(limit: Annotated[int, Query(ge=1, le=MAX_EVENTS)] = 50) -> Events:
        """List recent changes, failures and convergences, newest first."""
        return Events(events=await monitor.journal.events(limit))

    @router.get("/policy")
    async def get_policy(response: Response) -> Policy:
        """Return the policy. The ETag is the epoch."""
        policy, epoch = await store.policy()
        response.headers["ETag"] = f'"{epoch}"'
        return policy

    @router.get("/events", response_class=StreamingResponse, responses={200: {"content": {"text/event-stream": {}}}})
    async def get_events(page: Annotated[ListPage, Query()]) -> StreamingResponse:
        """Stream server-sent events: `status`, and `stations` for those that changed. Reload on a new epoch."""
        headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
        return StreamingResponse(_events(monitor, page), media_type="text/event-stream", headers=headers)

    return router


async def _events(monitor: Monitor, page: ListPage) -> AsyncIterator[str]:
    # Each listener is sent the difference from what it last saw, so a slow one needs no queue.
    seen_state: NetworkState | None = None
    seen_changes, seen = 0, np.zeros(0, np.int64)
    yield "retry: 1000\n\n"
    while not monitor.closing:
        status, state = monitor.status, monitor.state
        yield f"event: status\ndata: {status.model_dump_json()}\n\n"
        if state and (state, state.changes) != (seen_state, seen_changes):
            marks = state.station_changes * 4 + state.station_states()
            changed = np.flatnonzero(marks != seen).tolist() if seen_state is state else []
            seen_state, seen_changes, seen = state, state.changes, marks
            if changed:
                yield f"event: stations\ndata: {await station_page(state, changed, page, {})}\n\n"
        await asyncio.sleep(_EVENT_GAP_S)
        await _news(monitor, status)


async def _news(monitor: Monitor, since: Status) -> None:
    by_the_clock = since.model_dump(include={"time", "heartbeats", "heartbeat_bytes"})
    await monitor.wait_until(lambda: monitor.status.model_copy(update=by_the_clock) != since, _QUIET_EVENT_GAP_S)
