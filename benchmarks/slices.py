"""Large files and variants at real sizes: what the origin sends, and whole downloads beside the last release.

Each site has its own agent under `adaptive`. The origin is an nginx, whose log gives the bytes. Every body is checked.
"""

import os
import random
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from http.client import HTTPConnection
from itertools import cycle, islice, pairwise, product
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np

from benchmarks.films import MB, behind_a_link, sites, watch, write_film
from benchmarks.measure import cpu_seconds, table
from cellcache._model.slices import DEFAULT_SLICE_BYTES, split_slice
from tests.support.origins import logged_origin
from tests.support.released import NEW, RELEASES, Code, archive_of, at_once
from tests.support.testbeds import kill
from tests.support.users import fetch

DISK_BYTES, ROUND_TRIP_S, CROWD, LEARN_EVERY_S = 200 * MB, 0.04, 21, 5
#: The sizes of 93 MB of scripts, images, downloads and films.
MIXED = [50_000] * 40 + [500_000] * 10 + [2 * MB] * 5 + [8 * MB] * 2 + [20 * MB, 40 * MB]
LANGUAGES = ("de", "en", "fr")
_LOCATIONS = "location = /page { add_header Vary Accept-Language; return 200 $http_accept_language; }"
_LOCATIONS += "location ~ /downloaded$ { try_files /downloaded =404; }"
#: The round trip and the rate of the way to each origin. The fast one is reached directly.
ORIGINS = {"fast": None, "delayed": (ROUND_TRIP_S, None), "limited": (ROUND_TRIP_S, 400e6)}
DOWNLOAD_BYTES, TURNS = 100 * MB, 5


def row(case, result, target=""):
    return {"Case": case, "Result": result, "Target": target}


def settled_bytes(origin, film=None):
    """What the origin has sent, once nothing more has been asked of it for a second."""
    before, path = None, film and f"/{film.name}"
    while (sent := origin.bytes_sent(path)) != before:
        before = sent
        time.sleep(1)
    return sent


def probe(origin, doors):
    with (film := origin.files / "probed").open("wb") as file:
        file.write(b"\1\2")
        file.truncate(3000 * MB)
    watch(doors[0], film, 0, 2, is_open_ended=False)
    return row("A probe of 2 bytes in 3 GB", f"{settled_bytes(origin, film) / MB:.1f} MB", "16 MB")


def crowd(origin, doors, where, target):
    film, first, count = write_film(origin.files / f"crowded-{len(doors)}", 100 * MB), 40 * MB, 20 * MB
    at_once(*(partial(watch, door, film, first, count, is_open_ended=False) for door in islice(cycle(doors), CROWD)))
    touched = (first + count - 1) // DEFAULT_SLICE_BYTES - first // DEFAULT_SLICE_BYTES + 1
    fetched = settled_bytes(origin, film)
    result = f"{fetched / MB:.1f} MB: each of {touched} slices {fetched / DEFAULT_SLICE_BYTES / touched:.2f} times"
    return row(f"{CROWD} viewers of one range of 20 MB, {where}", result, target)


def leaver(origin, doors, how, bytes_per_s):
    film, count = write_film(origin.files / f"left-{bytes_per_s}", 150 * MB), 20 * MB
    watch(doors[0], film, 0, count, bytes_per_s=bytes_per_s)
    beyond = settled_bytes(origin, film) - count
    result = f"{beyond / MB:.1f} MB more, or {beyond / DEFAULT_SLICE_BYTES:.1f} slices"
    return row(f"A viewer reads 20 MB of 150 {how}, and leaves", result, "A few slices")


def languages(origin, doors):
    for _, door, language in product(range(4), doors, LANGUAGES):
        assert fetch(f"{door}/page", {"Accept-Language": language})[1] == language.encode()
    return row("Three languages in 36 requests at three doors", f"{len(origin.sent('/page'))} fetches", "3")


def fetched_for_a_play(origin, door, film, **options):
    before = origin.bytes_sent(f"/{film.name}")
    watch(door, film, **options)
    return settled_bytes(origin, film) - before


def held_only_by_b(bed, first):
    """The bytes of the slices from `first` on that no other station has."""
    held = bed.lists("held")
    slices = [split_slice(item)[1] for item in set(held.pop("b")).difference(*held.values())]
    return sum(each.end - each.first for each in slices if each.end > first)


