"""An operator's changes of the network, the demand, the policy and the key rules. Each can be previewed and undone."""

from __future__ import annotations

import time

from cellcache import Demand, Network
from cellcache._errors import counted, quoted
from cellcache._model.keys import has_slices, merged
from cellcache_coordinator._operations.hosts import keys_in, merged_demand
from cellcache_coordinator._operations.stations import with_station, without_station
from cellcache_coordinator._scenario.building import Builder
from cellcache_coordinator._scenario.parts import Texts
from cellcache_coordinator._scenario.registry import KEYS, NETWORK, POLICY, ROLLOUT
from cellcache_coordinator._scenario.rollout import Rollout
from cellcache_coordinator._scenario.store import Change, Parts
from cellcache_services._problems import Refusal
from cellcache_services._wire.operations import StationChange
from cellcache_services._wire.policy import Policy
from cellcache_services._wire.views import Keys

_NO_ROLLOUT = {"rollout": ""}


class OperatorChanges:
    """A factory that turns each request into a `Change`, which the store can make or preview."""

    def __init__(self, builder: Builder) -> None:
        self._builder = builder

    def replace(self, network: Network | None, demand: Demand | None, warnings: list[str]) -> Change:
        """Return a change that replaces the network, the demand or both."""

        def edit(stored: Texts, epoch: int) -> Parts:
            parts = {} if demand is None else self._new_demand(stored, demand, warnings)
            return (
                parts
                if network is None
                else {**parts, "network": network, **self.beside_network(stored, network, warnings)}
            )

        links = f" with {counted(len(network.links.costs), 'link')}" if network and network.links else ""
        news = [f"a new network of {counted(len(network), 'station')}{links}"] if network else []
        news += [f"a new demand of {counted(len(demand), 'item')}"] if demand else []
        return Change(" and ".join(news), edit, warnings)

    def beside_network(self, stored: Texts, network: Network, warnings: list[str]) -> dict[str, str]:
        """Return the parts that go with a new network. Removing stations may be a mistake, so warn and hold still."""
        old = self._builder.read(NETWORK, stored)
        if old and old.links and not network.links:
            warnings.append("the new network has no links, so a station now serves only the users whom it covers")
        if not (gone := [name for name in old.ids if name not in network] if old else []):
            return dict(_NO_ROLLOUT)
        warnings.append(f"this removes {counted(len(gone), 'station')}: {quoted(gone, 4)}")
        return {"hold_until": repr(time.time() + POLICY.read(stored).undo_window_s), **_NO_ROLLOUT}

    def _new_demand(self, stored: Texts, demand: Demand, warnings: list[str]) -> Parts:
        if len(new := merged(demand, keys_in(stored, self._builder))) < len(demand):
            warnings.append(f"{len(demand) - len(new):,} items were merged into others that have the same key")
        network = self._builder.read(NETWORK, stored)
        if network and not network.capacity_in_bytes and has_slices(new):
            warnings.append("the demand has slices, which get room only while capacities are in bytes")
        return {"demand": new, **self.plan_ended(stored)}

    def plan_ended(self, stored: Texts) -> Texts:
        rollout = self._builder.read(ROLLOUT, stored)
        return _NO_ROLLOUT if rollout and rollout.demand else {}

    def station(self, name: str, change: StationChange | None) -> Change:
        """Return a change that adds or edits a station, or removes it if `change` is None."""

        def edit(stored: Texts, epoch: int) -> Parts:
            if (network := self._builder.read(NETWORK, stored)) is None:
                raise Refusal("there is no network yet: PUT /v1/network first")
            changed = with_station(network, name, change) if change else without_station(network, name)
            return {"network": changed, **_NO_ROLLOUT}

        return Change(f"station {quoted([name])} is {'set' if change else 'removed'}", edit)

    def policy(self, policy: Policy, restart: bool) -> Change:
        def edit(stored: Texts, epoch: int) -> Parts:
            parts = self.policy_parts(stored, policy)
            return parts | {"rollout": Rollout(epoch=epoch).model_dump_json()} if restart else parts

        return Change(f"the policy is {policy.algorithm}" + ", from most-popular" * restart, edit)

    def policy_parts(self, stored: Texts, policy: Policy) -> dict[str, str]:
        parts = {"policy": policy.model_dump_json()}
        return parts if POLICY.read(stored).algorithm == policy.algorithm else {**parts, **self.plan_ended(stored)}

    def keys(self, keys: Keys) -> Change:
        parts = {"keys": keys.model_dump_json()}
        KEYS.read(parts)  # to refuse bad rules even if there is no network yet

        def edit(stored: Texts, epoch: int) -> Parts:
            return {**parts, **merged_demand({**stored, **parts}, self._builder)}

        return Change("new key rules", edit)
