"""The routes that change nothing."""

import asyncio
from collections.abc import AsyncIterator
from typing import Annotated

import numpy as np
from fastapi import APIRouter, Query
from fastapi.responses import StreamingResponse

from cellcache._files.documents import station_records
from cellcache_coordinator._monitor import Monitor
from cellcache_coordinator._store import Store
from cellcache_coordinator._tally import STATION_STATES, Tally
from cellcache_services._policy import Policy
from cellcache_services._redis import MAX_HISTORY
from cellcache_services._views import (
    History,
    PlacementView,
    StationPage,
    StationView,
    Status,
)

_EVENT_GAP_S = 0.1
_QUIET_EVENT_GAP_S = 1.0


def reading_routes(monitor: Monitor, store: Store) -> APIRouter:
    router = APIRouter(prefix="/v1", tags=["read"])

    @router.get("/status")
    async def get_status() -> Status:
        """The miss probability now, and whether the network has converged."""
        return monitor.status

    @router.get("/placement")
    async def get_placement() -> PlacementView:
        """What every live station wants."""
        tally = monitor.current()
        return PlacementView(placement=tally.placement(), **dict(tally.status(0)))

    @router.get("/stations", response_model_exclude_none=True)
    async def list_stations(
        offset: Annotated[int, Query(ge=0)] = 0, limit: Annotated[int, Query(ge=1, le=5000)] = 5000
    ) -> StationPage:
        """Each station's position and state, in the network's order."""
        tally = monitor.current()
        total = len(tally.scenario.network)
        return _page(tally, list(range(min(offset, total), min(offset + limit, total))))

    @router.get("/history")
    async def get_history(limit: Annotated[int, Query(ge=1, le=MAX_HISTORY)] = MAX_HISTORY) -> History:
        """The latest points of the miss-probability curve, oldest first."""
        return History(points=await monitor.history(limit))

    @router.get("/policy")
    async def get_policy() -> Policy:
        return await store.policy()

    @router.get("/events", response_class=StreamingResponse, responses={200: {"content": {"text/event-stream": {}}}})
    async def get_events() -> StreamingResponse:
        """Server-sent events: `status`, and `stations` with those that changed. On a new epoch, reload."""
        headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
        return StreamingResponse(_events(monitor), media_type="text/event-stream", headers=headers)

    return router


def _page(tally: Tally, stations: list[int]) -> StationPage:
    network, states = tally.scenario.network, tally.station_states()
    views = []
    for station, record in zip(stations, station_records(network, stations), strict=True):
        if report := tally.reports.get(station):
            record |= {"version": report.version, "wanted": report.wanted, "reason": report.reason}
        views.append(StationView(state=STATION_STATES[states[station]], **record))
    return StationPage(stations=views, total=len(network))


async def _events(monitor: Monitor) -> AsyncIterator[str]:
    # Each listener is sent the difference from what it last saw, so a slow one needs no queue.
    seen_network, seen = None, np.zeros(0, np.int64)
    yield "retry: 1000\n\n"
    while not monitor.closing:
        status, tally = monitor.status, monitor.tally
        text = f"event: status\ndata: {status.model_dump_json()}\n\n"
        if tally:
            marks = tally.versions * 4 + tally.station_states()
            if seen_network is tally.scenario.network and (changed := np.flatnonzero(marks != seen).tolist()):
                text += f"event: stations\ndata: {_page(tally, changed).model_dump_json(exclude_none=True)}\n\n"
            seen_network, seen = tally.scenario.network, marks
        yield text
        await asyncio.sleep(_EVENT_GAP_S)
        await _news(monitor, status)


async def _news(monitor: Monitor, since: Status) -> None:
    await monitor.wait_until(
        lambda: monitor.status.model_copy(update={"time": since.time}) != since, _QUIET_EVENT_GAP_S
    )
