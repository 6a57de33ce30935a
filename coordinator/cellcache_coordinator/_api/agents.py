"""The routes for agents. They need the cluster secret."""

from fastapi import APIRouter

from cellcache_coordinator._monitor.monitor import Monitor
from cellcache_coordinator._scenario.directory import Directory
from cellcache_coordinator._scenario.store import Store
from cellcache_services._http.server import NEEDS_BEARER
from cellcache_services._wire.enrolment import Assignment, Backup, Registration
from cellcache_services._wire.policy import Policy


def enrolling_routes(monitor: Monitor, store: Store, directory: Directory) -> APIRouter:
    router = APIRouter(prefix="/v1/agents", dependencies=NEEDS_BEARER, tags=["agents"])

    async def assign(agent: Registration) -> Assignment:
        scenario = monitor.tally.scenario if monitor.tally else None
        if scenario and scenario.epoch < agent.epoch:  # Redis lost it while the agent waited
            scenario = None
        return await directory.assign(agent, scenario, (scenario.policy if scenario else Policy()).suspect_s)

    @router.post("")
    async def register_agent(agent: Registration) -> Assignment:
        """An agent asks what to run, and waits up to `wait_s` for news."""
        if await store.overtake(agent.epoch, agent.revision) or monitor.status.epoch < agent.epoch:
            await monitor.update()
        if agent.kept and await store.lacks(agent.kept_at, agent.kept):
            return Assignment(stations=None, wants_backup=True)
        epoch, assignment = monitor.status.epoch, await assign(agent)
        lost = assignment.stations is not None and not assignment.stations.keys() >= set(agent.configured)
        if assignment.configs or lost or not agent.wait_s:
            return assignment
        await monitor.wait_until(lambda: monitor.status.epoch != epoch, agent.wait_s)
        # After a loss, the agent must first be asked for its backup.
        return await assign(agent) if monitor.status.epoch >= epoch else Assignment(stations=None)

    @router.post("/backup", status_code=204)
    async def restore_backup(backup: Backup) -> None:
        """An agent hands back the network, demand and policy that Redis has lost."""
        await store.restore(backup.parts)
        await monitor.update()

    return router
