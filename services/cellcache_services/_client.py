"""A typed client for the coordinator's REST API."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any, Self, TypeVar
from urllib.parse import quote

import httpx
from pydantic import BaseModel, RootModel, ValidationError

from cellcache._demand import Demand
from cellcache._errors import InputError
from cellcache._files.documents import demand_document, network_document
from cellcache._network import Network
from cellcache_services._credentials import Credential
from cellcache_services._settings import trusted
from cellcache_services._wire.policy import Policy, ReceivedPolicy
from cellcache_services._wire.views import (
    Accepted,
    Event,
    Events,
    History,
    HistoryPoint,
    Holders,
    ItemPage,
    ItemView,
    Job,
    Jobs,
    Keys,
    PlacementView,
    PlanJob,
    PlanJobs,
    ProbabilitiesView,
    Rules,
    StationDetail,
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
    """Changes need the operator's `token`, and each gives the new epoch.

    A change with `if_epoch` is refused, with status 412, if another change came in between.
    `item_offset` and `item_limit` ask for a page of each station's lists of items, which may have a million.
    """

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        token: str | None = None,
        *,
        timeout: float = 120,
        tls_ca: str | Path | None = None,
    ) -> None:
        auth = Credential("token", token) if token else None
        try:
            self._http = httpx.Client(base_url=url, auth=auth, timeout=timeout, trust_env=False, verify=trusted(tls_ca))
        except httpx.InvalidURL as error:
            raise InputError(f"{url!r} is not a URL: {error}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def status(self) -> Status:
        return self._call(Status, "GET", "/v1/status")

    def placement(self, *, item_offset: int = 0, item_limit: int | None = None) -> PlacementView:
        return self._call(PlacementView, "GET", "/v1/placement", params=_page(item_offset, item_limit))

    def probabilities(self, **what_if: Any) -> ProbabilitiesView:
        """The live ones, or with the fields of `POST /v1/probabilities` a what-if."""
        return self._call(ProbabilitiesView, "POST", "/v1/probabilities", json=what_if)

    def history(self) -> list[HistoryPoint]:
        return self._call(History, "GET", "/v1/history").points

    def stations(self, *, item_offset: int = 0, item_limit: int | None = None) -> list[StationView]:
        found: list[StationView] = []
        while True:
            page = self._call(
                StationPage, "GET", "/v1/stations", params={"offset": len(found), **_page(item_offset, item_limit)}
            )
            found += page.stations
            if len(found) >= page.total or not page.stations:
                return found

    def network(self) -> Network:
        from cellcache._files.networks import read_network

        return read_network(self._fetch("GET", "/v1/network"), on_warning=lambda text: None)

    def demand(self) -> Demand:
        """As it was set, or last learnt."""
        from cellcache._files.demands import read_demand_document

        return read_demand_document(self._fetch("GET", "/v1/demand"))

    def policy(self) -> Policy:
        return self._call(RootModel[ReceivedPolicy], "GET", "/v1/policy").root

    def station(self, id: str, *, item_offset: int = 0, item_limit: int | None = None) -> StationDetail:
        return self._call(
            StationDetail, "GET", f"/v1/stations/{path_segment(id)}", params=_page(item_offset, item_limit)
        )

    def holders(self, item: str) -> Holders:
        return self._call(Holders, "GET", "/v1/holders", params={"item": item})

    def items(self, offset: int = 0, limit: int = 100) -> list[ItemView]:
        return self._call(ItemPage, "GET", "/v1/items", params={"offset": offset, "limit": limit}).items

    def recent_events(self) -> list[Event]:
        return self._call(Events, "GET", "/v1/log").events

    def rules(self) -> Rules:
        return self._call(Rules, "GET", "/v1/rules")

    def key_rules(self) -> Keys:
        return self._call(Keys, "GET", "/v1/keys")

    def watch(self) -> Iterator[Status]:
        """The status whenever it changes, and at least once a second."""
        with self._reaching(), self._http.stream("GET", "/v1/events", params=_page(0, 0)) as response:
            _check(response)
            for line, following in pairwise(response.iter_lines()):
                if line == "event: status":
                    yield Status.model_validate_json(following.removeprefix("data: "))

    def set_network(self, network: Network, *, if_epoch: int | None = None) -> int:
        return self._put("/v1/network", if_epoch, content=network_document(network))

    def set_demand(self, demand: Demand, *, if_epoch: int | None = None) -> int:
        return self._put("/v1/demand", if_epoch, content=demand_document(demand))

    def set_policy(self, policy: Policy, *, restart: bool = False, if_epoch: int | None = None) -> int:
        """With `restart`, stations begin again from most-popular."""
        return self._put("/v1/policy", if_epoch, params={"restart": restart}, json=policy.model_dump())

    def set_key_rules(self, keys: Keys, *, if_epoch: int | None = None) -> int:
        """Items of the demand that now have one key are merged."""
        return self._put("/v1/keys", if_epoch, json=keys.model_dump())

    def start_job(self, action: str, target: str) -> Job:
        """`pin`, `unpin`, `ban`, `unban` or `purge` an item; `drain` or `undrain` a station."""
        return self._call(Job, "POST", "/v1/jobs", json={"action": action, "target": target})

    def jobs(self) -> list[Job]:
        return self._call(Jobs, "GET", "/v1/jobs").jobs

    def job(self, id: str) -> Job:
        return self._call(Job, "GET", f"/v1/jobs/{path_segment(id)}")

    def start_plan(self, **request: Any) -> PlanJob:
        """Takes the fields of `POST /v1/plans`, such as `time_limit` and `apply`."""
        return self._call(PlanJob, "POST", "/v1/plans", json=request)

    def plans(self) -> list[PlanJob]:
        return self._call(PlanJobs, "GET", "/v1/plans").plans

    def plan(self, id: str) -> PlanJob:
        return self._call(PlanJob, "GET", f"/v1/plans/{path_segment(id)}")

    def planned_placement(self, id: str, *, item_offset: int = 0, item_limit: int | None = None) -> PlacementView:
        path = f"/v1/plans/{path_segment(id)}/placement"
        return self._call(PlacementView, "GET", path, params=_page(item_offset, item_limit))

    def wait_for_plan(self, id: str) -> PlanJob:
        while (job := self.plan(id)).state == "running":
            time.sleep(0.1)
        return job

    def cancel_plan(self, id: str) -> PlanJob:
        return self._call(PlanJob, "DELETE", f"/v1/plans/{path_segment(id)}")

    def apply_plan(self, id: str) -> PlanJob:
        return self._call(PlanJob, "POST", f"/v1/plans/{path_segment(id)}/apply")

    def _put(self, path: str, if_epoch: int | None, **request: Any) -> int:
        headers = {} if if_epoch is None else {"If-Match": f'"{if_epoch}"'}
        return self._call(Accepted, "PUT", path, headers=headers, **request).epoch

    def _call(self, answer: type[Answer], method: str, path: str, **request: Any) -> Answer:
        with self._reaching():
            return answer.model_validate_json(self._fetch(method, path, **request))

    def _fetch(self, method: str, path: str, **request: Any) -> bytes:
        with self._reaching():
            response = self._http.request(method, path, **request)
            _check(response)
            return response.content

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except httpx.HTTPError as error:
            raise ApiError(f"cannot reach the coordinator at {self._http.base_url}: {error}") from None
        except ValidationError:
            raise ApiError(f"{self._http.base_url} does not answer like a cellcache coordinator") from None


def _page(item_offset: int, item_limit: int | None) -> dict[str, int]:
    return {"item_offset": item_offset} | ({} if item_limit is None else {"item_limit": item_limit})


def _check(response: httpx.Response) -> None:
    if not response.is_success:
        response.read()
        raise ApiError(refusal(response), response.status_code)


def path_segment(name: str) -> str:
    return quote(name, safe="").replace(".", "%2E")


def refusal(response: httpx.Response) -> str:
    is_problem = response.headers.get("content-type") == "application/problem+json"
    return str(response.json()["detail"]) if is_problem else f"{response.url} answered {response.status_code}"
