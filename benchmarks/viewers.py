"""Viewers who stop early: bytes from the origin and time to the first byte, beside nginx with its `slice` module.

Every set-up starts cold, has the same disks, and gets the same requests at the same times. Films and time are scaled
down, but slices are not. Seed 0 is for development; the manual's figures come from `SEED`.
"""

import os
import shutil
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from itertools import product, starmap
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.films import MB, behind_a_link, sites, watch, write_film
from benchmarks.measure import table
from benchmarks.nginx_slices import nginx_sites
from cellcache import Demand
from cellcache._model.slices import DEFAULT_SLICE_BYTES
from tests.support.origins import logged_origin

SEED = 1
SITES, DISK_BYTES, ROUND_TRIP_S = "abcd", 150 * MB, 0.04
FILMS, FILM_BYTES, ZIPF = 30, (50 * MB, 150 * MB), 0.9
#: A film of 4 Mbit/s, played 30 times as fast. The coordinator's period of a minute is shortened alike.
VIEWERS, ARRIVALS_S, BYTES_PER_S, LEARN_EVERY_S = 200, 45, 15 * MB, 2
#: Those who do not stay to the end leave after an exponential share of the film, with this mean.
STAYING, MEAN_SHARE = 0.15, 0.15
#: The chance of a first seek, and of each further one. A seek skips up to half of what is left.
SEEKING = 0.25


class Viewer(NamedTuple):
    arrives_s: float
    site: int
    film: Path
    #: The first byte and the length of each stretch that is watched. Each is one request.
    stretches: list[tuple[int, int]]


def stretches_of(random, size):
    to_watch = size if random.random() < STAYING else 1 + int(size * min(1, random.exponential(MEAN_SHARE)))
    first, stretches = 0, []
    while (most := min(to_watch, size - first)) > 0:
        count = int(random.integers(1, most + 1)) if random.random() < SEEKING else most
        stretches.append((first, count))
        first, to_watch = first + count, to_watch - count
        first += int(random.uniform(0, 0.5) * (size - first))
    return stretches


def audience(folder, seed):
    """Write the films, and return their viewers in the order of arrival."""
    random = np.random.default_rng(seed)
    films = [write_film(folder / f"{rank}.mp4", int(random.integers(*FILM_BYTES))) for rank in range(FILMS)]
    chosen = random.choice(films, VIEWERS, p=Demand.zipf(ZIPF, FILMS).popularity)
    return [
        Viewer(arrives_s, int(random.integers(len(SITES))), film, stretches_of(random, film.stat().st_size))
        for arrives_s, film in zip(np.sort(random.uniform(0, ARRIVALS_S, VIEWERS)), chosen, strict=True)
    ]


def distinct_bytes(viewers):
    """What caches with endless disks and no slices would fetch."""
    total, reached = 0, {}
    for film, first, count in sorted((viewer.film, *each) for viewer in viewers for each in viewer.stretches):
        total += max(0, first + count - max(first, reached.get(film, 0)))
        reached[film] = max(first + count, reached.get(film, 0))
    return total


def play(viewers, doors):
    """Return each request's seconds to the first byte."""

    def view(viewer):
        return [watch(doors[viewer.site], viewer.film, *each, bytes_per_s=BYTES_PER_S) for each in viewer.stretches]

    began, viewings = time.monotonic(), []
    with ThreadPoolExecutor(len(viewers)) as pool:
        for viewer in viewers:
            time.sleep(max(0, began + viewer.arrives_s - time.monotonic()))
            viewings.append(pool.submit(view, viewer))
    return [wait_s for viewing in viewings for wait_s in viewing.result()]


def bytes_on_disk(folder):
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                total += 512 * os.stat(f"{parent}/{name}").st_blocks
    return total


@contextmanager
def disk_samples(folders):
    """Yield a list that gains the bytes in each folder four times a second."""
    samples, done = [], threading.Event()

    def sample():
        while not done.wait(0.25):
            samples.append([bytes_on_disk(folder) for folder in folders])

    (thread := threading.Thread(target=sample)).start()
    try:
        yield samples
    finally:
        done.set()
        thread.join()


@contextmanager
def agents(folder, origin):
    with sites(folder, [SITES], DISK_BYTES, learn_every_s=LEARN_EVERY_S, origin=origin) as bed:
        yield list(bed.doors.values()), [bed.folder / agent.child.name for agent in bed.agents]


def rival(mebibytes, is_hashed, min_uses):
    def start(folder, origin):
        return nginx_sites(folder, len(SITES), origin, DISK_BYTES, mebibytes * 2**20, is_hashed, min_uses)

    return f"nginx {'hashing' if is_hashed else 'alone'}, {mebibytes} MiB, `min_uses {min_uses}`", start


#: 1 MiB is nginx's usual slice. With `min_uses 2` it keeps a slice only from its second request.
RIVALS = product(sorted({1, DEFAULT_SLICE_BYTES // 2**20}), (False, True), (1, 2))
SET_UPS = dict([("cellcache", agents), *starmap(rival, RIVALS)])


def row(folder, origin, viewers, name, set_up):
    before = origin.bytes_sent()
    with behind_a_link(origin.url, ROUND_TRIP_S) as far_origin, set_up(folder, far_origin) as (doors, disks):
        with disk_samples(disks) as samples:
            waits_ms = 1000 * np.array(play(viewers, doors))
        fetched = origin.bytes_sent() - before
    shutil.rmtree(folder)
    return {
        "Set-up": name,
        "From the origin, MB": f"{fetched / MB:,.0f}",
        "Of the bytes watched": f"{fetched / watched_bytes(viewers):.1%}",
        "First byte: median, ms": f"{np.median(waits_ms):.0f}",
        "95th percentile, ms": f"{np.percentile(waits_ms, 95):.0f}",
        "A site's disk: peak, MB": f"{np.max(samples) / MB:.0f}",
        "Mean in the second half, MB": f"{np.mean(samples[len(samples) // 2 :]) / MB:.0f}",
    }


def watched_bytes(viewers):
    return sum(count for viewer in viewers for _, count in viewer.stretches)


def main(seed=SEED, set_ups=SET_UPS):
    with tempfile.TemporaryDirectory() as name, logged_origin(Path(name, "origin")) as origin:
        viewers = audience(origin.files, seed)
        print(
            f"{len(viewers)} viewers make {sum(len(viewer.stretches) for viewer in viewers)} requests, and watch "
            f"{watched_bytes(viewers) / MB:,.0f} MB, of which {distinct_bytes(viewers) / MB:,.0f} MB are distinct. "
            f"The films have {bytes_on_disk(origin.files) / MB:,.0f} MB, and each of {len(SITES)} disks "
            f"{DISK_BYTES / MB:.0f} MB.\n"
        )
        table(map(partial(row, Path(name, "sites"), origin, viewers), set_ups, set_ups.values()))
