"""A typed client for the coordinator's REST API."""

from __future__ import annotations

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import RootModel

from cellcache._model.demand import Demand
from cellcache._model.network import Network
from cellcache_services._changes import Changes, DryRun, job_request
from cellcache_services._transport import Transport, path_segment
from cellcache_services._wire.hosts import Hosts
from cellcache_services._wire.jobs import Job, Jobs, Rules
from cellcache_services._wire.links import LinkPage, LinkView
from cellcache_services._wire.operations import Comparison, Why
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
    Keys,
    PlacementView,
    PlanJob,
    PlanJobs,
    StationDetail,
    StationPage,
    StationView,
    Status,
)
from cellcache_services._wire.what_if import ProbabilitiesView


class Client(Changes[int]):
    """A client for the coordinator's REST API. A change needs the operator's `token`, and returns the new epoch.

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
        self._transport = Transport(url, token, timeout, tls_ca)
        self._call, self._fetch = self._transport.call, self._transport.fetch
        #: The coordinator's answer to the last change: its `epoch`, what the `change` was, and `warnings`.
        self.last_change: Accepted | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        self._transport.close()

    def status(self) -> Status:
        return self._call(Status, "GET", "/v1/status")

    def placement(self, *, item_offset: int = 0, item_limit: int | None = None) -> PlacementView:
        return self._call(PlacementView, "GET", "/v1/placement", params=_page(item_offset, item_limit))

    def probabilities(self, **what_if: Any) -> ProbabilitiesView:
        """Return the live placement probabilities, or a what-if's if given the fields of `POST /v1/probabilities`."""
        return self._call(ProbabilitiesView, "POST", "/v1/probabilities", json=what_if)

    def comparison(self, *, wait_s: float = 0) -> Comparison:
        """Compare the network's hits and origin bytes with ordinary caches'. Wait up to `wait_s` for their replay."""
        return self._call(Comparison, "GET", "/v1/comparison", params={"wait_s": wait_s})

    def history(self, *, epoch: int | None = None) -> list[HistoryPoint]:
        """Return the points of the miss probability curve, oldest first. With an `epoch`, return only its points."""
        points = self._call(History, "GET", "/v1/history").points
        return [point for point in points if epoch in (None, point.epoch)]

    def stations(self, *, item_offset: int = 0, item_limit: int | None = None) -> list[StationView]:
        found: list[StationView] = []
        while True:
            page = self._call(
                StationPage, "GET", "/v1/stations", params={"offset": len(found), **_page(item_offset, item_limit)}
            )
            found += page.stations
            if len(found) >= page.total or not page.stations:
                return found

    def links(self, offset: int = 0, limit: int = 20_000) -> list[LinkView]:
        """Return a page of the links between sites with their load, the busiest first."""
        return self._call(LinkPage, "GET", "/v1/links", params={"offset": offset, "limit": limit}).links

    def network(self) -> Network:
        from cellcache._files.sites.networks import read_network

        return read_network(self._fetch("GET", "/v1/network"), on_warning=lambda text: None)

    def demand(self) -> Demand:
        """Return the demand as it was set, or as it was last learnt."""
        from cellcache._files.demand.readers import read_demand_document

        return read_demand_document(self._fetch("GET", "/v1/demand"))

    def policy(self) -> Policy:
        return self._call(RootModel[ReceivedPolicy], "GET", "/v1/policy").root

    def station(self, id: str, *, item_offset: int = 0, item_limit: int | None = None) -> StationDetail:
        return self._call(
            StationDetail, "GET", f"/v1/stations/{path_segment(id)}", params=_page(item_offset, item_limit)
        )

    def holders(self, item: str) -> Holders:
        return self._call(Holders, "GET", "/v1/holders", params={"item": item})

    def items(self, offset: int = 0, limit: int = 100, *, each_slice: bool = False) -> list[ItemView]:
        """List the most popular items. An object's slices share a row, unless `each_slice` is set."""
        params = {"offset": offset, "limit": limit} | ({"each_slice": True} if each_slice else {})
        return self._call(ItemPage, "GET", "/v1/items", params=params).items

    def recent_events(self) -> list[Event]:
        return self._call(Events, "GET", "/v1/log").events

    def rules(self) -> Rules:
        return self._call(Rules, "GET", "/v1/rules")

    def key_rules(self) -> Keys:
        return self._call(Keys, "GET", "/v1/keys")

    def hosts(self) -> Hosts:
        return self._call(Hosts, "GET", "/v1/hosts")

    def configuration(self, format: Literal["yaml", "json"] = "yaml") -> str:
        """Return all that an operator has set, as a text that `apply` takes."""
        return self._fetch("GET", "/v1/configuration", params={"format": format}).decode()

    def watch(self) -> Iterator[Status]:
        """Yield the status whenever it changes, and at least once a second."""
        yield from self._transport.events("/v1/events", "status", Status, params=_page(0, 0))

    def why(self, item: str, *, offset: int = 0, limit: int = 200) -> Why:
        """Explain why each station does or does not hold an item. `offset` and `limit` page the stations."""
        return self._call(Why, "GET", "/v1/why", params={"item": item, "offset": offset, "limit": limit})

    def dry_run(self) -> DryRun:
        """Return an object that previews changes, as in `client.dry_run().set_network(network).dropped.bytes`."""
        return DryRun(self._transport)

    def start_job(self, action: str, target: str | None = None, **more: Any) -> Job:
        """Start a job: `pin`, `unpin`, `ban`, `unban` or `purge` an item, or `drain` or `undrain` a station.

        It also takes lists of `targets` and `prefixes`; and for a pin, `stations` and the datetimes `start` and `end`.
        A purge also takes lists of `patterns` and `tags`, and `soft`.
        """
        return self._transport.change(Job, "POST", "/v1/jobs", json=job_request(action, target, **more))

    def jobs(self) -> list[Job]:
        return self._call(Jobs, "GET", "/v1/jobs").jobs

    def job(self, id: str) -> Job:
        return self._call(Job, "GET", f"/v1/jobs/{path_segment(id)}")

    def start_plan(self, **request: Any) -> PlanJob:
        """Start a planning job. It takes the fields of `POST /v1/plans`, such as `time_limit` and `apply`."""
        return self._transport.change(PlanJob, "POST", "/v1/plans", json=request)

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
        return self._transport.change(PlanJob, "DELETE", f"/v1/plans/{path_segment(id)}")

    def apply_plan(self, id: str) -> PlanJob:
        return self._transport.change(PlanJob, "POST", f"/v1/plans/{path_segment(id)}/apply")

    def _change(self, method: str, path: str, **request: Any) -> int:
        self.last_change = self._transport.change(Accepted, method, path, **request)
        return self.last_change.epoch


def _page(item_offset: int, item_limit: int | None) -> dict[str, int]:
    return {"item_offset": item_offset} | ({} if item_limit is None else {"item_limit": item_limit})
