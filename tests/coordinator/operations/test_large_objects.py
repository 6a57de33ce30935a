"""Jobs, explanations and the savings cover every slice and variant, with one agent at each of three sites."""

import gzip
import json
import os
import re

import pytest
from playwright.sync_api import expect

from cellcache import Network
from cellcache_cli._testbed.testbed import Testbed, all_converged
from cellcache_services import Policy
from tests.support.films import (
    FILM_BYTES,
    FILM_SLICES,
    LANGUAGES,
    SCRIPT,
    SLICE,
    film_origin,
    held_of,
    in_languages,
    on_disk,
    watch,
)
from tests.support.operating import CALM, ctl, ended
from tests.support.testbeds import eventually, http
from tests.support.users import fetch

pytestmark = pytest.mark.slow
#: `c` is out of the others' reach, so every slice has at least two copies.
NETWORK = Network.from_regions([("ab", 2), ("c", 1)], capacity=20_000_000, capacity_in_bytes=True)


@pytest.fixture(scope="module")
def bed(tmp_path_factory):
    with film_origin(tmp_path_factory.mktemp("origin")) as origin, Testbed(tmp_path_factory.mktemp("sites")) as bed:
        bed.start(
            [["a"], ["b"], ["c"]], doors=True, origin=origin.url, slice_size=SLICE, access_log=bed.folder / "access.log"
        )
        bed.origin, bed.env = origin, os.environ | {"CELLCACHE_URL": bed.url, "CELLCACHE_TOKEN": bed.token}
        bed.client.set_policy(Policy(algorithm="adaptive", **CALM | {"suspect_s": 15.0}))
        bed.client.set_network(NETWORK)
        bed.wait_for(all_converged)
        yield bed


def watched(bed, target, doors="ac"):
    """Return a new film's bytes, once both groups of sites hold all of it, and its slices by station."""
    body = bed.origin.add(target)

    def is_everywhere():
        held = watch(bed, target, body, doors)
        return len({*held.get("a", ()), *held.get("b", ())}) == len(held.get("c", ())) == FILM_SLICES and held

    return body, eventually(is_everywhere)


def with_variants(bed, target):
    eventually(lambda: all(in_languages(bed, door, target) for door in "ac"))
    return eventually(lambda: len(held := held_of(bed, target)) == bed.client.why(target).copies and held)


def recut(bed, target):
    """Put a new version at the origin. A plan may fetch a purged slice again at once, and this tells the two apart."""
    return bed.origin.add(target, FILM_BYTES + 1)


def is_served(bed, target, body, doors="abc"):
    """The end is asked for first, so that the first slice cannot be what reveals a new version."""
    ends = {fetch(bed.doors[door] + target, {"Range": f"bytes={3 * SLICE}-"})[1] for door in doors}
    return ends == {body[3 * SLICE :]} and all(fetch(bed.doors[door] + target)[1] == body for door in doors)


@pytest.mark.parametrize(
    ("target", "named"),
    [
        ("/name/film", {"target": "https://www.example.net/name/film"}),
        ("/prefix/film", {"prefixes": ["/prefix/"]}),
        ("/pattern/film.mp4", {"patterns": ["/pattern/*.mp4"]}),
        ("/tagged/film", {"tags": ["sport"]}),
    ],
)
def test_a_purge_drops_every_slice_and_no_other(bed, target, named):
    watched(bed, bystander := f"/other{target}")
    old, held = watched(bed, target)
    assert on_disk(bed, old) >= held.keys()
    new, others = recut(bed, target), held_of(bed, bystander)

    def is_previewed():
        dropped, slices = bed.client.dry_run().start_job("purge", **named).dropped, held_of(bed, target).values()
        return dropped.copies == dropped.slices == (0 if "tags" in named else sum(map(len, slices)))

    eventually(is_previewed)
    job = ended(bed, bed.client.start_job("purge", **named))
    assert job.state == "done" and len(held) <= job.matched <= 3  # a plan may have added a station
    eventually(lambda: not on_disk(bed, old))
    assert all(set(items) <= set(held_of(bed, bystander)[name]) for name, items in others.items())
    assert is_served(bed, target, new)


