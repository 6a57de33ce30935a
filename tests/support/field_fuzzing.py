"""Seeded mutation of header fields and slice ids. Each parser is held to its promises, or to another parser."""

import random
import re
from contextlib import suppress
from datetime import UTC
from email.utils import parsedate_to_datetime

from cellcache._model.selection import Pattern
from cellcache._model.slices import MOST_SLICE_BYTES, object_of, split_slice
from cellcache_agent._http import encodings, fields, http_rules, slicing, variants
from cellcache_agent._http.digests import new_digest, promised_digests
from cellcache_agent._http.live_playlists import Beginning
from cellcache_coordinator._operations.trigger_urls import id_of, patterns_of_keys
from tests.support.fuzzing import mutated

_DATES = [b"Wed, 01 Jan 2020 00:00:00 GMT", b"Sunday, 06-Nov-94 08:49:37 GMT", b"Sun Nov  6 08:49:37 1994"]
_DIGESTS = [b"sha-256=:" + b"A" * 43 + b"=:, md5=" + b"B" * 22 + b"==", b"crc32c=AAAAAA==", b"AAAAAA==", b"AAAAAA==-2"]
FIELDS = {
    "range": [b"bytes=0-5", b"bytes=2-", b"bytes=-3", b"bytes=0-1, 4-6,8-"],
    "content-range": [b"bytes 0-5/9", b"bytes 3-8/*", b"bytes 0-8/9", b"bytes */9"],
    "cache-control": [b'max-age=5, stale-if-error="9", no-cache="a, \\"b"', b"public,s-maxage=60", b"no-store"],
    "cdn-cache-control": [b"max-age=5, stale-while-revalidate=9;a=1, b=(1 2)", b'a=:AA==:, b=@1, c=%"%c3%a9", d=1.5'],
    "accept-encoding": [b"gzip;q=0.5, br, *;q=0", b"x-gzip"],
    "accept-language": [b"en-GB, de;q=0.8, *;q=0.001"],
    "content-language": [b"en-GB"],
    "content-encoding": [b"gzip"],
    "content-type": [b"text/event-stream", b"application/ld+json"],
    "vary": [b"Accept-Language", b"origin, accept-encoding, x-a"],
    "connection": [b"close, x-a"],
    **dict.fromkeys(["age", "content-length"], (b"12",)),
    **dict.fromkeys(["etag", "if-match", "if-none-match", "if-range"], (b'W/"a", "b"', b'"b"')),
    **dict.fromkeys(["date", "expires", "last-modified", "if-modified-since", "if-unmodified-since"], _DATES),
    **dict.fromkeys(["repr-digest", "digest", "content-md5", "x-goog-hash", "x-amz-checksum-crc32"], _DIGESTS),
}
SIZE = 9
_LIVE = [b"#EXTM3U\n#EXTINF:4,\na.ts", b'<?xml?><a:MPD b="c" type="dynamic">']


def some_fields(dice, count):
    """Most are mutated. A field has no line break, since the server's parser refuses that."""
    texts = {name: dice.choice(FIELDS[name]) for name in dice.sample(sorted(FIELDS), count)}
    texts = {name: mutated(text, dice) if dice.random() < 0.7 else text for name, text in texts.items()}
    return {name: re.sub(rb"[\0-\x08\n-\x1f\x7f]", b"", text).strip().decode("latin-1") for name, text in texts.items()}


def read_every_way(request, response):
    stored = http_rules.confirmed(http_rules.describe(200, response, request, 0, 1, 9), response, request, 2, 3, 9)
    stored.model_dump_json(), http_rules.use_for(stored, request, 4, http_rules.max_age_asked_s(request))
    http_rules.why_not_shared(200, response), http_rules.is_stream(response), http_rules.clock_lag_s(response, 0)
    http_rules.failed_condition(request, response), encodings.suits(response, request), fields.length_of(response)
    variants.is_selected(stored, {}), variants.best_first([stored, stored], request), promised_digests(response)
    slicing.version_in(response, SIZE), slicing.first_slice(request, 2**16)
    return stored


def fuzz_fields(seed):
    dice = random.Random(seed)
    request, response = some_fields(dice, 10), some_fields(dice, 10)
    stored = read_every_way(request, response)
    assert variants.is_selected(stored, request) or not encodings.suits(stored.headers, request)
    assert all(len(digest) == len(new_digest(name).digest()) for name, digest in promised_digests(response).items())
    assert all(0 <= weight <= 1 for weight in fields.weighted(request.get("accept-language", "")).values())
    if part := fields.part_of(response):
        assert part[0] < part[1] <= (part[1] if part[2] is None else part[2])
    if (spans := http_rules.ranges_to_send(request, response, SIZE)) is not None:
        assert [list(range(*span)) for span in spans] == _bytes_asked_for(request["range"])
    if (moment := fields.moment(text := response.get("date"))) is not None:
        with suppress(ValueError):  # Python takes no leap second, and no 31 November
            assert moment == parsedate_to_datetime(text).replace(tzinfo=UTC).timestamp()
    _fuzz_slice_id(dice)
    beginning = Beginning({})
    beginning.add(body := mutated(dice.choice(_LIVE), dice))
    assert beginning.is_live or body not in _LIVE


def _bytes_asked_for(field):
    """By Python's own slices."""
    body, asked = list(range(SIZE)), [part.strip().split("-") for part in field.partition("=")[2].split(",")]
    parts = [
        body[int(first) : int(last or SIZE) + 1] if first else body[::-1][: int(last)][::-1]
        for first, last in (each for each in asked if each != [""])
    ]
    return [part for part in parts if part]


def _fuzz_slice_id(dice):
    item = mutated(dice.choice([b"/a?b#bytes=0-65535", b"http://h/a#bytes=2097152-4194303"]), dice).decode("latin-1")
    key, part = split_slice(item)
    assert object_of(item) == key == object_of(key)
    assert (part.id_in(key) if part else key) == item
    assert part is None or 0 < part.end - part.first <= MOST_SLICE_BYTES


def read_long_texts():
    """Runs of what makes a pattern backtrack, far longer than any limit lets in."""
    for unit in ("a", " ", '"', 'a="\\', "md5=", "a+"):
        for name in ("cache-control", "range", "if-none-match", "digest", "content-type", "accept-language", "date"):
            headers = {"vary": name, name: FIELDS[name][0][:12].decode() + unit * (200_000 // len(unit)) + "\xff"}
            read_every_way(headers, headers)
    for unit in ("*", "*?", "@", ":/", "#bytes=0-1"):
        text = unit * (100_000 // len(unit))
        id_of(text, ["a.example"]), patterns_of_keys(Pattern(text), ["a.example"]), split_slice("/" + text)
