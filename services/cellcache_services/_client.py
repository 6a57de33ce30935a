"""A typed client for the coordinator's REST API."""

from __future__ import annotations

import time
from typing import Any, Self, TypeVar
from urllib.parse import quote

import httpx
from pydantic import BaseModel

from cellcache._demand import Demand
from cellcache._files.documents import demand_document, network_document
from cellcache._network import Network
from cellcache_services._policy import Policy
from cellcache_services._views import (
    Accepted,
    History,
    HistoryPoint,
    PlacementView,
    PlanJob,
    PlanJobs,
    ProbabilitiesView,
    StationPage,
    StationView,
    Status,
)

Answer = TypeVar("Answer", bound=BaseModel)


class ApiError(Exception):
    """The coordinator refused, with this HTTP `status`, or could not be reached (`status` is None)."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class Client:
    """Changes need the operator's `token`. Each returns the new epoch."""

    def __init__(self, url: str = "http://127.0.0.1:8000", token: str | None = None, *, timeout: float = 120):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._http = httpx.Client(base_url=url, headers=headers, timeout=timeout, trust_env=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def status(self) -> Status:
        return self._call(Status, "GET", "/v1/status")

    def placement(self) -> PlacementView:
        return self._call(PlacementView, "GET", "/v1/placement")

    def probabilities(self, **what_if: Any) -> ProbabilitiesView:
        """The live ones, or with the fields of `POST /v1/probabilities` a what-if."""
        return self._call(ProbabilitiesView, "POST", "/v1/probabilities", json=what_if)

    def history(self) -> list[HistoryPoint]:
        return self._call(History, "GET", "/v1/history").points

    def stations(self) -> list[StationView]:
        found: list[StationView] = []
        while True:
            page = self._call(StationPage, "GET", "/v1/stations", params={"offset": len(found)})
            found += page.stations
            if len(found) >= page.total or not page.stations:
                return found

    def policy(self) -> Policy:
        return self._call(Policy, "GET", "/v1/policy")

    def set_network(self, network: Network) -> int:
        return self._call(Accepted, "PUT", "/v1/network", content=network_document(network)).epoch

    def set_demand(self, demand: Demand) -> int:
        return self._call(Accepted, "PUT", "/v1/demand", content=demand_document(demand)).epoch

    def set_policy(self, policy: Policy, *, restart: bool = False) -> int:
        """With `restart`, stations begin again from most-popular."""
        return self._call(Accepted, "PUT", "/v1/policy", params={"restart": restart}, json=policy.model_dump()).epoch

    def start_plan(self, **request: Any) -> PlanJob:
        """Takes the fields of `POST /v1/plans`, such as `time_limit` and `apply`."""
        return self._call(PlanJob, "POST", "/v1/plans", json=request)

    def plans(self) -> list[PlanJob]:
        return self._call(PlanJobs, "GET", "/v1/plans").plans

    def plan(self, id: str) -> PlanJob:
        return self._call(PlanJob, "GET", f"/v1/plans/{_segment(id)}")

    def planned_placement(self, id: str) -> PlacementView:
        return self._call(PlacementView, "GET", f"/v1/plans/{_segment(id)}/placement")

    def wait_for_plan(self, id: str) -> PlanJob:
        while (job := self.plan(id)).state == "running":
            time.sleep(0.1)
        return job

    def cancel_plan(self, id: str) -> PlanJob:
        return self._call(PlanJob, "DELETE", f"/v1/plans/{_segment(id)}")

    def apply_plan(self, id: str) -> PlanJob:
        return self._call(PlanJob, "POST", f"/v1/plans/{_segment(id)}/apply")

    def _call(self, answer: type[Answer], method: str, path: str, **request: Any) -> Answer:
        try:
            response = self._http.request(method, path, **request)
        except httpx.HTTPError as error:
            raise ApiError(f"cannot reach the coordinator at {self._http.base_url}: {error}") from None
        if not response.is_success:
            raise ApiError(refusal(response), response.status_code)
        return answer.model_validate_json(response.content)


def _segment(name: str) -> str:
    return quote(name, safe="").replace(".", "%2E")


def refusal(response: httpx.Response) -> str:
    is_problem = response.headers.get("content-type") == "application/problem+json"
    return str(response.json()["detail"]) if is_problem else f"{response.url} answered {response.status_code}"
