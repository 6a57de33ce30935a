"""A typed client for the coordinator's REST API."""

from __future__ import annotations

from typing import Any, Self, TypeVar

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

    def probabilities(self) -> ProbabilitiesView:
        return self._call(ProbabilitiesView, "GET", "/v1/probabilities")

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

    def set_policy(self, policy: Policy) -> int:
        return self._call(Accepted, "PUT", "/v1/policy", json=policy.model_dump()).epoch

    def _call(self, answer: type[Answer], method: str, path: str, **request: Any) -> Answer:
        try:
            response = self._http.request(method, path, **request)
        except httpx.HTTPError as error:
            raise ApiError(f"cannot reach the coordinator at {self._http.base_url}: {error}") from None
        if not response.is_success:
            raise ApiError(refusal(response), response.status_code)
        return answer.model_validate_json(response.content)


def refusal(response: httpx.Response) -> str:
    is_problem = response.headers.get("content-type") == "application/problem+json"
    return str(response.json()["detail"]) if is_problem else f"{response.url} answered {response.status_code}"
