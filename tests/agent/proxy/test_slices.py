"""Large objects in slices, with an agent at each site."""

import asyncio
import base64
import email
import hashlib
import random

import pytest

from cellcache import Network
from cellcache._model.slices import Slice, object_of
from cellcache_agent._proxy.lead import MOST_LEAD
from tests.support.origins import Answer
from tests.support.rig import Page, analysis_of, body_of, overlapping

SLICE = 2**16
SIZE = 20 * SLICE + 1234
FILM = body_of("/film", 1, SIZE)
POLICIES = ["adaptive", "hashed-sieve", "multi-lru-all", "lru", "robr"]


async def start(rig, algorithm="adaptive", slices=30, stations="abc", **page):
    rig.origin.pages["/film"] = Page(SIZE, **page)
    await rig.start(overlapping(slices * SLICE, True, stations=stations), algorithm, slice_size=SLICE)
    return rig.origin.pages["/film"]


def span(first, end=None):
    return f"bytes={first}-{'' if end is None else end - 1}"


def held(rig):
    return {item for site in rig.sites.values() for item in site.held}


async def play(rig, door="a", **headers):
    """Returns the body, and the bytes that it took from the origin."""
    before = rig.origin.bytes_sent
    got = await rig.get(door, "/film", **headers)
    await asyncio.sleep(1)
    assert got.is_whole
    return got.body, rig.origin.bytes_sent - before


@pytest.mark.parametrize("algorithm", POLICIES)
async def test_any_range_at_any_door_gets_the_files_own_bytes(rig, algorithm):
    await start(rig, algorithm, slices=5)
    draw = random.Random(1)
    edges = [0, 1, SLICE - 1, SLICE, SLICE + 1, 7 * SLICE, 20 * SLICE, SIZE - 1, SIZE]
    for _ in range(25):
        first, end = sorted(draw.sample([*edges, *draw.sample(range(1, SIZE), 4)], 2))
        asked = draw.choice([span(first, end), span(first), f"bytes=-{SIZE - first}"])
        end = end if asked == span(first, end) else SIZE
        got = await rig.get(draw.choice("abc"), "/film", range=asked)
        assert (got.status, got.headers["content-range"]) == (206, f"bytes {first}-{end - 1}/{SIZE}")
        assert got.body == FILM[first:end] and got.headers["content-length"] == str(end - first)
    assert (await rig.get("b", "/film")).body == FILM


async def test_conditions_and_odd_ranges_are_answered_as_for_a_whole_object(rig):
    await start(rig)
    for door in "abcabc":
        for headers, status, body in [
            ({"if_none_match": '"1"'}, 304, b""),
            ({"if_match": '"0"', "range": span(9 * SLICE)}, 412, b""),
            ({"range": span(SIZE)}, 416, b""),
            ({"range": span(99 * SLICE)}, 416, b""),
            ({"range": span(9 * SLICE), "if_range": '"0"'}, 200, FILM),
            ({"range": span(9 * SLICE), "if_range": '"1"'}, 206, FILM[9 * SLICE :]),
        ]:
            got = await rig.get(door, "/film", **headers)
            assert (got.status, got.body == body) == (status, True), headers
        head = await rig.get(door, "/film", "HEAD")
        assert (head.status, head.headers["content-length"], "content-range" in head.headers) == (200, str(SIZE), False)
    assert head.is_hit

    got = await rig.get("a", "/film", range=f"bytes={3 * SLICE - 5}-{3 * SLICE + 5},7-9,-4")
    parts = email.message_from_bytes(f"content-type: {got.headers['content-type']}\r\n\r\n".encode() + got.body)
    bodies = [part.get_payload(decode=True) for part in parts.get_payload()]
    assert bodies == [FILM[3 * SLICE - 5 : 3 * SLICE + 6], FILM[7:10], FILM[-4:]]


@pytest.mark.parametrize("algorithm", POLICIES)
@pytest.mark.parametrize("asked", ["bytes=0-1", "bytes=700000-700001"])
async def test_a_probe_fetches_one_slice(rig, algorithm, asked):
    await start(rig, algorithm)
    assert (await play(rig, range=asked))[1] <= SLICE * (3 if algorithm == "multi-lru-all" else 1)  # all three keep it


@pytest.mark.parametrize("algorithm", ["adaptive", "hashed-sieve", "robr"])
@pytest.mark.parametrize("slices", [1, 30])
async def test_a_crowd_on_one_range_fetches_each_slice_once(rig, algorithm, slices):
    await start(rig, algorithm, slices, wait_s=0.05)

    async def view(number):
        await asyncio.sleep(0.02 * number * (slices > 1 or algorithm == "robr"))
        return (await rig.get("abc"[number % 3], "/film", range=span(5 * SLICE + 9, 10 * SLICE + 9))).body

    assert {*await asyncio.gather(*map(view, range(21)))} == {FILM[5 * SLICE + 9 : 10 * SLICE + 9]}
    assert sorted(rig.origin.ranges_asked.values()) == [1] * 6


