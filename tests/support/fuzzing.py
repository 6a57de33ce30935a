"""Seeded mutation of valid inputs. A parser may refuse what comes out, but only with its own clear error."""

import json
import random
import warnings
from contextlib import suppress
from functools import cache
from unittest.mock import patch

from pydantic import ValidationError

import cellcache
from cellcache._files.containers import gdal, maps
from cellcache._model.keys import NO_RULES
from cellcache_agent._http import fields, http_rules
from cellcache_agent._http.digests import promised_digests
from cellcache_agent._machine.events import Received
from cellcache_services._wire.messages import Batch
from tests.files import test_demand, test_forms, test_sites
from tests.support import logs, plain, shapes
from tests.support.files import CASES
from tests.support.simulator import Simulator

_TOKENS = [
    *b'" , ; \t \n \r \0 - . : / [ ] { } % \\ ( ) \xff \xc3 \xef\xbb\xbf'.split(b" "),
    *b"null true NaN Infinity 1e999 -1 0 1e-320 [] {} [[]] \\ud800 N POINT( total id lat x item time".split(),
    *b"#Fields: $ $status %r %{ \\x GET 206 PK".split(),
    b"9" * 40,
    b"9" * 400,
    b" ",
    "١٢²".encode(),
]
_FILES = [
    *(
        test_forms.content(form, records)
        for form in test_forms.FORMS
        for records in (test_forms.SITES, test_forms.DEMAND)
    ),
    *(
        test_forms.content(form, test_forms.placed(way))
        for way in test_forms.POSITIONS.values()
        for form in ("csv", "json")
    ),
    *map(str.encode, (test_demand.LOG, test_demand.SQUID, test_sites.CELLS)),
    b'{"format": 1, "regions": [{"stations": ["a", "b"], "weight": 1}],'
    b'"stations": [{"id": "a", "capacity": 1}, {"id": "b", "capacity": 2}]}',
    b'{"type": "FeatureCollection", "crs": {"properties": {"name": "EPSG:3857"}}, "features"'
    b': [{"type": "Feature", "geometry": {"type": "Point", "coordinates": [1, 2]}, "properties": {"range": 5}}]}',
    *(path.read_bytes() for path in sorted((CASES / "inputs").iterdir())),
    *(logs.written(format, logs.some_requests(12, 4)) for format in logs.FORMATS.values()),
    logs.written(logs.SQUID, [logs.Request(1709287200, path, 5) for path in ("/a", "/a?", "/a")]),
    b",,A note\nPosition,Title,Total streams\n1,a,900\n2,b,80\n3,c,7\n",
    shapes.as_json(shapes.mixed_stations(0)[:3]),
    b'id,x,y,polygon\na,0,0,"MULTIPOLYGON (((0 0, 90 0, 90 90, 0 0), (50 9, 80 9, 80 40, 50 9)))"\nb,5,5,\n',
    b'{"format": 2, "stations": [{"id": "a", "lon": 1, "lat": 2, "radius": 9, "capacity": 1, '
    b'"sectors": [{"radius": 9, "azimuth": 10, "beamwidth": 65}], "polygon": "POLYGON ((1 2, 1.1 2, 1 2.1, 1 2))"}]}',
    b"user,time,x,y,cell,rsrp\nu,1,0,0,a,-70\nu,1,0,0,b,-80\nv,2,9,9,a,-\n",
    b'{"placement": {"a": ["1", 2]}}',
    b'{"zipf": 0.8, "items": 10}',
    b"station,item\na,1\n",
    b"time,item,size,x,y\n2024-03-14T10:00:00Z,a,5,1,2\n14/03/2024 10:00,b,1 kB,3,4\n",
]


def mutated(data, random):
    data = bytearray(data)
    for _ in range(random.choice([1, 1, 2, 5])):
        at = random.randint(0, len(data))
        span, other = slice(at, at + random.choice([0, 1, 3, 8, 40])), random.randint(0, len(data))
        data[span] = random.choice(
            [random.choice(_TOKENS), random.choice(_TOKENS), b"", data[other : other + 20], random.randbytes(1)]
        )
    return bytes(data)


def read_every_way(data):
    """GDAL gives each way the same answer and takes a process to give it, so it is asked once."""
    answers = []

    def read_once(*arguments):
        if not answers:
            try:
                answers.append(gdal.read_layers(*arguments))
            except cellcache.InputError as error:
                answers.append(error)
        if isinstance(answers[0], Exception):
            raise answers[0]
        return answers[0]

    with patch.object(maps, "read_layers", read_once):
        _read_every_way(data)


