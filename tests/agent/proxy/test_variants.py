"""Variants side by side, and compressed bodies."""

import asyncio
import gzip
import random
import tracemalloc

import pytest

from cellcache_agent._http.encodings import decoded
from cellcache_agent._http.variants import MOST_VARIANTS
from cellcache_agent._types import FetchError
from tests.support.origins import Answer
from tests.support.rig import Page, body_of, overlapping

LANGUAGES = ("en", "de", "fr")
SCRIPT = body_of("/app.js", 1, 300_000)
PACKED = gzip.compress(SCRIPT, 1, mtime=0)
FRESH = {"cache-control": "max-age=999"}


async def start(rig, algorithm="adaptive", capacity=10**7, stations="abc", items=()):
    rig.origin.pages["/page"] = Page(has_languages=True)
    rig.origin.pages["/app.js"] = Page(len(SCRIPT), compresses=True)
    await rig.start(overlapping(capacity, capacity > 1000, items, stations), algorithm)


async def in_language(rig, door, language, version=1):
    got = await rig.get(door, "/page", accept_language=language)
    assert got.body == body_of(f"/page{language}", version)
    await asyncio.sleep(0.3)
    return got.is_hit


def bytes_held(rig):
    return sum(site.cache.store.bytes for site in rig.sites.values())


