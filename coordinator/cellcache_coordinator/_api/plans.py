"""The routes of planning jobs."""

from typing import Annotated

from fastapi import APIRouter, Query, Response

from cellcache_coordinator._api.listings import placement_response
from cellcache_coordinator._monitor.monitor import Monitor
from cellcache_coordinator._plans.jobs import Plans
from cellcache_services._http.server import NEEDS_BEARER
from cellcache_services._wire.listing import StationListPage
from cellcache_services._wire.views import PlacementView, PlanJob, PlanJobs, PlanRequest


def planning_routes(monitor: Monitor, plans: Plans) -> APIRouter:
    router = APIRouter(prefix="/v1/plans", tags=["plans"])

    @router.post("", status_code=202, dependencies=NEEDS_BEARER)
    async def start_plan(request: PlanRequest | None = None) -> PlanJob:
        """Compute a placement for the current network and demand. One job runs at a time."""
        return await plans.start(request or PlanRequest(), monitor.current())

    @router.get("")
    async def list_plans() -> PlanJobs:
        """The latest jobs, the newest first."""
        return PlanJobs(plans=await plans.all())

    @router.get("/{id}")
    async def get_plan(id: str) -> PlanJob:
        return await plans.get(id)

    @router.get("/{id}/placement", response_model=PlacementView)
    async def get_planned_placement(id: str, page: Annotated[StationListPage, Query()]) -> Response:
        job, result = await plans.get(id), await plans.result(id)
        return await placement_response(result["placement"], job.epoch, job.hit_probability or 0.0, page)

    @router.delete("/{id}", dependencies=NEEDS_BEARER)
    async def cancel_plan(id: str) -> PlanJob:
        return await plans.cancel(id)

    @router.post("/{id}/apply", dependencies=NEEDS_BEARER)
    async def apply_plan(id: str) -> PlanJob:
        """Roll the placement out. The agents then keep it at equilibrium by best response."""
        return await plans.apply(await plans.get(id))

    return router