def test_a_trigger_purges_slices_and_variants(bed):
    old, _ = watched(bed, "/trigger/film")
    with_variants(bed, "/menu/trigger")
    recut(bed, "/trigger/film")
    before = len(bed.origin.sent("/menu/trigger"))
    urls = [f"https://www.example.net{path}" for path in ("/trigger/film", "/menu/trigger")]
    command = {"cdn-path": ["AS64496:1"], "trigger": {"type": "purge", "content.urls": urls}}
    headers = {"Authorization": f"Bearer {bed.token}", "Content-Type": "application/cdni; ptype=ci-trigger-command"}
    made = http.post(f"{bed.url}/v1/triggers", content=json.dumps(command), headers=headers).raise_for_status()
    eventually(lambda: http.get(made.url.join(made.headers["location"])).json()["status"] == "complete")
    eventually(lambda: not on_disk(bed, old))
    in_languages(bed, "c", "/menu/trigger")
    eventually(lambda: len(bed.origin.sent("/menu/trigger")) >= before + len(LANGUAGES))


def test_a_soft_purge_has_the_origin_confirm_slices_and_variants_without_sending_them(bed):
    body, _ = watched(bed, "/soft/film")
    with_variants(bed, "/menu/soft")
    job = ended(bed, bed.client.start_job("purge", targets=["/soft/film", "/menu/soft"], soft=True))
    assert re.match("Marked [456] copies as stale", job.summary)
    assert fetch(bed.doors["c"] + "/soft/film")[1] == body
    in_languages(bed, "c", "/menu/soft")

    def confirmed(target):
        return sum(each.status == 304 for each in bed.origin.sent(target))

    eventually(lambda: confirmed("/soft/film") and confirmed("/menu/soft") == len(LANGUAGES))
    assert len(held_of(bed, "/soft/film")["c"]) == FILM_SLICES
    ended(bed, bed.client.start_job("purge", "/soft/film", soft=True))
    assert is_served(bed, "/soft/film", recut(bed, "/soft/film"))


def test_a_ban_drops_every_slice_and_keeps_them_out_of_the_plan(bed):
    body, _ = watched(bed, "/banned/film")

    def is_planned():
        assert fetch(bed.doors["c"] + "/banned/film")[1] == body
        return any("/banned/film#" in item for item in bed.client.station("c").wanted)

    eventually(is_planned, 60)
    with_variants(bed, "/menu/banned")
    assert 4 <= ended(bed, bed.client.start_job("ban", targets=["/banned/film", "/menu/banned"])).matched <= 6
    for door in "abcabc":
        assert fetch(bed.doors[door] + "/banned/film")[1] == body
        assert not in_languages(bed, door, "/menu/banned")
    assert held_of(bed, "/banned/") == held_of(bed, "/menu/banned") == {}
    assert bed.client.holders("/banned/film").wanted_by == []
    assert {each.reason for each in bed.client.why("/banned/film").stations} == {"it is banned"}


def test_a_pin_keeps_a_large_object_whole_and_a_page_in_every_language(bed):
    body, _ = watched(bed, "/pinned/film")
    job = ended(bed, bed.client.start_job("pin", "/menu/pinned", prefixes=["/pinned/"]))
    assert (job.state, job.matched, bed.client.rules().pinned) == ("done", 6, ("/menu/pinned", "/pinned/film"))
    eventually(lambda: all(in_languages(bed, door, "/menu/pinned") for door in "abc"))
    # The pin's own fill named no language.
    eventually(lambda: [each.variants for each in bed.client.why("/menu/pinned").stations] == [4, 4, 4])
    before = bed.origin.sent(("/pinned/", "/menu/pinned"))
    for door in "abc":
        assert in_languages(bed, door, "/menu/pinned")
        assert fetch(bed.doors[door] + "/pinned/film", {"Range": "bytes=70000-200000"})[1] == body[70_000:200_001]
    why = bed.client.why("/pinned/film")
    assert [(each.reason, each.size) for each in why.stations] == [("it is pinned", FILM_BYTES)] * 3
    assert why.reach == pytest.approx(1) and bed.origin.sent(("/pinned/", "/menu/pinned")) == before
    assert not bed.client.status().problems