@pytest.mark.parametrize("algorithm", ["adaptive", "hashed-sieve"])
@pytest.mark.parametrize("capacity", [1, 10**7])
async def test_three_languages_are_fetched_once_each(rig, algorithm, capacity):
    await start(rig, algorithm, capacity)
    for number in range(36):
        await in_language(rig, "abc"[number // 3 % 3], LANGUAGES[number % 3])
    assert rig.origin.asked["/page"] == 3


async def test_the_oldest_variant_gives_way_at_the_limit_and_all_survive_a_restart(rig):
    await start(rig, stations="a")
    languages = [f"x-{number}" for number in range(MOST_VARIANTS + 1)]
    for language in languages:
        await in_language(rig, "a", language)
    await rig.restart("a")
    assert bytes_held(rig) == rig.sites["a"].disk.used_bytes() == 2000 * MOST_VARIANTS
    assert [await in_language(rig, "a", each) for each in reversed(languages)] == [True] * MOST_VARIANTS + [False]


@pytest.mark.parametrize("algorithm", ["adaptive", "lru"])
async def test_variants_count_towards_the_capacity(rig, algorithm):
    await start(rig, algorithm, 7000, "a")
    draw = random.Random(1)
    for _ in range(60):
        await (in_language(rig, "a", draw.choice(LANGUAGES)) if draw.random() < 0.6 else rig.get("a", "/other"))
        await asyncio.sleep(0.3)
        cache = rig.sites["a"].cache
        assert cache.store.bytes <= 7000 and not cache.contents.tracked.holdings.failed
        assert all(size >= cache.store.size_of(item) for item, size in cache.policy.admitted.items())


@pytest.mark.parametrize("how", ["purge", "soft", "put"])
async def test_a_purge_or_a_change_covers_every_variant(rig, how):
    await start(rig)
    for language in LANGUAGES:
        await in_language(rig, "a", language)
    if how == "put":
        await rig.get("b", "/page", "PUT")
    else:
        rig.origin.pages["/page"].version = 2
        await rig.reach(rig.coordinator.purge("/page", soft=how == "soft"))
    assert [await in_language(rig, "c", language, 2) for language in LANGUAGES] == [False] * 3
    assert bytes_held(rig) == 3 * 2000


async def test_a_plan_keeps_the_variants_that_users_ask_for(rig):
    await start(rig, "robr", items=(("/page", 2000),), stations="a")
    await rig.until(lambda: rig.sites["a"].held)
    assert [await in_language(rig, "a", language) for language in LANGUAGES * 2] == [False] * 3 + [True] * 3
    assert rig.sites["a"].cache.contents.tracked.holdings.sizes == {"/page": 4 * 2000}


async def test_a_fill_copies_the_variant_that_a_neighbour_has(rig):
    await start(rig)
    await rig.get("a", "/page", accept_language="de", x_reach="a")
    await rig.until(lambda: "b" in rig.believers("a", "/page"))
    cache = rig.sites["b"].cache
    cache.carry_out(cache.policy.adopt("/page", 2000))
    await rig.until(lambda: rig.sites["b"].held)
    got = await rig.get("b", "/page", accept_language="de", x_reach="b")
    assert (got.body, got.is_hit, rig.origin.asked["/page"]) == (body_of("/pagede"), True, 1)


@pytest.mark.parametrize(
    ("asked", "is_hit"),
    [("de", True), ("fr;q=0.5, DE", True), ("de, fr", False), ("fr, de;q=0.9", False), ("de;q=0", False), ("", False)],
)
async def test_a_response_in_the_users_first_language_serves_whatever_the_others_are(rig, asked, is_hit):
    await start(rig, stations="a")
    rig.origin.answers["/de"] = Answer(b"Tag", headers=FRESH | {"vary": "Accept-Language", "content-language": "de"})
    await rig.get("a", "/de", accept_language="es, de;q=0.5")
    assert (await rig.get("a", "/de", accept_language=asked)).is_hit == is_hit


@pytest.mark.parametrize("first", ["gzip", ""])
async def test_every_spelling_of_accept_encoding_shares_one_compressed_body(rig, first):
    await start(rig)
    taking = ["gzip", "gzip, deflate", "gzip, deflate, br, zstd", "br;q=1.0, GZIP;q=0.8", "*", "x-gzip"]
    for number, asked in enumerate([first, *taking, "", "identity", "br", "gzip;q=0", "*, gzip;q=0.0"] * 3):
        got = await rig.get("abc"[number % 3], "/app.js", **({"accept_encoding": asked} if asked else {}))
        expected = ("gzip", PACKED, '"1-gzip"') if asked in taking else (None, SCRIPT, 'W/"1-gzip"')
        assert (got.headers.get("content-encoding"), got.body, got.headers["etag"]) == expected and got.is_whole
        await asyncio.sleep(0.1)
    assert rig.origin.bytes_sent == len(PACKED) and bytes_held(rig) in (len(PACKED), 2 * len(PACKED), 3 * len(PACKED))
    assert (await rig.get("a", "/app.js", if_none_match='W/"1-gzip"')).status == 304
    assert "content-encoding" not in (await rig.get("b", "/app.js", "HEAD")).headers


async def test_a_range_is_of_the_body_in_the_coding_that_the_client_gets(rig):
    await start(rig)
    await rig.get("a", "/app.js")
    for door in "abc":
        await asyncio.sleep(0.5)
        assert (await rig.get(door, "/app.js", range="bytes=100-199", accept_encoding="gzip")).body == PACKED[100:200]
        assert (await rig.get(door, "/app.js", range="bytes=100-199")).body == SCRIPT[100:200]
    assert rig.origin.asked["/app.js"] == 2


async def test_a_body_that_the_origin_has_only_compressed_is_never_cut_for_a_client_that_cannot_take_it(rig):
    await start(rig)
    rig.origin.answers["/x"] = Answer(PACKED, headers=FRESH | {"content-encoding": "gzip", "etag": '"1"'}, ranges=True)
    for door in "abc":
        got = await rig.get(door, "/x", range="bytes=100-")
        assert (got.status, got.body, got.headers["vary"]) == (200, SCRIPT, "Accept-Encoding")


async def test_no_transform_gets_a_client_the_origins_own_uncompressed_body(rig):
    await start(rig)
    rig.origin.pages["/app.js"].headers["cache-control"] += ", no-transform"
    for door in "abc":
        assert (await rig.get(door, "/app.js", accept_encoding="gzip")).body == PACKED
        await asyncio.sleep(0.5)
        got = await rig.get(door, "/app.js")
        assert (got.body, got.headers["etag"]) == (SCRIPT, '"1"')
        await asyncio.sleep(0.5)
    assert rig.origin.bytes_sent <= len(SCRIPT) + 2 * len(PACKED)


async def test_an_archive_that_is_labelled_as_compressed_stays_an_archive(rig):
    await start(rig, stations="a")
    rig.origin.answers["/a"] = Answer(PACKED, headers={"content-encoding": "gzip", "content-type": "application/gzip"})
    assert [(await rig.get("a", "/a")).body for _ in "12"] == [PACKED] * 2 and rig.origin.asked["/a"] == 1


async def test_a_compressed_response_is_not_finished_with_uncompressed_bytes(rig):
    packed, dated = gzip.compress(random.Random(1).randbytes(10**6)), {"last-modified": "Mon, 01 Jan 2024 00:00:00 GMT"}
    await start(rig)
    rig.origin.answers["/x.js"] = lambda asked: (
        Answer(gzip.decompress(packed), headers=FRESH | dated, ranges=True)
        if "range" in asked
        else Answer(packed, headers=FRESH | dated | {"content-encoding": "gzip"})
    )
    await rig.hold("b", "/x.js")
    await rig.until(lambda: rig.believers("b", "/x.js"))
    response = await rig.open("a", "/x.js", accept_encoding="gzip")
    rig.sites["b"].kill()
    got = await rig.finish(response)
    assert packed.startswith(got.body) and not got.is_whole


async def gunzip(packed, cut_every):
    async def pieces():
        for first in range(0, len(packed), cut_every):
            yield packed[first : first + cut_every]

    async for piece in decoded(pieces(), lambda: 2**15):
        yield piece


@pytest.mark.parametrize("cut_every", [1, 7, 10**6])
async def test_decoding_agrees_with_gzip_and_refuses_damage(rig, cut_every):
    for packed in (PACKED, gzip.compress(b""), PACKED + gzip.compress(b"more") + b"\0" * 9, b""):
        assert b"".join([piece async for piece in gunzip(packed, cut_every)]) == gzip.decompress(packed)
    for packed in (PACKED[:-1], PACKED[:-8] + b"wrongcrc", SCRIPT[:100]):
        with pytest.raises(FetchError, match="gzip"):
            [piece async for piece in gunzip(packed, cut_every)]


async def test_a_body_that_expands_a_thousand_times_is_decoded_in_little_memory(rig):
    packed = gzip.compress(bytes(50_000_000))
    tracemalloc.start()
    size = sum([len(piece) async for piece in gunzip(packed, 10**6)])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert size == 50_000_000 and peak < 10**6


@pytest.mark.parametrize("target", ["/app.js", "/film"])
async def test_a_request_for_text_has_no_via_and_a_loop_is_still_found(rig, target):
    await start(rig, stations="a")
    await rig.get("a", target)
    assert ("via" in rig.origin.last_headers) == (target == "/film")
    await rig.restart("a", origin="http://a")
    assert (await rig.get("a", f"{target}?again")).status == 508
