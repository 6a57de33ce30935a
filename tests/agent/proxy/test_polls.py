"""Long polls and quiet streams outlast `--origin-timeout`, and nothing else does."""

import asyncio

import pytest

from cellcache_agent._station import downloads
from tests.support.rig import body_of, overlapping

EVENTS = {"content-type": "text/event-stream", "cache-control": "no-cache"}
HOSTS = "[{default: true, origins: ['http://first', 'http://origin'], rules: [{prefix: /poll, bypass: true}]}]"


class Quiet:
    """An origin that waits before its head and before each of two pieces, and counts its open connections."""

    def __init__(self, headers=None, head_s=0, piece_s=0):
        self.headers, self.head_s, self.piece_s, self.open = headers or {}, head_s, piece_s, 0

    async def __call__(self, scope, receive, send):
        await receive()
        self.open += 1
        answering = asyncio.create_task(self._answer(send))
        await receive()
        self.open -= 1
        answering.cancel()

    async def _answer(self, send):
        await asyncio.sleep(self.head_s)
        fields = [(name.encode(), value.encode()) for name, value in self.headers.items()]
        await send({"type": "http.response.start", "status": 200, "headers": fields})
        for piece in (b"one", b"two"):
            await asyncio.sleep(self.piece_s)
            await send({"type": "http.response.body", "body": piece, "more_body": piece == b"one"})


async def start(rig, first, capacity=20, stations="a"):
    rig.add_origin("first", first)
    await rig.start(overlapping(capacity, stations=stations), "adaptive")
    await rig.set_hosts(HOSTS)


def troubles(rig):
    return [reason for site in rig.sites.values() for reason in site.agent.health.degraded()]


@pytest.mark.parametrize(("target", "asked"), [("/poll", {}), ("/events", {"accept": "text/event-stream"})])
async def test_a_poll_waits_for_its_origin_and_no_other_is_asked(rig, target, asked):
    await start(rig, Quiet(head_s=100, piece_s=100), (0, 20), "ab")
    for got in await asyncio.gather(*(rig.get("a", target, **asked) for _ in range(4))):
        assert (got.status, got.body, got.is_whole, round(got.head_s)) == (200, b"onetwo", True, 100)
    assert (rig.origin.asked, troubles(rig)) == ({}, [])


@pytest.mark.parametrize("headers", [EVENTS, {"cache-control": "no-store"}, {"cache-control": "no-cache"}])
@pytest.mark.parametrize("capacity", [(20, 0), (0, 20)], ids=["own", "through a neighbour"])
async def test_a_stream_is_known_by_its_response_too(rig, headers, capacity):
    await start(rig, Quiet(headers, piece_s=100), capacity, "ab")
    got = await rig.get("a", "/stream")
    assert (got.body, got.is_whole, rig.origin.asked, troubles(rig)) == (b"onetwo", True, {}, [])
    assert rig.calls("relay") == (capacity[0] == 0)


@pytest.mark.parametrize(("waits", "status"), [({"head_s": 1000}, 504), ({"piece_s": 1000}, 200)])
async def test_a_poll_ends_at_its_limit_and_blames_nobody(rig, waits, status):
    await start(rig, Quiet(**waits))
    for got in await asyncio.gather(*(rig.get("a", "/poll") for _ in range(4))):
        assert (got.status, got.is_whole, round(got.total_s)) == (status, status == 504, 300)
    assert (rig.origin.asked, troubles(rig)) == ({}, [])


async def test_what_could_be_kept_still_fails_over_quickly(rig):
    await start(rig, first := Quiet({"cache-control": "max-age=60"}, piece_s=1000))
    got = await rig.get("a", "/stalls")
    assert (got.body, round(got.total_s)) == (body_of("/stalls"), 15)
    first.head_s = 1000
    got = await rig.get("a", "/hangs")
    assert (got.body, round(got.total_s)) == (body_of("/hangs"), 5)
    await asyncio.sleep(10)  # a probe is due, and a poll would be a slow one
    assert (await rig.get("a", "/poll")).total_s < 1


async def test_a_poll_fails_over_from_an_origin_that_is_down(rig):
    await start(rig, Quiet())
    rig.links.servers["first", 80][0].kill()
    assert (await rig.get("a", "/poll")).body == body_of("/poll")


@pytest.mark.parametrize(
    ("target", "waits"), [("/poll", {"head_s": 200}), ("/poll", {"piece_s": 200}), ("/relayed", {"piece_s": 200})]
)
async def test_a_client_that_leaves_frees_the_origins_connection(rig, target, waits):
    await start(rig, first := Quiet(EVENTS, **waits), (0, 20), "ab")
    user = asyncio.create_task(rig.get("a", target))
    await asyncio.sleep(3)
    assert first.open == 1
    user.cancel()
    await rig.until(lambda: not first.open, 1)


async def test_a_slow_miss_is_kept_although_its_client_has_left(rig):
    await rig.start(overlapping(20, stations="a"), "lru")
    rig.origin.wait_s = 10
    user = asyncio.create_task(rig.get("a", "/slow"))
    await asyncio.sleep(3)
    user.cancel()
    await rig.until(lambda: "/slow" in rig.sites["a"].held)


async def test_polls_have_a_limit_of_their_own_and_leave_room_for_misses(rig, monkeypatch):
    monkeypatch.setattr(downloads, "MAX_DOWNLOADS", 2)
    monkeypatch.setattr(downloads, "MAX_POLLS", 3)
    await start(rig, first := Quiet(head_s=100))
    polls = asyncio.gather(*(rig.get("a", "/poll") for _ in range(4)))
    await asyncio.sleep(1)
    first.head_s = 0
    assert (await rig.get("a", "/miss")).status == 200
    assert sorted(got.status for got in await polls) == [200, 200, 200, 503]
    assert (await rig.get("a", "/poll")).status == 200
