"""`simulate`: several contenders on the same requests."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import stdtrit

from cellcache._algorithms import policy_called
from cellcache._arrays import Floats, Ints
from cellcache._errors import InputError
from cellcache._model.delay import Delay
from cellcache._model.links import Links
from cellcache._model.network import Network
from cellcache._model.objective import Objective, checked_objective
from cellcache._model.placement import PlacementLike
from cellcache._online.adaptive.player import AdaptivePlayer
from cellcache._online.clock import Clock
from cellcache._online.loop import (
    BYTES,
    COST,
    FILLED,
    HIT_BYTES,
    HITS,
    LINKS,
    REQUESTS,
    SECONDS,
    SLICES,
    UNSENT,
    WRITTEN,
    Chunk,
)
from cellcache._online.path_policy import path_policy
from cellcache._online.placing import chunks, placed_by
from cellcache._online.players import Contestant, PathPlayer, Player, fixed_player
from cellcache._online.policy import USUAL_SIZE, OnlinePolicy, online_policy
from cellcache._online.replanning import Replan, ReplanningPlayer
from cellcache._online.traffic import Traffic
from cellcache._planners.plan import cores
from cellcache._spec import built_from
from cellcache._units import duration_text

Contender = str | OnlinePolicy | Replan | PlacementLike
_BATCHES, _WINDOWS_EACH, _WARMUP_WINDOWS = 20, 5, 50
_STEPS, _LEAST_STEP = 50, 1_000


@dataclass(frozen=True, kw_only=True)
class Replay:
    """One contender's result, without the warm-up. Measures that need sizes are None if there are no sizes."""

    policy: str
    requests: int
    hits: int
    hit_ratio: float
    byte_hit_ratio: float | None
    mean_delay: float | None
    bytes_written: int | None
    items_written: int | None  #: set only if there are no sizes
    #: All bytes from the origin: users' misses, and fills. The delay model's joint fetches are not included.
    backhaul_bytes: int | None = None
    backhaul_bytes_per_request: float | None = None  #: compare with `Evaluation.backhaul_bytes`
    backhaul_items: int | None = None  #: set only if there are no sizes
    #: Set only if ranges were replayed as slices: the slice size, the requests for slices into which the users'
    #: `requests` were cut, and the bytes that users got. A request is then a hit if all its slices are.
    slice_bytes: int | None = None
    slice_requests: int | None = None
    sent_bytes: int | None = None
    #: With links: the mean cost of a user's request, in their unit. There is then no `mean_delay`.
    mean_cost: float | None = None
    #: With links: the bytes that crossed them, counted once for each link, and each link as `a`, `b` and its `bytes`.
    #: If there are no sizes, `link_items` is set instead, and each link has its `items`.
    link_bytes: int | None = None
    link_items: int | None = None
    links: list[dict[str, str | int]] | None = field(default=None, repr=False)
    #: The half-width of a 95 % confidence interval for each ratio and mean, from the means of 20 batches.
    intervals: dict[str, float]
    seconds: float
    #: The way requests were placed (`station`, `position` or `region weight`), and how many had no station in reach.
    placed_by: str
    unplaced: int
    warmup: int  #: in requests
    #: For plots, with the warm-up: the requests so far, and the hit ratio and mean delay of each window.
    over_time: dict[str, list[float]] = field(repr=False)


