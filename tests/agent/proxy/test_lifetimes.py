"""For how long a copy is served, where the origin says so and where we guess."""

import asyncio
import gzip

import pytest

from cellcache_agent._proxy.revalidation_limit import BURST, INTERVAL_S
from tests.support.origins import Answer
from tests.support.players import LIVE_PLAYLIST as HLS

FRESH = {"Cache-Control": "max-age=600"}
DASH = b'<?xml version="1.0"?>\n<!-- made by a packager -->\n<MPD xmlns="urn:mpeg:dash:schema:mpd:2011"\n type="%s"/>'


async def test_stale_copies(door, origin):
    marks = {
        "/sie": "stale-if-error=60",
        "/swr": "stale-while-revalidate=60",
        "/down": "public",
        "/strict": "must-revalidate",
    }
    for path, mark in marks.items():
        origin.answers[path] = Answer(b"old", headers={"Cache-Control": f"max-age=1, {mark}"})
        await door.get(path)
    origin.answers["/always"] = Answer(b"old", headers={"Cache-Control": "no-cache", "ETag": '"1"'})
    assert await door.outcomes("/always", "/always") == ["MISS", "HIT"]
    await asyncio.sleep(1.2)
    origin.answers |= {"/sie": Answer(status=503), "/swr": Answer(b"new", headers=FRESH, wait_s=0.3)}
    origin.answers |= dict.fromkeys(("/down", "/strict"), lambda asked: None)
    assert [(await door.get(path)).text for path in ("/sie", "/swr", "/down")] == ["old"] * 3
    assert (await door.get("/strict")).status == 502
    await asyncio.sleep(0.4)
    assert (await door.get("/swr")).text == "new"
    assert (origin.asked["/swr"], origin.asked["/always"]) == (2, 2)


@pytest.mark.parametrize(
    ("body", "headers", "is_live"),
    [
        (HLS, {}, True),
        (b"\xef\xbb\xbf" + HLS.replace(b"\n", b"\r\n"), {}, True),
        (gzip.compress(HLS), {"Content-Encoding": "gzip"}, True),
        (b"?", {"Content-Encoding": "unknown", "Content-Type": "application/x-mpegURL"}, True),
        (DASH % b"dynamic", {}, True),
        (b'<SmoothStreamingMedia MajorVersion="2" IsLive="TRUE"/>', {}, True),
        (HLS, FRESH, False),
        (HLS + b"#EXT-X-ENDLIST\n", {}, False),
        (gzip.compress(HLS + b"#EXT-X-ENDLIST\n"), {"Content-Encoding": "gzip"}, False),
        (b"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nlow.m3u8\n", {}, False),
        (DASH % b"static", {}, False),
        (b'<?xml version="1.0"?><feed type="dynamic"/>', {}, False),
    ],
    ids=lambda value: f"{len(value)} bytes" if isinstance(value, bytes) else str(value),
)
async def test_a_live_playlist_gets_no_guessed_lifetime(door, origin, body, headers, is_live):
    origin.answers["/list"] = Answer(body, headers=headers | {"ETag": '"1"'})
    assert await door.outcomes(*["/list"] * 3) == ["MISS", "HIT", "HIT"]
    assert origin.asked["/list"] == (3 if is_live else 1)  # a 304 must not give it one either
    origin.answers["/list"] = Answer(b"newer")
    assert (await door.get("/list", accept_encoding="gzip")).body == (b"newer" if is_live else body)


@pytest.mark.parametrize(
    ("wish", "marks", "text"),
    [
        ({"cache_control": "max-age=0"}, {}, "new"),
        ({"cache_control": "No-Cache"}, {"Cache-Control": "public"}, "new"),
        ({"pragma": "no-cache"}, {}, "new"),
        ({"cache_control": "max-age=600"}, {}, "old"),
        ({"cache_control": "no-cache"}, FRESH, "old"),
    ],
    ids=str,
)
async def test_a_client_can_overrule_a_guessed_lifetime_but_not_a_stated_one(door, origin, wish, marks, text):
    origin.answers["/page"] = Answer(b"old", headers=marks, wait_s=0.3)
    await door.visitors("/page", 4)  # after a crowd, the download itself stays too
    origin.answers["/page"] = Answer(b"new", headers=marks)
    assert [(await door.get("/page", **each)).text for each in (wish, {})] == [text, text]


async def test_a_client_that_finds_an_item_gone_drops_the_copy(door, origin):
    origin.answers["/page"] = Answer(b"x")
    await door.get("/page")
    origin.answers["/page"] = Answer(status=404)
    assert [(await door.get("/page", **wish)).status for wish in ({}, {"pragma": "no-cache"}, {})] == [200, 404, 404]


async def test_clients_cannot_have_the_origin_asked_without_limit(door, origin):
    origin.answers["/page"] = Answer(b"x", headers={"ETag": '"1"'})
    await door.get("/page")
    assert await door.outcomes(*["/page"] * 60, cache_control="no-cache") == ["HIT"] * 60
    assert origin.asked["/page"] == 1 + BURST
    await asyncio.sleep(INTERVAL_S)
    await door.get("/page", cache_control="no-cache")
    assert origin.asked["/page"] == 2 + BURST


async def test_a_guessed_lifetime_counts_from_the_arrival(door, origin):
    origin.answers["/page"] = Answer(b"x", headers={"Age": "90000"})
    assert await door.outcomes("/page", "/page") == ["MISS", "HIT"]
    assert int((await door.get("/page")).headers["age"]) >= 90000