async def test_on_a_chain_a_slice_is_fetched_at_most_three_times_on_average(rig):
    chain = Network.from_regions(
        [(pair, 1) for pair in ("ab", "bc", "cd", "de")], capacity=30 * SLICE, capacity_in_bytes=True
    )
    rig.origin.pages["/film"] = Page(SIZE, wait_s=0.05)
    await rig.start(analysis_of(chain), "adaptive", slice_size=SLICE)
    assert {each.body for each in await asyncio.gather(*(rig.get(door, "/film") for door in "abcde" * 4))} == {FILM}
    assert rig.origin.bytes_sent <= 3 * SIZE


@pytest.mark.parametrize("leaves", [True, False])
async def test_a_viewer_who_leaves_or_stalls_stops_the_fetching(rig, leaves):
    await start(rig, wait_s=0.2)
    response, read = await rig.open("a", "/film", range="bytes=0-"), 0
    while read < 8 * SLICE:
        read += len(await response.body.read(None))
    if leaves:
        response.body.close()
    await asyncio.sleep(60)
    assert rig.origin.bytes_sent <= (10 + MOST_LEAD) * SLICE  # one more slice is on its way to the viewer
    if not leaves:
        assert (await rig.finish(response)).body == FILM[read:]
    await asyncio.sleep(10)
    assert not any(site.cache._filler.downloads._by_key for site in rig.sites.values())


async def test_slices_are_read_ahead_of_a_reader_that_keeps_up(rig):
    await start(rig, wait_s=1)
    assert (await rig.get("a", "/film")).total_s < 21 / 2  # one after the other, they would take 21 s


@pytest.mark.parametrize("door", "abc")
async def test_a_file_that_no_disk_holds_is_held_by_three(rig, door):
    await start(rig, slices=13)
    assert await play(rig, "a") == (FILM, SIZE)
    await play(rig, "b")
    await asyncio.sleep(10)
    assert await play(rig, door) == (FILM, 0)
    assert held(rig) == {Slice.at(first, SLICE).id_in("/film") for first in range(0, SIZE, SLICE)}


@pytest.mark.parametrize("fault", ["killed", "silent"])
async def test_a_dead_neighbour_in_mid_file_costs_its_slices(rig, fault):
    await start(rig)
    await play(rig)
    before, lost = rig.origin.bytes_sent, rig.sites["b"].held - rig.sites["a"].held - rig.sites["c"].held
    response = await rig.open("a", "/film")
    first = await response.body.read(None)
    rig.sites["b"].kill() if fault == "killed" else rig.cut_off("b")
    rest = await rig.finish(response)
    assert first + rest.body == FILM and rest.is_whole
    assert 0 < rig.origin.bytes_sent - before <= len(lost) * SLICE


@pytest.mark.parametrize("honours_conditions", [True, False])
@pytest.mark.parametrize("change", ["content", "length", "ranges too"])
async def test_a_file_that_changes_in_mid_download_cuts_it_and_the_next_is_new(rig, honours_conditions, change):
    page = await start(rig, honours_conditions=honours_conditions)
    response = await rig.open("a", "/film")
    first = await response.body.read(None)
    if change == "length":  # under the same validator
        page.size += 5
    else:
        page.version, page.honours_ranges = 2, change == "content"
    rest = await rig.finish(response)
    assert not rest.is_whole and FILM.startswith(first + rest.body)
    assert (await play(rig, "b"))[0] == body_of("/film", page.version, page.size)


@pytest.mark.parametrize("algorithm", ["adaptive", "hashed-sieve", "multi-lru-one"])
@pytest.mark.parametrize("older", ["beginning", "end"])
async def test_stations_that_hold_slices_of_two_versions_never_mix_them(rig, algorithm, older):
    page = await start(rig, algorithm)
    halves = [span(0, 10 * SLICE), span(10 * SLICE)][:: 1 if older == "beginning" else -1]
    await play(rig, "a", range=halves[0])
    page.version, new = 2, body_of("/film", 2, SIZE)
    await play(rig, "b", range=halves[1])
    got = await rig.get("c", "/film")
    assert (got.is_whole, got.body) == ((False, FILM[: len(got.body)]) if older == "beginning" else (True, new))
    body, fetched = await play(rig, "c")
    assert body == new and fetched <= (10 * SLICE if older == "beginning" else 0)  # the new slices were not dropped


