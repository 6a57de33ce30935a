"""A hit from memory is the pipeline's own answer, and counts as one."""

import asyncio
import random
from collections import Counter

import pytest

from cellcache_agent._proxy.memory_hits import OBSERVED_PER_S
from tests.support.rig import Page, overlapping

PAGES = {
    "/plain": Page(),
    "/short": Page(headers={"cache-control": "max-age=3"}),
    "/guessed": Page(headers={"x-odd": "100%d %(age)s", "cache-status": "upstream; hit", "age": "7"}),
    "/public": Page(headers={"cache-control": "public, max-age=60", "access-control-allow-origin": "*"}),
    "/cors": Page(headers={"cache-control": "max-age=60", "access-control-allow-origin": "http://one"}),
    "/lenient": Page(headers={"cache-control": "max-age=2, stale-while-revalidate=60"}),
    "/languages": Page(has_languages=True),
    "/packed": Page(compresses=True),
    "/large": Page(200_000),
}
FIELDS = {
    "Host": ["a", "other.example"],
    "Accept-Encoding": ["gzip, br", "identity", "gzip;q=0"],
    "Accept-Language": ["de", "fr"],
    "Cookie": ["idle=1", "session=1"],
    "Origin": ["http://one", "http://two"],
    "Authorization": ["Bearer 1"],
    "X-Api-Key": ["1"],
    "Range": ["bytes=5-9"],
    "If-None-Match": ['"1"'],
    "Cache-Control": ["no-cache"],
    "Connection": ["keep-alive", "origin"],
    "X-Reach": ["a"],
}
HOSTS = [
    "[{default: true, origins: ['http://origin']}]",
    "[{default: true, origins: ['http://origin'], ttl: 20, ignore_cookies: [idle]}]",
    "[{default: true, origins: ['http://origin'], ttl: 1}, {names: [other.example], origins: ['http://origin/other']}]",
    "[{default: true, origins: ['http://origin'], rules: [{prefix: /p, bypass: true}]}]",
]


async def through_the_pipeline(site, target, fields):
    path, _, query = target.partition(b"?")
    scope = {"method": "GET", "raw_path": path, "query_string": query, "client": ("192.0.2.1", 1), "server": ("a", 80)}
    messages = []

    async def send(message):
        messages.append(message)

    await site.agent.doors(scope | {"headers": [(n.lower(), v) for n, v in fields]}, asyncio.Event().wait, send)
    body = b"".join(message.get("body", b"") for message in messages[1:])
    return messages[0]["status"], (messages[0]["headers"], body)


@pytest.mark.parametrize(("seed", "algorithm"), [(1, "adaptive"), (2, "adaptive"), (3, "lru")])
async def test_whatever_memory_answers_the_pipeline_answers_too(rig, seed, algorithm):
    rig.origin.pages |= {path: Page(**vars(page)) for path, page in PAGES.items()}
    await rig.start(overlapping(10**6, True, stations="a"), algorithm)
    draw, site, from_memory = random.Random(seed), rig.sites["a"], Counter()
    for _ in range(2500):
        path = draw.choice([*PAGES])
        target = (path + draw.choice(["", "", "", "?cellcache-redirected", "?CMCD=1"])).encode()
        fields = [(n.encode(), draw.choice(v).encode()) for n, v in FIELDS.items() if draw.random() < 0.09]
        draw.shuffle(fields)
        fast = site.from_memory(target, fields)
        status, full = await through_the_pipeline(site, target, fields)
        if fast:
            from_memory[path] += 1
            assert (200, fast) == (status, full), (target, fields)
        if (chance := draw.random()) < 0.002:
            await rig.set_hosts(draw.choice(HOSTS))
        elif chance < 0.012:
            rig.origin.pages[path].version += 1
            await draw.choice([lambda: rig.get("a", path, "PUT"), lambda: rig.reach(purge(rig, path, draw))])()  # noqa: B023
        await asyncio.sleep(0.03 * draw.random())
    assert from_memory.keys() >= PAGES.keys() - {"/languages"} and from_memory.total() > 200


def purge(rig, path, draw):
    return rig.coordinator.purge(path, soft=draw.random() < 0.5)


@pytest.mark.parametrize("has_log", [False, True])
async def test_every_hit_is_counted_however_many_the_policy_hears_of(rig, tmp_path, has_log):
    flags = {"access_log": tmp_path / "log"} if has_log else {}
    await rig.start(overlapping(10**6, True, stations="a"), "adaptive", **flags)
    await rig.hold("a", "/one", "/two")
    for path in ("/one", "/two"):
        await rig.get("a", path)
    policy, heard = rig.sites["a"].cache.policy, []
    policy.observe = lambda outcome, *_: heard.append(outcome)
    assert all(rig.sites["a"].from_memory(path, []) for path in (b"/one", b"/two") * 1500)
    await asyncio.sleep(2)
    totals = rig.redis.totals
    assert (totals["requests"], totals["hits"], totals["local_requests"]) == (3004, 3002, 3002)
    assert totals["local_bytes"] == 3002 * 2000 and 0 < len(heard) <= OBSERVED_PER_S / 10
    if has_log:
        await rig.until_logged(tmp_path / "log", 3004)


async def test_the_tier_stays_within_its_budget_and_keeps_what_is_used(rig):
    await rig.start(overlapping(10**6, True, stations="a"), "lru", memory_cache=50_000)
    site, paths = rig.sites["a"], [f"/{number}" for number in range(40)]
    await rig.hold("a", *paths)
    for path in paths:
        assert (await rig.get("a", "/0")).is_hit and (await rig.get("a", path)).is_hit
        assert site.agent.content.caches.memory.used_bytes <= 50_000
    assert [bool(site.from_memory(path, [])) for path in (b"/0", b"/1", b"/39")] == [True, False, True]
