"""Seeded mutation of the messages that agents really send each other, and of the replies, on the rig."""

import asyncio
import base64
import json
import random
from contextlib import suppress

from pydantic import ValidationError
from pyroaring import BitMap

from cellcache_agent._http.messages import TransportError
from cellcache_agent._peers.relay import CHECKED_REQUEST_HEADER, RELAY_PATH, REQUEST_HEADER
from cellcache_services._wire.hearsay import RequestBatch
from cellcache_services._wire.messages import Batch, Invalidation, Lookup, Notice
from tests.support.fuzzing import mutated
from tests.support.rig import Page, Rig, overlapping

#: Each a policy, and whether capacities are in bytes.
RUNS = [(name, True) for name in ("adaptive", "rrbr", "gdsize-all", "hashed-lru")]
RUNS += [(name, False) for name in ("adaptive", "rrbr", "dsa", "gibbs", "qlru-dh")]
_MODELS = {"messages": Batch, "lookups": Lookup, "notices": Notice, "hearsay": RequestBatch}
_MODELS["invalidations"] = Invalidation
_ITEMS = (*((f"/{number}", 2000) for number in range(12)), ("/film", 300_000))
_BITMAPS = [BitMap([0, 5]), BitMap([2**32 - 1]), BitMap(range(10, 70_000))]
_NUMBERS = [0, 1, 2, 3, 31, 1000, 2**16, 2**31, 2**32, 2**53 - 1, 2**63, -1, 0.4, 1e-320, 1e308]
_TEXTS = [
    *[
        "",
        "a",
        "b",
        "c",
        "/",
        "/1",
        "/../1",
        "/%",
        "*",
        "\0",
        "é",
        "\ud800",
        "\r\n",
        "/" * 8192,
        "http://[",
        "ffffffff",
    ],
    *["/film#bytes=0-65535", "/film#bytes=1-8388608", "bytes=9999999-", "bytes=-1", "01000000" * 3, "?" * 4000],
    *(base64.b64encode(bitmap.serialize()).decode() for bitmap in _BITMAPS),
]
_OTHERS = [None, True, False, [], {}, [[]], [0, 2**53 - 1], ["a", "a"], {"a": 1}, {"range": "bytes=70000-"}]
#: Fields that a usual message leaves out.
_RARE = {
    **dict.fromkeys(["base", "probe", "answers", "digest", "round", "horizon", "tau", "role", "within_s"], _NUMBERS),
    **dict.fromkeys(["describe", "leaving", "probes", "for_fill", "handed_over", "on_route", "is_slice"], (True,)),
    **dict.fromkeys(["ranking", "etag", "numbers", "range"], _TEXTS),
    **dict.fromkeys(["slice", "known", "suspects", "wanted", "others", "had", "lacks"], _OTHERS),
}


def _places(value):
    for key, inner in value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ():
        yield value, key
        yield from _places(inner)


def mutated_json(text, dice, fixed=()):
    """Mostly a value is replaced by one of its own type, which gets past validation. The `fixed` fields stay."""
    document = json.loads(text)
    for _ in range(dice.choice([1, 1, 2, 4])):
        if not (places := [place for place in _places(document) if place[1] not in fixed]):
            break
        (parent, key), chance = dice.choice(places), dice.random()
        if chance < 0.05:
            del parent[key]
        elif chance < 0.25 and isinstance(parent, dict):
            parent[name] = json.loads(json.dumps(dice.choice(_RARE[name := dice.choice(sorted(_RARE))])))
        elif chance < 0.9 and type(parent[key]) in (int, float):
            parent[key] = dice.choice([*_NUMBERS, parent[key] + 1, parent[key] - 1])
        elif chance < 0.9 and isinstance(parent[key], str):
            old = parent[key].encode(errors="replace")
            parent[key] = dice.choice([dice.choice(_TEXTS), mutated(old, dice).decode("latin-1")])
        else:
            parent[key] = json.loads(json.dumps(dice.choice(_OTHERS)))
    return json.dumps(document).encode()


def _meddling(app, dice, routes):
    """Return an agent's API behind something that changes half of the requests, and some of the replies."""

    async def meddle(scope, receive, send):
        route, body = scope["path"].removeprefix("/v1/"), (await receive())["body"]
        if dice.random() < 0.5 and (body or scope["path"] == RELAY_PATH):
            routes.add(route)
            body, named = body and mutated_json(body, dice, ["reply_to"]), (REQUEST_HEADER, CHECKED_REQUEST_HEADER)
            headers = [(n, mutated_json(v, dice) if n.decode() in named else v) for n, v in scope["headers"]]
            scope = scope | {"headers": headers}
        try:
            body and _MODELS[route].model_validate_json(body)
        except ValidationError:
            await send({"type": "http.response.start", "status": 422, "headers": []})
            return await send({"type": "http.response.body"})
        unread = [{"type": "http.request", "body": body}]

        async def receive_changed():
            return unread.pop() if unread else await receive()

        async def send_changed(message):
            assert message.get("status") != 500
            if body and message.get("body") and dice.random() < 0.3:
                message = message | {"body": mutated_json(message["body"], dice)}
            await send(message)

        return await app(scope, receive_changed, send_changed)

    return meddle


def fuzz_agents(seed):
    """Return the routes whose messages were changed. The rig raises whatever an agent leaves unhandled."""
    rig, dice, routes = Rig(seed), random.Random(seed), set()

    async def use():
        door, (target, _) = dice.choice("abc"), dice.choice(_ITEMS)
        asked = dice.choice([{}, {}, {}, {"x_reach": "a,b,c"}, {"range": "bytes=70000-"}, {"method": "PUT"}])
        async with asyncio.timeout(120):
            with suppress(TransportError):
                assert (await rig.get(door, target, **asked)).status != 500

    async def run():
        rig.origin.pages["/film"] = Page(300_000)
        algorithm, in_bytes = RUNS[seed % len(RUNS)]
        network = overlapping(200_000 if in_bytes else 3, in_bytes, _ITEMS)
        await rig.start(network, algorithm, slice_size=2**16)
        for name in rig.sites:
            process, app = rig.links.servers[name, 8100]
            rig.links.servers[name, 8100] = process, _meddling(app, dice, routes)
        for step in range(40):
            if step % 20 == 0:  # the stations negotiate anew
                rig.coordinator.load(network, rig.coordinator.scenario.policy.model_copy(update={"seed": step + 1}))
            await use()
            await asyncio.sleep(0.25)

    rig.run(run())
    return routes