@pytest.mark.parametrize(
    "page",
    [
        {"honours_ranges": False},
        {"has_validator": False},
        {"has_validator": False, "headers": {"cache-control": "max-age=99", "etag": 'W/"1"'}},
    ],
)
async def test_an_origin_that_cannot_be_sliced_gets_whole_objects(rig, page):
    await start(rig, **page)
    assert (await play(rig, range=span(9 * SLICE, 11 * SLICE)))[0] == FILM[9 * SLICE : 11 * SLICE]
    assert (await play(rig))[0] == FILM and held(rig) == {"/film"}
    assert await play(rig, "b", range=span(9 * SLICE)) == (FILM[9 * SLICE :], 0)


async def test_an_origin_that_stops_honouring_ranges_finishes_the_response_in_one_request(rig):
    page = await start(rig)
    await play(rig, range="bytes=0-1")
    page.honours_ranges = False
    assert (await play(rig))[0] == FILM and rig.origin.asked["/film"] <= 3 + MOST_LEAD + 1


async def test_a_private_file_is_not_sliced_and_does_not_stop_a_public_one(rig):
    await start(rig, stations="a")
    assert (await play(rig, cookie="user=1"))[0] == FILM and not held(rig)
    assert (await play(rig, cookie="user=2"))[1] == SIZE  # with no first try
    assert (await play(rig))[1] == SIZE and len(held(rig)) == 21


async def test_one_revalidation_serves_for_all_the_slices_of_a_version(rig):
    await start(rig, headers={"cache-control": "max-age=5"})
    await play(rig)
    await asyncio.sleep(10)
    assert await play(rig, "b") == (FILM, 0) and rig.origin.asked["/film"] == 21 + 1


@pytest.mark.parametrize("size", [0, 1, SLICE])
async def test_an_object_of_up_to_one_slice_stays_whole(rig, size):
    await start(rig)
    rig.origin.pages["/small"] = Page(size)
    answers = [await rig.get(door, "/small") for door in "ab"]
    assert [(each.status, each.body, each.is_hit) for each in answers] == [
        (200, body_of("/small", 1, size), is_hit) for is_hit in (False, True)
    ]
    await asyncio.sleep(1)
    assert held(rig) == {"/small"} and "content-range" not in answers[0].headers


async def test_text_is_asked_for_without_a_range_and_sliced_if_it_proves_large(rig):
    await start(rig)
    rig.origin.pages["/data.json"] = Page(3 * SLICE)
    assert (await rig.get("a", "/data.json")).body == body_of("/data.json", 1, 3 * SLICE)
    await asyncio.sleep(1)
    assert {asked for _, asked in rig.origin.ranges_asked} == {None, span(SLICE, 2 * SLICE), span(2 * SLICE, 3 * SLICE)}
    assert len(held(rig)) == 3 and {*map(object_of, held(rig))} == {"/data.json"}


async def test_s3_which_gives_no_checksum_with_a_range_is_asked_without_one(rig):
    def answer(asked):
        checksum = {} if "range" in asked else {"x-amz-checksum-crc32": "AAAAAA=="}
        return Answer(b"damaged", headers={"x-amz-request-id": "1", "etag": '"1"'} | checksum, ranges=True)

    await start(rig, stations="a")
    rig.origin.answers |= {"/one": answer, "/two": answer}
    assert [(await rig.get("a", path)).is_whole for path in ("/one", "/two")] == [False, False]
    assert (rig.origin.asked["/one"], rig.origin.asked["/two"]) == (2, 1)


@pytest.mark.parametrize("is_right", [True, False])
async def test_the_digest_of_the_whole_is_checked_on_its_first_whole_download(rig, is_right):
    digest = base64.b64encode(hashlib.sha256(FILM + b"!" * (not is_right)).digest()).decode()
    await start(rig, headers={"cache-control": "max-age=99", "repr-digest": f"sha-256=:{digest}:"})
    assert (await rig.get("a", "/film")).is_whole == is_right
    await asyncio.sleep(1)
    assert len(held(rig)) == 21 * is_right


async def test_another_origin_with_other_validators_finishes_the_response(rig):
    await start(rig)
    mirror, process = rig.add_origin("mirror")
    mirror.answers["/film"] = Answer(FILM, headers={"etag": '"mirrored"', "cache-control": "max-age=99"}, ranges=True)
    await rig.set_hosts("[{default: true, origins: ['http://mirror', 'http://origin']}]")
    response = await rig.open("a", "/film")
    first = await response.body.read(None)
    process.kill()
    rest = await rig.finish(response)
    assert rest.is_whole and first + rest.body == FILM