def _read_every_way(data):
    quiet = {"on_warning": lambda text: None}
    for read in (cellcache.inspect_file, cellcache.read_demand, cellcache.read_placement, cellcache.Traffic.read):
        with suppress(cellcache.InputError):
            read(data, **quiet)
    for more in ({}, {"sectors": True, "merge_within": 10}, {"min_signal": -75, "group_by": ["time=5s", "place=9"]}):
        with suppress(cellcache.InputError):
            cellcache.read_network(data, radius=100, capacity=1, **more, **quiet)


def fuzz_file(seed):
    dice = random.Random(seed)
    with warnings.catch_warnings(action="ignore"):
        if seed % 10:
            read_every_way(mutated(dice.choice(_FILES), dice))
        else:
            _fuzz_long_log(dice)


@cache
def _long_log(name):
    return logs.written(logs.FORMATS[name], logs.some_requests(2_100, 20))


def _fuzz_long_log(dice):
    """The end of a long file is read in bulk. A format string is an input too."""
    name = dice.choice(sorted(logs.FORMATS))
    log, flag = _long_log(name), logs.FORMATS[name].flag
    flag = flag and mutated(flag.encode(), dice).decode(errors="surrogateescape")
    with suppress(cellcache.InputError):
        cellcache.inspect_file(log[:-600] + mutated(log[-600:], dice), format=flag, on_warning=lambda text: None)


def fuzz_messages(seeds):
    """What passes validation goes into a station, which must carry on."""
    simulator = Simulator(plain.scattered(3, 0, radius=900), cellcache.Demand.zipf(1, 20))
    simulator.configure(algorithm="dsa")
    header = {"sender": "s1", "epoch": 1, "incarnation": 1, "version": 9, "clock": 50, "round": 1, "horizon": 2}
    header["catalog"] = simulator.scenario.numbering.catalog.numbering
    bodies = [
        {"kind": "claim", "ticket": 3, "attempt": 3},
        {"kind": "announce", "wanted": ["1", "2"], "tau": 0.01},
        {"kind": "ask"},
        {"kind": "update", "items": {"numbers": "OjAAAAEAAAAAAAEAEAAAAAEAAgA=", "others": ["a"]}},
        {"kind": "update", "base": 9, "items": {"others": ["1"]}, "tau": 0.01, "ranking": "01000000ffffffff"},
    ]
    bodies += [{"kind": "grant", "wanted": ["3"], "claimant_incarnation": 1, "attempt": 4}, {"kind": "heartbeat"}]
    station, accepted = simulator.stations["s0"], 0
    for seed in seeds:
        dice = random.Random(seed)
        message = {"to": ["s0"], "header": header | {"version": seed, "clock": seed}, "body": dice.choice(bodies)}
        with suppress(ValidationError):
            batch = Batch.model_validate_json(
                mutated(json.dumps({"reply_to": "http://a", "messages": [message]}).encode(), dice)
            )
            accepted += 1
            for each in batch.messages:
                station.handle(Received(each.header, each.body), seed / 100)
                station.question().answer()
        fuzz_headers(dice)
    return accepted


_FIELDS = {
    "cache-control": b'max-age=5, stale-if-error="9", no-cache="a"',
    "cdn-cache-control": b"max-age=5, stale-while-revalidate=9;a=1, b=(1 2)",
    "digest": b"sha-256=:AAAA:",
    "range": b"bytes=0-5, -3",
    "content-range": b"bytes 0-5/9",
    **dict.fromkeys(["age", "content-length"], b"12"),
    **dict.fromkeys(["vary", "origin", "connection"], b"origin, accept-language"),
    **dict.fromkeys(["etag", "if-match", "if-none-match", "if-range"], b'W/"a", "b"'),
    **dict.fromkeys(["date", "expires", "last-modified", "if-modified-since"], b"Wed, 01 Jan 2020 00:00:00 GMT"),
}


def fuzz_headers(dice):
    headers = {name: mutated(_FIELDS[name], dice).decode("latin-1") for name in dice.sample(sorted(_FIELDS), 6)}
    stored = http_rules.confirmed(http_rules.describe(200, headers, headers, 0, 1, 9), headers, headers, 2, 3, 9)
    http_rules.use_for(stored, headers, 4), http_rules.why_not_shared(200, headers), promised_digests(headers)
    http_rules.failed_condition(headers, headers), fields.part_of(headers), fields.length_of(headers)
    assert all(0 <= first < end <= 9 for first, end in http_rules.ranges_to_send(headers, headers, 9) or ())
    key = NO_RULES.key_of(mutated(b"/a/../%7e%2f?x=%zz", dice).decode("latin-1"))
    assert key.isascii() and NO_RULES.key_of(key) == key
