"""Responses that list items. A list may have a million items, so long ones are built in a thread."""

from __future__ import annotations

import asyncio
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from fastapi import Response

from cellcache import Sites
from cellcache._files.documents import station_records
from cellcache._model.slices import object_of
from cellcache_coordinator._monitor.ledger import Account
from cellcache_coordinator._monitor.network_state import STATION_STATES, NetworkState
from cellcache_coordinator._scenario.scenario import Scenario
from cellcache_services._wire.listing import ListPage, StationListPage, listed
from cellcache_services._wire.operations import Savings
from cellcache_services._wire.views import ItemPage, ItemView, StationView

_LONG_FROM_ITEMS = 5_000


async def station_views(
    state: NetworkState, stations: list[int], page: ListPage, savings: Mapping[str, Savings]
) -> list[StationView]:
    network, states, views = state.scenario.network, state.station_states(), []
    for station, record in zip(stations, station_records(network, stations), strict=True):
        record |= {"capacity": int(network.capacity[station]), "capacity_in_bytes": network.capacity_in_bytes}
        if account := state.account(station):
            record |= await _lists(state, account, page)
        record["savings"] = savings.get(record["id"])
        views.append(StationView(state=STATION_STATES[states[station]], parts=state.parts(station), **record))
    return views


async def _lists(state: NetworkState, account: Account, page: ListPage) -> dict[str, Any]:
    catalogs, numbering, standing, wanted = state.catalogs, account.catalog, account.standing, account.all_wanted
    holdings = account.holdings and account.holdings.copy()

    def fields() -> dict[str, Any]:
        if holdings:
            holdings.held = catalogs.in_current(numbering, holdings.held)
        found = listed(
            catalogs.current, catalogs.in_current(numbering, wanted), holdings, state.scenario.shared.terms.pinned, page
        )
        return found | {
            "version": standing.version + (holdings.admissions if holdings else 0),
            "reason": standing.reason,
        }

    long = len(wanted) + (len(holdings.held) if holdings else 0) >= _LONG_FROM_ITEMS
    return await asyncio.to_thread(fields) if long else fields()


def _with_outlines(views: list[StationView], stations: list[int], sites: Sites | None) -> list[StationView]:
    if sites is None or sites.shapes is None:
        return views
    from cellcache._coverage.outlines import drawn_rings

    rings = [drawn_rings(sites, station) if sites.shapes[station] else [] for station in stations]
    outlines = [[list(map(tuple, ring.round(7).tolist())) for ring in each] or None for each in rings]
    return [view.model_copy(update={"outline": outline}) for view, outline in zip(views, outlines, strict=True)]


async def station_page(
    state: NetworkState, stations: list[int], page: ListPage, savings: Mapping[str, Savings], outlines: bool = False
) -> str:
    """Return a `StationPage` as JSON."""
    views = await station_views(state, stations, page, savings)
    if outlines:
        views = await asyncio.to_thread(_with_outlines, views, stations, state.scenario.network.sites)
    listing = await asyncio.to_thread(lambda: ",".join([view.model_dump_json(exclude_none=True) for view in views]))
    return f'{{"stations":[{listing}],"total":{len(state.scenario.network)}}}'


async def placement_response(
    placement: Mapping[str, Sequence[str]], epoch: int, hit: float, page: StationListPage
) -> Response:
    """Return a `PlacementView` as a response, encoding one station at a time."""

    def text() -> str:
        names = list(placement)[page.offset :][: page.limit]
        rows = ",".join([f"{json.dumps(name)}:{json.dumps(page.of(placement[name]))}" for name in names])
        facts = json.dumps({"format": 1, "epoch": epoch, "hit_probability": hit, "miss_probability": 1 - hit})
        return f'{facts[:-1]}, "placement": {{{rows}}}}}'

    return Response(await asyncio.to_thread(text), media_type="application/json")


async def item_page(state: NetworkState, offset: int, limit: int, each_slice: bool) -> ItemPage:
    scenario, live = state.scenario, max(1, int(np.count_nonzero(state.station_states())))
    demand, chances = scenario.demand, await asyncio.to_thread(lambda: scenario.chances)
    sliced, rows = await asyncio.to_thread(_rows, scenario, each_slice)
    ranks, views = rows[offset : offset + limit], []
    for rank, item in zip(ranks, demand.names(ranks), strict=True):
        key = object_of(item)
        slices = sliced.get(key, []) if key != item else []
        if rank < len(state.wanted.reach):
            columns, own = (state.wanted.copies, state.held.copies, state.wanted.reach, chances), slices or [rank]
            weights = demand.popularity[own] if slices and demand.popularity[rank] else None
            wanted, held, reach, chance = (float(np.average(each[own], weights=weights)) for each in columns)
        else:  # pinned, and not in the demand
            found, chance = state.holders(item), chances[rank]
            wanted, held, reach = len(found.wanted_by), len(found.held_by), state.reach_of(found.wanted_by)
        shares = {"wanted_by": wanted / live, "held_by": held / live if state.has_origin else None, "reach": reach}
        facts = {"popularity": demand.popularity[rank], "probability": chance, "slices": len(slices)}
        views.append(ItemView(item=key if slices else item, **facts, **shares))
    return ItemPage(items=views, total=len(rows))


def _rows(scenario: Scenario, each_slice: bool) -> tuple[dict[str, list[int]], Sequence[int]]:
    """Return the slices that share a row, by object, and the rank of each row. Such a row has its best slice's."""
    total = len(scenario.demand) * ("demand" in scenario.parts)
    if each_slice or not (sliced := scenario.inputs.slices):
        return {}, range(total)
    return sliced, np.delete(np.arange(total), [rank for ranks in sliced.values() for rank in ranks[1:]]).tolist()
