"""The routes that change nothing."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator
from itertools import chain
from typing import Annotated

import numpy as np
from fastapi import APIRouter, HTTPException, Query, Response
from fastapi.responses import StreamingResponse

from cellcache._files.documents import station_records
from cellcache._randomised.probabilities import of_draws
from cellcache_coordinator._monitor.monitor import Monitor
from cellcache_coordinator._monitor.network_state import STATION_STATES, NetworkState
from cellcache_coordinator._scenario.directory import Directory
from cellcache_coordinator._scenario.store import Store
from cellcache_services._redis import MAX_EVENTS, MAX_HISTORY
from cellcache_services._wire.policy import Policy
from cellcache_services._wire.views import (
    Events,
    History,
    ItemPage,
    ItemView,
    PlacementView,
    StationDetail,
    StationPage,
    StationView,
    Status,
)

_EVENT_GAP_S = 0.1
_QUIET_EVENT_GAP_S = 1.0


def reading_routes(monitor: Monitor, store: Store, directory: Directory) -> APIRouter:
    router = APIRouter(prefix="/v1", tags=["read"])

    @router.get("/status")
    async def get_status(response: Response) -> Status:
        """The miss probability now, and whether the network has converged. The ETag is the epoch."""
        status = await monitor.fresh_status()
        response.headers["ETag"] = f'"{status.epoch}"'
        return status

    async def stored(part: str) -> Response:
        if text := await store.part(part):
            return Response(text, media_type="application/json")
        raise HTTPException(409, f"there is no {part} yet: PUT /v1/{part} first")

    @router.get("/network")
    async def get_network() -> Response:
        """The stations, as a file that `PUT /v1/network` and the command line read."""
        return await stored("network")

    @router.get("/demand")
    async def get_demand() -> Response:
        """The demand as it was set or last learnt, as a file that `PUT /v1/demand` and the command line read."""
        return await stored("demand")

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

    @router.get("/stations/{id:path}", response_model_exclude_none=True)
    async def get_station(id: str) -> StationDetail:
        tally = monitor.current()
        network = tally.scenario.network
        if id not in network._index:
            raise HTTPException(404, f"there is no station {id!r}")
        (view,), agent = _page(tally, [network._index[id]]).stations, (await directory.addresses([id])).get(id)
        return StationDetail(**dict(view), neighbours=network.neighbours(id), agent=agent)

    @router.get("/items")
    async def list_items(
        offset: Annotated[int, Query(ge=0)] = 0, limit: Annotated[int, Query(ge=1, le=5000)] = 100
    ) -> ItemPage:
        """The catalog, the most popular first, with how widely each item should be placed, and is."""
        return _items(monitor.current(), offset, limit)

    @router.get("/history")
    async def get_history(
        limit: Annotated[int, Query(ge=1, le=MAX_HISTORY)] = MAX_HISTORY, before: float | None = None
    ) -> History:
        """The latest points of the miss-probability curve, oldest first. `before` is a time, for paging."""
        return History(points=await monitor.journal.history(limit, before))

    @router.get("/log")
    async def get_log(limit: Annotated[int, Query(ge=1, le=MAX_EVENTS)] = 50) -> Events:
        """Changes, failures and convergences, the newest first."""
        return Events(events=await monitor.journal.events(limit))

    @router.get("/policy")
    async def get_policy(response: Response) -> Policy:
        policy, epoch = await store.policy()
        response.headers["ETag"] = f'"{epoch}"'
        return policy

    @router.get("/events", response_class=StreamingResponse, responses={200: {"content": {"text/event-stream": {}}}})
    async def get_events() -> StreamingResponse:
        """Server-sent events: `status`, and `stations` with those that changed. On a new epoch, reload."""
        headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
        return StreamingResponse(_events(monitor), media_type="text/event-stream", headers=headers)

    return router


def _page(tally: NetworkState, stations: list[int]) -> StationPage:
    network, states = tally.scenario.network, tally.station_states()
    views = []
    for station, record in zip(stations, station_records(network, stations), strict=True):
        record |= {"capacity": int(network.capacity[station]), "capacity_in_bytes": network.capacity_in_bytes}
        if report := tally.reports.get(station):
            record |= {"version": report.version, "wanted": report.wanted, "reason": report.reason}
            record |= report.holdings.model_dump(include={"held", "failed"}) if report.holdings else {}
        views.append(StationView(state=STATION_STATES[states[station]], **record))
    return StationPage(stations=views, total=len(network))


def _items(tally: NetworkState, offset: int, limit: int) -> ItemPage:
    scenario, placement = tally.scenario, tally.placement()
    demand, live = scenario.demand, max(1, len(placement))
    total = len(demand) * ("demand" in scenario.parts)
    chances = of_draws(scenario.draws or scenario.analysis.independent).probabilities
    holdings = [report.holdings for report in tally.reports.values() if report.holdings and report.station in placement]
    wanted, held = Counter(chain(*placement.values())), Counter(item for each in holdings for item in each.held)
    ranks = range(min(offset, total), min(offset + limit, total))
    views = [
        ItemView(
            item=item,
            popularity=demand.popularity[rank],
            probability=chances.get(item, 0),
            wanted_by=wanted[item] / live,
            held_by=held[item] / live if holdings else None,
            reach=tally.reach.by_rank.get(rank, 0),
        )
        for rank, item in zip(ranks, demand.names(ranks), strict=True)
    ]
    return ItemPage(items=views, total=total)


async def _events(monitor: Monitor) -> AsyncIterator[str]:
    # Each listener is sent the difference from what it last saw, so a slow one needs no queue.
    seen_tally, seen = None, np.zeros(0, np.int64)
    yield "retry: 1000\n\n"
    while not monitor.closing:
        status, tally = monitor.status, monitor.tally
        text = f"event: status\ndata: {status.model_dump_json()}\n\n"
        if tally:
            marks = tally.report_counts * 4 + tally.station_states()
            if seen_tally is tally and (changed := np.flatnonzero(marks != seen).tolist()):
                text += f"event: stations\ndata: {_page(tally, changed).model_dump_json(exclude_none=True)}\n\n"
            seen_tally, seen = tally, marks
        yield text
        await asyncio.sleep(_EVENT_GAP_S)
        await _news(monitor, status)


async def _news(monitor: Monitor, since: Status) -> None:
    await monitor.wait_until(
        lambda: monitor.status.model_copy(update={"time": since.time}) != since, _QUIET_EVENT_GAP_S
    )