def simulate(
    network: Network,
    traffic: Traffic,
    policies: Iterable[Contender] | str,
    *,
    warmup: int | timedelta = 0,
    rate: float | None = None,
    delay: Delay | None = None,
    objective: Objective = None,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> list[Replay]:
    """Replay the same requests against each contender, in parallel.

    A contender is a name in `POLICIES` or `LINK_POLICIES`, an `OnlinePolicy`, a `Replan` or a placement. The `warmup`,
    a number of requests or a duration, is not measured. Requests have the times of their trace, or come at `rate` a
    second if that is given. Re-planning and `adaptive` aim at the `objective`. `progress` is told how many requests are
    done, of how many.
    """
    objective, clock = checked_objective(objective), Clock(traffic, rate, len(network))
    warmup = _requests_of(warmup, clock, traffic)
    total = len(traffic) + warmup * traffic._generated
    if not 0 <= warmup < total:
        raise InputError(f"the warm-up must be from 0 to less than the {total:,} requests there are")
    if network.capacity_in_bytes and traffic._sizes is None:
        raise InputError("capacities are in bytes, but the requests have no sizes; give sizes, or count slots")
    if traffic._slicing and not network.capacity_in_bytes:
        raise InputError("slices need capacities in bytes; give those, or read the trace without a slice size")
    listed = [policies] if isinstance(policies, str) else policies
    delay = delay or (objective if isinstance(objective, Delay) else Delay())
    players = [_player(contender, network, traffic, delay, seed, clock, objective) for contender in listed]
    warm = np.linspace(0, warmup, _WARMUP_WINDOWS + 1)[:-1]
    edges = np.append(warm, np.linspace(warmup, total, _BATCHES * _WINDOWS_EACH + 1)).astype(np.int64)
    link_count = len(network.links.costs) if network.links else 0
    totals, done = np.zeros((len(players), len(edges) - 1, LINKS + link_count)), 0

    def play(at: int, chunk: Chunk, bounds: Ints, begin: int, end: int) -> None:
        if done + begin == 0:  # an empty call compiles, and is not timed
            players[at].play(chunk, 0, 0, totals[at, 0])
        for window, (first, last) in enumerate(pairwise(np.clip(bounds, begin, end).tolist())):
            if last > first:
                players[at].play(chunk, first, last, totals[at, window])

    with ThreadPoolExecutor(cores()) if len(players) > 1 else nullcontext() as pool:
        for chunk in chunks(network, traffic, total, seed):
            # A short replay can be slow too, so it goes in steps for the sake of the progress.
            count, cut_from = len(chunk.items), chunk.cuts.requests
            step = max(_LEAST_STEP, max(total, count) // _STEPS)
            bounds = cut_from.searchsorted(edges) if len(cut_from) else edges - done
            for begin in range(0, count, step):
                end = min(begin + step, count)
                stretch = partial(play, chunk=chunk, bounds=bounds, begin=begin, end=end)
                list((pool.map if pool else map)(stretch, range(len(players))))
                if progress:
                    progress(int(cut_from[end - 1]) + 1 if len(cut_from) else done + end, total)
            done += count
    return [
        _result(player, rows, edges.tolist(), traffic, network.links)
        for player, rows in zip(players, totals, strict=True)
    ]


def _requests_of(warmup: int | timedelta, clock: Clock, traffic: Traffic) -> int:
    if not isinstance(warmup, timedelta):
        return warmup
    clock.require("a warm-up that is a duration")
    if warmup < timedelta(0):
        raise InputError("the warm-up must be 0s or longer")
    count = clock.requests_within(warmup)
    if count >= len(traffic) and not traffic._generated:
        length = timedelta(seconds=clock.times(np.array([len(traffic) - 1]))[0])
        raise InputError(f"the warm-up leaves no request to measure: the last comes after {duration_text(length)}")
    return count


def _player(
    contender: Contender,
    network: Network,
    traffic: Traffic,
    delay: Delay,
    seed: int,
    clock: Clock,
    objective: Objective,
) -> Contestant:
    if isinstance(contender, Replan):
        return ReplanningPlayer(contender, network, traffic, delay, seed, clock, objective)
    if isinstance(contender, str) and (called := policy_called(contender)).adapts:
        # `adaptive` accepts q and beta and ignores them, like any policy that has no use for them.
        built_from(lambda q=0.0, beta=0.0: None, contender.partition(":")[2], f"policy {called.name}")
        return AdaptivePlayer(network, traffic, delay, seed, clock, objective)
    if isinstance(contender, str) and called.needs_links:
        return PathPlayer(path_policy(contender), network, seed)
    if isinstance(contender, Mapping):
        return fixed_player("placement", contender, network, traffic, delay)
    return Player(online_policy(contender) if isinstance(contender, str) else contender, network, traffic, delay, seed)


def _result(player: Contestant, windows: Floats, edges: list[int], traffic: Traffic, links: Links | None) -> Replay:
    batches = windows[_WARMUP_WINDOWS:].reshape(_BATCHES, _WINDOWS_EACH, -1).sum(axis=1)
    total, sized, warmup = batches.sum(axis=0), traffic._sizes is not None, edges[_WARMUP_WINDOWS]
    if not total[REQUESTS]:
        raise InputError("no measured request is in reach of a station")
    ratios = {"hit_ratio": (HITS, REQUESTS)} | ({"byte_hit_ratio": (HIT_BYTES, BYTES)} if sized else {})
    if links or sized:
        ratios |= {"mean_cost": (COST, REQUESTS)} if links else {"mean_delay": (SECONDS, REQUESTS)}
    wholes = np.maximum(total, 1)  # responses without a body have no bytes
    means = {name: float(total[part] / wholes[whole]) for name, (part, whole) in ratios.items()}
    spread = stdtrit(_BATCHES - 1, 0.975) * np.sqrt(_BATCHES)
    used, backhaul = windows[:, REQUESTS] > 0, total[BYTES] - total[HIT_BYTES] + total[UNSENT] + total[FILLED]
    return Replay(
        policy=player.name,
        requests=int(total[REQUESTS]),
        hits=int(total[HITS]),
        hit_ratio=means["hit_ratio"],
        byte_hit_ratio=means.get("byte_hit_ratio"),
        mean_delay=means.get("mean_delay"),
        bytes_written=int(total[WRITTEN]) if sized else None,
        items_written=None if sized else round(total[WRITTEN] / USUAL_SIZE),
        backhaul_bytes=int(backhaul) if sized else None,
        backhaul_bytes_per_request=float(backhaul / total[REQUESTS]) if sized else None,
        backhaul_items=None if sized else round(backhaul / USUAL_SIZE),
        slice_bytes=slicing.slice_bytes if (slicing := traffic._slicing) else None,
        slice_requests=int(total[SLICES]) if slicing else None,
        sent_bytes=int(total[BYTES]) if slicing else None,
        mean_cost=means.get("mean_cost"),
        **(_on_links(links, total[LINKS:], sized) if links else {}),
        intervals={
            name: float(spread * np.std(batches[:, part] - means[name] * batches[:, whole], ddof=1) / wholes[whole])
            for name, (part, whole) in ratios.items()
        },
        seconds=player.seconds,
        placed_by=placed_by(traffic),
        unplaced=edges[-1] - warmup - int(total[REQUESTS]),
        warmup=warmup,
        over_time={"requests": np.array(edges[1:], float)[used].tolist()}
        | {
            name: (windows[used, part] / np.maximum(windows[used, whole], 1)).tolist()
            for name, (part, whole) in ratios.items()
        },
    )


def _on_links(links: Links, carried: Floats, sized: bool) -> dict[str, Any]:
    unit, amounts = ("bytes", carried) if sized else ("items", carried / USUAL_SIZE)
    each = [
        {"a": a, "b": b, unit: round(amount)}
        for (a, b, _), amount in zip(links.listed(), amounts.tolist(), strict=True)
    ]
    return {f"link_{unit}": round(amounts.sum()), "links": each}
