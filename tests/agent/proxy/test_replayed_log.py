"""A station's access log, replayed, gives what the station did."""

import asyncio
import random

import pytest

from cellcache import Network, Traffic, simulate
from tests.support.rig import Page, overlapping

SLICE = 2**16
SIZES = {"/film": 20 * SLICE + 1234, "/clip": 3 * SLICE, "/one": SLICE, "/small": 5000}


async def live_and_replayed(rig, capacity, algorithm, contender, seed, crosses=True):
    rig.origin.pages.update({path: Page(size) for path, size in SIZES.items()})
    log, dice, answers = rig.folder / "access.log", random.Random(seed), []
    await rig.start(overlapping(capacity, True, stations="a"), algorithm, slice_size=SLICE, access_log=log)
    for _ in range(80):
        path = dice.choice(["/film", "/film", *SIZES])
        first = dice.choice([0, dice.randrange(SIZES[path])])
        last = first + dice.choice([1, dice.randrange(3 * SLICE)])
        last = last if crosses else min(last, first | (SLICE - 1))
        answers.append(await rig.get("a", path, range=f"bytes={first}-{last}"))
        await asyncio.sleep(6)  # for five seconds, a door shares a finished download that it does not keep
    await rig.until_logged(log, len(answers))
    network = Network.from_regions([("a", 1)], capacity=capacity, capacity_in_bytes=True)
    (replay,) = simulate(network, Traffic.read(log, slice_size=SLICE, columns={"station": "door"}), [contender])
    # `X-Cache` is sent before the later slices are looked up, so the log says which requests were hits.
    live = (len(answers), log.read_text().count('" hit '), sum(len(got.body) for got in answers))
    return (*live, rig.origin.bytes_sent), (replay.requests, replay.hits, replay.sent_bytes, replay.backhaul_bytes)


@pytest.mark.slow
@pytest.mark.parametrize(("slices", "seed", "crosses"), [(4, 1, False), (8, 2, False), (40, 3, True)])
async def test_lru_takes_the_same_bytes_from_the_origin_live_and_replayed(rig, slices, seed, crosses):
    """A door reads ahead only within the range that was asked for, so a user who takes all of it costs no more."""
    live, replayed = await live_and_replayed(rig, slices * SLICE, "lru", "lru", seed, crosses)
    assert live == replayed and 0 < live[1] < live[0]


@pytest.mark.slow
async def test_reading_ahead_changes_a_full_caches_bytes_by_a_few_slices(rig):
    """A door opens the next slice before the current one can evict it. A replay takes them strictly in turn."""
    live, replayed = await live_and_replayed(rig, 8 * SLICE, "lru", "lru", 6)
    assert live[2] == replayed[2] and live[3] == pytest.approx(replayed[3], abs=2 * SLICE)


@pytest.mark.slow
async def test_a_slice_that_no_plan_has_is_fetched_whole_live_and_replayed(rig):
    live, replayed = await live_and_replayed(rig, 8 * SLICE, "robr", {"a": []}, 4)
    assert live == replayed
