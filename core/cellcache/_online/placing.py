"""Placing each request's user in reach of some stations."""

from __future__ import annotations

from collections.abc import Iterator
from random import Random

import numpy as np

from cellcache._arrays import Ints, Ragged
from cellcache._coverage.points import in_reach
from cellcache._errors import InputError, quoted
from cellcache._model.network import Network
from cellcache._online.loop import Chunk
from cellcache._online.policy import USUAL_SIZE
from cellcache._online.routes import Paths, Routes
from cellcache._online.sampling import Aliases
from cellcache._online.slicing import UNCUT
from cellcache._online.traffic import CHUNK, Traffic

_NO_HOMES = np.zeros(0, np.int64)


def placed_by(traffic: Traffic) -> str:
    return "station" if traffic._stations else "region weight" if traffic._degrees is None else "position"


def chunks(network: Network, traffic: Traffic, total: int, seed: int) -> Iterator[Chunk]:
    """Yield the requests in chunks, with the stations that each request reaches.

    A request that names a station comes from one of that station's regions. The region is drawn as if users chose
    evenly among the stations in reach. All the slices of a request come from one place.
    """
    links, network = network.links, network.without_links()
    items_random, random = np.random.default_rng(seed).spawn(2)
    # One more row, an empty one, takes the requests that no station can serve.
    regions = Ragged(np.append(network._regions.start, network._regions.start[-1]), network._regions.values)
    everywhere = Routes.of(regions, links, Paths.of(links, len(network)))
    aliases, known = (
        Aliases(network._shares),
        np.array([network._index.get(name, -1) for name in traffic._stations], np.int64),
    )
    if len(known) and known.max() < 0:
        raise InputError(
            f"the trace's stations ({quoted(traffic._stations, 3)}) are not the network's ({quoted(network.ids, 3)})"
        )
    if traffic._degrees is not None and (network.sites is None or network.sites.degrees != traffic._degrees):
        raise InputError("the trace has positions, and the network has none in the same units; give --crs")
    asking = network._shares / network._regions.lengths()
    before = np.append(0, np.cumsum(asking[network._regions_of.values])) if len(known) else np.zeros(1)

    done = 0
    for columns in traffic._columns(total, items_random):
        items: Ints = np.ascontiguousarray(columns["item"], np.int64)
        reach, homes, routes = regions, _NO_HOMES, everywhere
        if "station" in columns:
            homes = known[columns["station"]]
            first, last = network._regions_of.start[homes], network._regions_of.start[homes + 1]
            at = np.searchsorted(
                before, before[first] + random.random(len(homes)) * (before[last] - before[first]), "right"
            )
            rows = np.where(
                first < last, network._regions_of.values[np.clip(at - 1, first, last - 1)], network.region_count
            )
        elif "x" in columns and network.sites:
            reach = in_reach(network.sites, columns["x"], columns["y"])
            rows, routes = np.arange(len(items)), Routes.of(reach, links, routes.paths)
        else:
            rows = aliases.draw(random, len(items))
        rows = rows.astype(np.int64, copy=False)
        if slicing := traffic._slicing:
            picks = random.random(len(items))
            for slices, cuts in slicing.cut(items, columns["first"], columns["length"], picks, done, CHUNK):
                own = cuts.requests - done
                asked = homes[own] if len(homes) else homes
                yield Chunk(slices, slicing.sizes_of(slices), rows[own], reach, asked, routes, cuts)
        else:
            yield Chunk(items, traffic._sizes_of(items, USUAL_SIZE), rows, reach, homes, routes, UNCUT)
        done += len(items)


def named_requests(network: Network, traffic: Traffic, seed: int) -> Iterator[tuple[str, list[str]]]:
    """Yield each request's item and its stations in reach. The station that the user asks comes first."""
    dice = Random(seed)
    for chunk in chunks(network, traffic, len(traffic), seed):
        for at, item in enumerate(traffic._names(chunk.items.tolist())):
            if reach := chunk.reach.row(chunk.rows[at]).tolist():
                home = int(chunk.homes[at]) if len(chunk.homes) else dice.choice(reach)
                yield item, [network.ids[station] for station in dict.fromkeys([home, *reach])]
