"""The routes that need a credential: the operator's changes, and the agents' registration."""

import asyncio
from collections.abc import Sequence
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request

from cellcache import read_demand, read_network
from cellcache._files.documents import demand_document, network_document
from cellcache_coordinator._directory import Directory
from cellcache_coordinator._monitor import Monitor
from cellcache_coordinator._scenario import Rollout
from cellcache_coordinator._store import Store
from cellcache_coordinator._uploads import FileQuery, NetworkQuery
from cellcache_services._enrolment import Assignment, Registration
from cellcache_services._policy import Policy
from cellcache_services._server import NEEDS_BEARER
from cellcache_services._views import Accepted

_NETWORK = {"stations": [{"id": "a", "x": 0, "y": 0, "radius": 400, "capacity": 3}]}
_DEMAND = {"zipf": 0.8, "items": 10_000}


def _upload(json_example: object, csv_example: str) -> dict[str, Any]:
    content = {
        "application/json": {"schema": {"type": "object"}, "example": json_example},
        "text/csv": {"schema": {"type": "string"}, "example": csv_example},
    }
    return {"requestBody": {"required": True, "content": content}}


def changing_routes(monitor: Monitor, store: Store, directory: Directory) -> APIRouter:
    router = APIRouter(prefix="/v1", dependencies=NEEDS_BEARER)

    async def replace(part: str, document: bytes, parsed: object, warnings: Sequence[str] = ()) -> Accepted:
        epoch = await store.replace({part: document.decode()}, {part: parsed})
        await monitor.update()  # the next status must not be the old epoch's "converged"
        return Accepted(epoch=epoch, warnings=tuple(warnings))

    @router.put("/network", tags=["change"], openapi_extra=_upload(_NETWORK, "id,x,y,radius,capacity\na,0,0,400,3"))
    async def put_network(request: Request, query: Annotated[NetworkQuery, Query()]) -> Accepted:
        """Replace the stations with a site list or measured regions, in any form that the command line reads."""
        warnings: list[str] = []
        network = await asyncio.to_thread(read_network, await request.body(), **query.reading(warnings))
        return await replace("network", await asyncio.to_thread(network_document, network), network, warnings)

    @router.put("/demand", tags=["change"], openapi_extra=_upload(_DEMAND, "item,weight\nnews,70\nmatch,30"))
    async def put_demand(request: Request, query: Annotated[FileQuery, Query()]) -> Accepted:
        """Replace the demand with a popularity list, a trace or an access log."""
        warnings: list[str] = []
        demand = await asyncio.to_thread(read_demand, await request.body(), **query.reading(warnings))
        return await replace("demand", await asyncio.to_thread(demand_document, demand), demand, warnings)

    @router.put("/policy", tags=["change"])
    async def put_policy(policy: Policy, restart: bool = False) -> Accepted:
        """Replace the policy. Stations carry on from what they have, or with `restart` from most-popular."""
        rollout = {"rollout": Rollout().model_dump_json()} if restart else {}
        epoch = await store.replace({"policy": policy.model_dump_json(), **rollout})
        await monitor.update()
        return Accepted(epoch=epoch)

    async def assign(agent: Registration) -> Assignment:
        scenario = monitor.tally.scenario if monitor.tally else None
        return await directory.assign(agent, scenario, (scenario.policy if scenario else Policy()).suspect_s)

    @router.post("/agents", tags=["agents"])
    async def register_agent(agent: Registration) -> Assignment:
        """An agent asks what to run, and waits up to `wait_s` for news. Needs the cluster secret."""
        if await store.overtake(agent.epoch, agent.revision) or monitor.status.epoch < agent.epoch:
            await monitor.update()
        epoch = monitor.status.epoch
        assignment = await assign(agent)
        lost = assignment.stations is not None and not assignment.stations.keys() >= set(agent.configured)
        if assignment.configs or lost or not agent.wait_s:
            return assignment
        await monitor.wait_until(lambda: monitor.status.epoch != epoch, agent.wait_s)
        return await assign(agent)

    return router