def test_a_put_through_a_door_invalidates_every_slice_in_reach(bed):
    old, _ = watched(bed, "/put/film")
    http.put(bed.doors["a"] + "/put/film", content=(new := old[::-1] + b"and more")).raise_for_status()
    eventually(lambda: on_disk(bed, old) <= {"c"})
    assert is_served(bed, "/put/film", new, "ab")


def test_why_says_who_holds_which_bytes(bed, page):
    body, second = bed.origin.add("/why/film"), {"Range": f"bytes={SLICE}-{SLICE + 9}"}
    for headers in (second, {"Range": f"bytes={5 * SLICE}-"}):
        fetch(bed.doors["c"] + "/why/film", headers)
    why = eventually(lambda: (now := bed.client.why("/why/film")).slices == 2 and now)
    (at_c, *_), share = why.stations, (SLICE + 1000) / len(body)
    assert (why.size, why.copies, why.share) == (len(body), 1, share) and 0 < why.reach < share
    assert (at_c.station, at_c.size, at_c.spans) == ("c", SLICE + 1000, ((SLICE, 2 * SLICE), (5 * SLICE, len(body))))
    assert bed.client.why(f"/why/film#bytes=0-{SLICE - 1}").item == "/why/film"
    said, held = ctl(bed, "why", "/why/film").stdout, "2 slices (20.2%): 65.5 kB to 131 kB, 328 kB to 329 kB"
    assert "It is at 1 of 3 stations, in 2 slices: 20% of its bytes, and a user reaches " in said
    assert re.search(rf"c +{re.escape(held)} +\d+ s +users asked for these slices", said)
    page.goto(bed.url)
    page.locator("#item").fill("/why/film")
    expect(page.locator("#why-rows tr").first).to_contain_text(held.replace("%", " %"), timeout=30_000)
    page.locator("#station").fill("c")
    expect(page.locator("#station-facts")).to_contain_text("/why/film (2 slices)", timeout=30_000)


def test_why_says_what_a_whole_copy_is_made_of(bed):
    with_variants(bed, "/menu/why")
    assert fetch(bed.doors["c"] + "/app.js")[1] == SCRIPT
    eventually(lambda: bed.client.why("/app.js").copies)
    script, menu = (
        {each.station: each for each in bed.client.why(url).stations}["c"] for url in ("/app.js", "/menu/why")
    )
    assert (script.variants, script.is_compressed, script.size) == (1, True, len(gzip.compress(SCRIPT)))
    assert (menu.variants, menu.is_compressed, menu.size) == (3, False, sum(map(len, LANGUAGES.values())))


def in_access_logs(bed):
    sizes = re.findall(r'" \d{3} (\d+) "', (bed.folder / "access.log").read_text())
    return len(sizes), sum(map(int, sizes))


def test_the_savings_agree_with_the_origins_log_and_with_what_users_got(bed):
    def settled():
        status, sent = bed.client.status(), bed.origin.sent()
        return status.bytes_from_origin == sum(each.bytes for each in sent) and status

    def served(status):
        flows = (status.savings.local, status.savings.neighbour, status.savings.origin)
        return sum(flow.requests for flow in flows), status.bytes_served

    def is_all_reported():
        return (now := settled()) and served(now) == in_access_logs(bed) and served(now)

    (requests, size), body, got = eventually(is_all_reported), bed.origin.add("/saved/film"), []
    for door in "abcabc":
        for span in ("0-1", f"{SLICE - 5}-{2 * SLICE + 5}", "0-", "-10"):
            got.append(fetch(bed.doors[door] + "/saved/film", {"Range": f"bytes={span}"})[1])
        got += [fetch(bed.doors[door] + "/menu/saved", {"Accept-Language": each})[1] for each in LANGUAGES]
    eventually(lambda: (now := settled()) and served(now) == (requests + len(got), size + sum(map(len, got))))
    assert 2 * len(body) <= sum(each.bytes for each in bed.origin.sent("/saved/")) < sum(map(len, got)) / 2
