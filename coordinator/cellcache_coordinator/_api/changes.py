"""The routes that replace the network, the demand, the policy and the key rules."""

import asyncio
from collections.abc import Sequence
from typing import Annotated, Any

from fastapi import APIRouter, Header, Query, Request

from cellcache import read_demand, read_network
from cellcache._files.demands import own_demand, read_demand_document
from cellcache_coordinator._api.uploads import FileQuery, NetworkQuery
from cellcache_coordinator._monitor.monitor import Monitor
from cellcache_coordinator._scenario.parts import Texts, keys_in
from cellcache_coordinator._scenario.scenario import Rollout
from cellcache_coordinator._scenario.store import Store
from cellcache_services._http.server import NEEDS_BEARER
from cellcache_services._wire.policy import Policy
from cellcache_services._wire.views import Accepted, KeysRequest

_NETWORK = {"stations": [{"id": "a", "x": 0, "y": 0, "radius": 400, "capacity": 3}]}
_DEMAND = {"zipf": 0.8, "items": 10_000}


def _upload(json_example: object, csv_example: str) -> dict[str, Any]:
    content = {
        "application/json": {"schema": {"type": "object"}, "example": json_example},
        "text/csv": {"schema": {"type": "string"}, "example": csv_example},
    }
    return {"requestBody": {"required": True, "content": content}}


IfMatch = Annotated[str | None, Header(description="An epoch in quotes, as in an ETag. If it is not current: 412")]


def changing_routes(monitor: Monitor, store: Store) -> APIRouter:
    router = APIRouter(prefix="/v1", dependencies=NEEDS_BEARER, tags=["change"])

    async def accepted(epoch: int, warnings: Sequence[str] = ()) -> Accepted:
        await monitor.update()  # the next status must not be the old epoch's "converged"
        return Accepted(epoch=epoch, warnings=tuple(warnings))

    @router.put("/network", openapi_extra=_upload(_NETWORK, "id,x,y,radius,capacity\na,0,0,400,3"))
    async def put_network(
        request: Request, query: Annotated[NetworkQuery, Query()], if_match: IfMatch = None
    ) -> Accepted:
        """Replace the stations with a site list or measured regions, in any form that the command line reads."""
        warnings: list[str] = []
        network = await asyncio.to_thread(read_network, await request.body(), **query.reading(warnings))
        text = await store.builder.text_of(network)
        why = f"a new network of {len(network):,} stations"
        return await accepted(await store.replace(why, {"network": text, "rollout": ""}, if_match), warnings)

    @router.put("/demand", openapi_extra=_upload(_DEMAND, "item,weight\nnews,70\nmatch,30"))
    async def put_demand(request: Request, query: Annotated[FileQuery, Query()], if_match: IfMatch = None) -> Accepted:
        """Replace the demand with a popularity list, a trace or an access log."""
        warnings: list[str] = []
        body, as_exported = await request.body(), query == FileQuery()
        keys = keys_in({"keys": await store.part("keys")})
        read = await asyncio.to_thread(
            lambda: (as_exported and own_demand(body)) or read_demand(body, **query.reading(warnings))
        )
        if len(demand := await asyncio.to_thread(keys.merged, read)) < len(read):
            warnings.append(f"{len(read) - len(demand):,} items were merged into others that have the same key")
        text = await store.builder.text_of(demand)
        return await accepted(
            await store.replace(f"a new demand of {len(demand):,} items", {"demand": text}, if_match), warnings
        )

    @router.put("/policy")
    async def put_policy(policy: Policy, restart: bool = False, if_match: IfMatch = None) -> Accepted:
        """Replace the policy. Stations carry on from what they have, or with `restart` from most-popular."""

        def change(stored: Texts, epoch: int) -> Texts:
            return {"policy": policy.model_dump_json()} | (
                {"rollout": Rollout(epoch=epoch).model_dump_json()} if restart else {}
            )

        why = f"the policy is {policy.algorithm}" + ", from most-popular" * restart
        return await accepted(await store.replace(why, change, if_match))

    @router.put("/keys")
    async def put_keys(keys: KeysRequest, if_match: IfMatch = None) -> Accepted:
        """Replace the key rules. Items of the demand that now have one key are merged, for good."""
        parts, (_, epoch) = {"keys": keys.model_dump_json()}, await store.policy()
        rules = keys_in(parts)
        if text := await store.part("demand"):
            stored = store.builder.recent.of("demand", text)
            demand = await asyncio.to_thread(stored.parsed, read_demand_document)
            if (merged := await asyncio.to_thread(rules.merged, demand)) is not demand:
                parts["demand"], if_match = await store.builder.text_of(merged), if_match or f'"{epoch}"'
        return await accepted(await store.replace("new key rules", parts, if_match))

    return router