@pytest.mark.parametrize("how", ["name", "prefix", "tag", "soft", "put"])
async def test_a_purge_or_a_change_through_a_door_covers_every_slice(rig, how):
    page = await start(rig, headers={"cache-control": "max-age=999", "surrogate-key": "films"})
    await play(rig)
    if how == "put":
        await rig.get("b", "/film", "PUT")
    else:
        page.version, purge = 2, rig.coordinator.purge
        named = {"prefix": {"prefixes": ["/fi"]}, "tag": {"tags": ["films"]}}
        await rig.reach(purge(**named[how]) if how in named else purge("film", soft=how == "soft"))
    assert len(held(rig)) == 21 * (how == "soft")
    assert (await play(rig, "c", range=span(7 * SLICE)))[0] == body_of("/film", 2, SIZE)[7 * SLICE :]


async def test_a_plan_that_names_the_url_holds_all_of_it(rig):
    rig.origin.pages["/film"] = Page(SIZE)
    await rig.start(overlapping(30 * SLICE, True, (("/film", SIZE),)), "robr", slice_size=SLICE)
    await rig.until(lambda: held(rig) == {"/film"})
    await asyncio.sleep(2)
    for door in "abc":
        assert await play(rig, door, range=span(9 * SLICE + 3)) == (FILM[9 * SLICE + 3 :], 0)


async def test_a_plan_of_slices_is_fetched_and_used(rig):
    rig.origin.pages["/film"] = Page(SIZE)
    items = tuple((Slice.at(first, SLICE).id_in("/film"), SLICE) for first in range(0, 6 * SLICE, SLICE))
    await rig.start(overlapping(2 * SLICE, True, items), "robr", slice_size=SLICE)
    await rig.until(lambda: len(held(rig)) == 6)
    await asyncio.sleep(2)
    assert await play(rig, "b", range=span(0, 7 * SLICE)) == (FILM[: 7 * SLICE], SLICE)


async def test_sites_that_cut_at_different_sizes_serve_the_right_bytes(rig):
    await start(rig)
    await rig.restart("b", slice_size=3 * SLICE)
    await rig.restart("c", slice_size=0)
    for door in "abcabc":
        assert (await play(rig, door, range=span(SLICE // 2)))[0] == FILM[SLICE // 2 :]


async def test_slices_survive_a_restart_and_their_bytes_are_counted_by_source(rig):
    await start(rig)
    await play(rig)
    for name in "abc":
        await rig.restart(name, slice_size=SLICE)
    await asyncio.sleep(5)
    assert await play(rig) == (FILM, 0)
    counted, own = rig.redis.totals, rig.sites["a"].cache.store.bytes
    assert (counted["requests"], counted["hits"], counted["backhaul_bytes"]) == (2, 1, SIZE)
    assert [counted[f"{flow}_bytes"] for flow in ("origin", "local", "neighbour")] == [SIZE, own, SIZE - own]


async def test_no_user_can_name_a_slice(rig):
    await start(rig, stations="a")
    await play(rig)
    name = Slice(0, SLICE).id_in("/film").replace("#", "%23")
    assert (await rig.get("a", name)).body == body_of(Slice(0, SLICE).id_in("/film"))
    assert await play(rig) == (FILM, 0)


async def test_a_capacity_in_slots_keeps_objects_whole(rig):
    rig.origin.pages["/film"] = Page(SIZE)
    await rig.start(overlapping(2), "adaptive", slice_size=SLICE)
    assert (await play(rig))[0] == FILM and held(rig) == {"/film"}


async def test_a_small_range_that_is_no_slice_is_reused_for_a_minute(rig):
    page = await start(rig, stations="a", has_validator=False)
    assert await play(rig, range=span(5000, 9000)) == (FILM[5000:9000], SLICE + 4000)
    assert await play(rig, range=span(5000, 9000)) == (FILM[5000:9000], 0)
    assert await play(rig, range=span(6000, 6002)) == (FILM[6000:6002], 0)
    assert await play(rig, range=span(6000, 9001)) == (FILM[6000:9001], 3001)
    await asyncio.sleep(60)
    assert await play(rig, range=span(6000, 6002)) == (FILM[6000:6002], 2)
    page.version = 2
    await rig.reach(rig.coordinator.purge("/film"))
    assert (await play(rig, range=span(6000, 6100)))[0] == body_of("/film", 2, SIZE)[6000:6100]


async def test_a_short_range_from_the_end_fetches_no_slice(rig):
    await start(rig)
    rig.origin.answers["/film"] = lambda asked: Answer(
        FILM[-9:] * (asked["range"] == "bytes=-9"), 206, {"content-range": f"bytes {SIZE - 9}-{SIZE - 1}/{SIZE}"}
    )
    assert await play(rig, range="bytes=-9") == (FILM[-9:], 9) and rig.origin.asked["/film"] == 1