def replays(origin, bed):
    def plays():
        return ", ".join(f"{fetched_for_a_play(origin, door, film) / MB:.0f}" for door in doors) + " MB"

    film, doors = write_film(origin.files / "replayed", 330 * MB), list(bed.doors.values())
    epoch = bed.client.status().epoch
    yield row("A film of 330 MB, played at each of three doors in turn", plays(), "33 MB for the third")
    yield row("Three more plays", plays(), "33 MB each")
    before = origin.bytes_sent()
    time.sleep(3 * LEARN_EVERY_S)
    fills, demands = origin.bytes_sent() - before, bed.client.status().epoch - epoch
    yield row(
        "A pause of three periods of learning", f"{fills / MB:.0f} MB; new epochs since the first play: {demands}"
    )
    yield row("Three plays after it", plays(), "33 MB each")
    began, lost = time.monotonic(), held_only_by_b(bed, film.stat().st_size // 2)
    fetched = fetched_for_a_play(origin, doors[0], film, midway=partial(kill, bed.agents[1].child))
    result = f"Every byte right; {fetched / MB:.0f} MB, within {time.monotonic() - began:.0f} s"
    yield row("One more, with a neighbour killed halfway", result, f"What it alone held: {lost / MB:.0f} MB")


def mixed(origin, doors, rounds=10):
    files = [write_film(origin.files / f"mixed-{number}", size) for number, size in enumerate(MIXED)]
    chance, before, totals = random.Random(0), origin.bytes_sent(), []
    for _ in range(rounds):
        for file in chance.sample(files, len(files)):
            is_right = fetch(f"{chance.choice(doors)}/{file.name}")[1] == file.read_bytes()
            assert is_right, file.name
        totals.append(settled_bytes(origin) - before)
    each_round = ", ".join(f"{(after - before) / MB:.0f}" for before, after in pairwise([0, *totals]))
    result = f"{totals[-1] / MB:.0f} MB, or {totals[-1] / sum(MIXED):.2f} times. By round: {each_round}"
    return row(
        f"{sum(MIXED) / MB:.0f} MB in {len(files)} files, {rounds} times, on four sites of 30 MB", result, "1.5 times"
    )


def fetches(folder, origin):
    @contextmanager
    def cold(regions, disk_bytes=DISK_BYTES):
        with (
            tempfile.TemporaryDirectory(dir=folder) as own,
            sites(Path(own), regions, disk_bytes, LEARN_EVERY_S, origin=far_origin) as bed,
        ):
            yield bed, list(bed.doors.values())

    with behind_a_link(origin.url, ROUND_TRIP_S) as far_origin:
        with cold(["abc"]) as (_, doors):
            yield probe(origin, doors)
            yield crowd(origin, doors, "at three doors", "Once")
            yield leaver(origin, doors, "at 10 MB/s", 10 * MB)
            yield leaver(origin, doors, "at full speed", None)
            yield languages(origin, doors)
        with cold(["ab", "bc", "cd", "de"]) as (_, doors):
            yield crowd(origin, doors, "on a chain of five", "3 times")
        with cold(["abc"]) as (bed, _):
            yield from replays(origin, bed)
        with cold(["abcd"], 30 * MB) as (_, doors):
            yield mixed(origin, doors)


def download_s(door, target, expected):
    """The body is compared afterwards, so that the client is not what is timed."""
    body = bytearray(b"\1") * len(expected)
    with closing(HTTPConnection(urlsplit(door).netloc, timeout=60)) as connection:
        began = time.perf_counter()
        connection.request("GET", target)
        size = connection.getresponse().readinto(body)
        seconds = time.perf_counter() - began
    is_right = size == len(expected) and body == expected
    assert is_right, target
    return seconds


def downloads(folder, origin, names):
    """Both networks run at once and take turns, so that a slow spell of the machine falls on both."""
    film = write_film(origin.files / "downloaded", DOWNLOAD_BYTES)
    expected, turns = film.read_bytes(), defaultdict(list)
    with ExitStack() as stack:
        urls = {
            kind: stack.enter_context(behind_a_link(origin.url, *link)) if link else origin.url
            for kind, link in ORIGINS.items()
        }
        own = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=folder)))
        routes = ",".join(f"/{kind}/={url}" for kind, url in urls.items())
        beds = [
            stack.enter_context(sites(own / name, [names], 2000 * MB, learn_every_s=3600, code=code, route=routes))
            for name, code in (("released", Code(folder / "released")), ("today", NEW))
        ]
        for kind, turn, bed in product(ORIGINS, range(TURNS), beds):
            for state in ("cold", "warm"):
                os.sync()  # or one download would pay for the writes of the last
                # A warm download does not reach the origin, so the three origins' turns are pooled.
                case = f"Cold, {kind} origin" if state == "cold" else "Warm"
                door = bed.doors[names[turn % len(names)]]
                busy_before = cpu_seconds(children := [agent.child for agent in bed.agents])
                seconds = download_s(door, f"/{kind}/{film.name}?{turn}", expected)
                turns[case, bed].append((seconds, cpu_seconds(children) - busy_before))
    for case in sorted({case for case, _ in turns}):
        (released, today), busy = np.transpose([np.median(turns[case, bed], axis=0) for bed in beds])
        yield {
            f"{DOWNLOAD_BYTES // MB} MB": case,
            "Sites": len(names),
            f"`{RELEASES[-1]}`, s": f"{released:.2f}",
            "Today, s": f"{today:.2f}",
            "Ratio": f"{today / released:.2f}",
            "The agents' processor time, then and today, s": f"{busy[0]:.2f}, {busy[1]:.2f}",
        }


def main():
    with tempfile.TemporaryDirectory() as name, logged_origin(Path(name, "origin"), _LOCATIONS) as origin:
        folder = Path(name)
        table(fetches(folder, origin))
        archive_of(RELEASES[-1]).extractall(folder / "released")
        table(each for names in ("a", "abc") for each in downloads(folder, origin, names))
