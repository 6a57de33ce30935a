"""One contender in a replay: an online policy, a policy for links, or a fixed placement."""

from __future__ import annotations

import time
from collections.abc import Iterable
from itertools import chain
from typing import Protocol, get_args

import numpy as np
from numba.core.errors import NumbaError

from cellcache._arrays import Floats, Ints
from cellcache._errors import InputError, quoted
from cellcache._model.delay import Delay, rates_of
from cellcache._model.links import Links
from cellcache._model.network import Network
from cellcache._model.placement import Placement, PlacementLike
from cellcache._online import path_loop
from cellcache._online.caches import SPARE, empty_caches, grown
from cellcache._online.loop import FILLED, REFUSED, WRITTEN, Choice, Chunk, Setting, preload, replay_for
from cellcache._online.path_policy import PathPolicy
from cellcache._online.policy import USUAL_SIZE, Eviction, OnlinePolicy, RequestContext
from cellcache._online.traffic import Traffic
from cellcache._online.user_code import can_be_built_in, compiled_afresh


class Contestant(Protocol):
    """The interface that a replay needs from each contender."""

    name: str
    seconds: float

    def play(self, chunk: Chunk, begin: int, end: int, totals: Floats) -> None:
        """Play these requests and add the results to `totals`.

        Each request comes once, in order. A call with no requests may be used to compile.
        """


def _never(context: RequestContext) -> float:
    return 0.0


class Player:
    """Runs one contender over stretches of requests, and totals its results."""

    #: The bytes that were put into the caches beforehand. They count as fetched at the first request.
    unbilled = 0.0

    def __init__(self, policy: OnlinePolicy, network: Network, traffic: Traffic, delay: Delay, seed: int) -> None:
        self.name, self.seconds = policy.name, 0.0
        built_in = policy.chance if can_be_built_in(policy.chance) else None
        self._replay = replay_for(built_in, policy.single, policy.by_size, policy.eviction, policy.hashed)
        try:
            self._chance = None if built_in else compiled_afresh(policy.chance)
        except NumbaError as error:
            raise InputError(f"Numba cannot compile the function of the policy {self.name}: {error}") from None
        self.caches = empty_caches(network.capacity, policy.by_size, policy.eviction)
        # A position can be in reach of stations that share no sampled region, so allow for all.
        most = len(network) if traffic._degrees is not None else int(network.without_links()._regions.lengths().max())
        self._setting = Setting(
            network.capacity,
            bool(np.ptp(network.capacity)),
            bool(network.capacity_in_bytes),
            float(policy.q),
            float(policy.beta),
            rates_of(delay, most + 1),
            np.full((len(network), 2), [np.inf, 0]),
            np.zeros(most, np.int64),
            np.array([seed % 2**64], np.uint64),
            np.zeros(len(RequestContext._fields)),
        )

    def play(self, chunk: Chunk, begin: int, end: int, totals: Floats) -> None:
        began = time.perf_counter()
        if end > begin and self.unbilled:
            totals[[WRITTEN, FILLED]] += self.unbilled
            self.unbilled = 0.0
        self._play(chunk, begin, end, totals)
        self.seconds += time.perf_counter() - began if end > begin else 0

    def _play(self, chunk: Chunk, begin: int, end: int, totals: Floats) -> None:
        while 0 <= (begin := self._replay(self.caches, self._setting, chunk, begin, end, totals, self._chance)) < end:
            self.caches = grown(self.caches)
        if begin == REFUSED:
            saw = f"; it saw {RequestContext(*self._setting.refused.tolist())}" if self._chance else ""
            raise InputError(f"the policy {self.name} gave a chance of NaN, but a chance is from 0 to 1{saw}")


class PathPlayer(Player):
    """Runs a policy that caches along the paths of a network with links."""

    def __init__(self, policy: PathPolicy, network: Network, seed: int) -> None:
        if (links := network.links) is None:
            raise InputError(f"{policy.name} caches along the links between sites, and this network has none (--links)")
        self.name, self.seconds = policy.name, 0.0
        self.caches = empty_caches(network.capacity, False, policy.eviction)
        self._path_setting = path_loop.PathSetting(
            policy.route == "nearest",
            policy.route == "hashed",
            {"everywhere": len(network), "down": 1, "none": 0}[policy.copies],
            _gateways(links, policy.gateways),
            float(policy.within),
            get_args(Eviction).index(policy.eviction),
            bool(network.capacity_in_bytes),
            Choice.among(network.capacity),
            np.zeros(len(network), np.int64),
            np.zeros(len(network)),
            np.array([seed % 2**64], np.uint64),
        )

    def _play(self, chunk: Chunk, begin: int, end: int, totals: Floats) -> None:
        while (begin := path_loop.serve(self.caches, self._path_setting, chunk, begin, end, totals)) < end:
            self.caches = grown(self.caches)


def _gateways(links: Links, count: int) -> Ints:
    """Return the stations through which the origin would be cheapest for the mean station, the best first."""
    if not count:
        return np.zeros(0, np.int64)
    stations = links.station_count
    distances = np.array([links.costs_from(station)[:stations].mean() for station in range(stations)])
    return np.argsort(distances + links.origin_cost, kind="stable")[: min(count, stations)]


def fixed_player(name: str, placement: PlacementLike, network: Network, traffic: Traffic, delay: Delay) -> Player:
    """Return a player for a placement that never changes. Over links, the cheapest copy serves."""
    player = (
        PathPlayer(PathPolicy(name, route="nearest", copies="none", gateways=0), network, 0)
        if network.links
        else Player(OnlinePolicy(name, _never), network, traffic, delay, 0)
    )
    if unknown := [name for name in placement if name not in network._index]:
        raise InputError(f"the placement names stations that the network lacks: {quoted(unknown)}")
    listed = Placement(placement).items()
    copies = [(network._index[name], item) for name, ids in listed for item in _items_at(name, ids, network, traffic)]
    stations, items = np.array(copies, np.int64).reshape(-1, 2).T.copy()
    sizes = traffic._sizes_of(items, USUAL_SIZE)
    takes = sizes.astype(np.int64) if network.capacity_in_bytes else np.ones(len(items), np.int64)
    for station in np.flatnonzero(np.bincount(stations, takes, len(network)) > network.capacity)[:1]:
        raise _overfilled(network.ids[station])
    while player.caches.counters[SPARE] < len(copies):
        player.caches = grown(player.caches)
    preload(player.caches, stations, items, takes)
    player.unbilled = float(sizes.sum())
    return player


def _items_at(station: str, ids: Iterable[str], network: Network, traffic: Traffic) -> Iterable[int]:
    runs = list(map(traffic._items_called, ids))
    if slicing := traffic._slicing:  # refuse a huge object before its slices are listed
        least_bytes = slicing.slice_bytes * sum(len(run) - 1 for run in runs if run)
        if least_bytes > network.capacity[network._index[station]]:
            raise _overfilled(station)
    return dict.fromkeys(chain.from_iterable(runs))


def _overfilled(station: str) -> InputError:
    return InputError(f"the placement overfills station {station!r}")
