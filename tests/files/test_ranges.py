"""Reading which bytes each logged request was sent."""

import os
import socket
import tracemalloc
from urllib.parse import urlsplit

import httpx
import pytest

import cellcache
from cellcache import InputError, Network, Traffic, simulate
from tests.support import logs, ranges
from tests.support.logs import written
from tests.support.origins import nginx_origin
from tests.support.ranges import LOGS, SLICE, Asked, measures, plain_lru, some_ranges
from tests.support.testbeds import eventually

pytestmark = pytest.mark.slow
CAPACITY = 25 * SLICE
ONE = Network.from_regions([("a", 1)], capacity=CAPACITY, capacity_in_bytes=True)
MANY, FEW = some_ranges(2_500), some_ranges(60)  # past a table's sample, where reading changes its way


def replayed(source, slice_size=SLICE, **options):
    said = []
    (replay,) = simulate(ONE, Traffic.read(source, slice_size=slice_size, on_warning=said.append, **options), "lru")
    return replay, " ".join(said)


def assert_is_replay_of(requests, replay):
    expected = plain_lru(requests, CAPACITY)
    assert measures(replay, expected) == expected


@pytest.mark.parametrize("name", LOGS)
def test_the_same_ranges_give_the_same_replay_in_every_format(name):
    format = LOGS[name]
    replay, said = replayed(data := written(format, MANY), format=format.flag, strict=True)
    assert_is_replay_of(MANY, replay)
    assert said == ""
    found = cellcache.inspect_file(data, format=format.flag, on_warning=print)
    with_a_range = [r for r in MANY if r.status == 206 or "offset" in format.head]
    assert (found.format, found.details["ranges"]) == (format.name, len(with_a_range))


@pytest.mark.parametrize("name", ["agent", "nginx", "cloudfront", "caddy"])
def test_a_demand_and_a_trace_without_a_slice_size_still_count_viewings(name):
    format, bare = LOGS[name], written(logs.LOGS["combined"], [r.plain for r in FEW])
    ours, theirs = (
        cellcache.read_demand(data, format=flag, on_warning=print)
        for data, flag in ((written(format, FEW), format.flag), (bare, None))
    )
    assert (ours._weights.tolist(), ours.sizes.tolist()) == (theirs._weights.tolist(), theirs.sizes.tolist())
    whole, _ = replayed(written(format, FEW), 0, format=format.flag)
    assert (whole.slice_bytes, whole.requests) == (None, theirs._weights.sum())
    assert whole.requests < len(FEW)


@pytest.mark.parametrize(
    ("log", "is_told"),
    [
        (written(logs.LOGS["combined"], [r.plain for r in MANY]), True),
        ("".join(ranges.agent(r, as_released=True) + "\n" for r in MANY).encode(), True),
        (written(LOGS["cloudfront"], [r for r in MANY if r.status != 206]), False),
    ],
    ids=["no column", "a released agent", "no range"],
)
def test_a_log_that_locates_no_range_replays_as_without_a_slice_size(log, is_told):
    (sliced, said), (whole, said_before) = replayed(log), replayed(log, 0)
    assert vars(sliced) | {"seconds": 0} == vars(whole) | {"seconds": 0}
    assert ("does not say where its ranges begin" in said, said.endswith(said_before)) == (is_told, True)
    assert cellcache.inspect_file(log, on_warning=print).details["ranges"] == 0


def test_an_agents_log_may_span_an_upgrade():
    old, new = MANY[:300], MANY[300:]
    lines = [*(ranges.agent(r, as_released=True) for r in old), *map(ranges.agent, new)]
    replay, said = replayed("\n".join(lines).encode())
    assert_is_replay_of([r for r in old if r.status != 206] + new, replay)
    assert f"range of unknown bytes ({sum(r.status == 206 for r in old)})" in said


def test_files_without_ranges_beside_one_with_them_are_replayed_whole_and_named():
    before, after = FEW[:15], [r._replace(time=r.time + 999) for r in FEW[:5]]
    files = [written(logs.LOGS["combined"], [r.plain for r in each]) for each in (before, after)]
    later = [r._replace(time=r.time + 1) for r in FEW[15:]]
    replay, said = replayed([*files, written(LOGS["agent"], later)])
    assert_is_replay_of(before + later + after, replay)
    assert "20 requests came from files without a column for ranges" in said


def test_caddys_first_range_may_come_late():
    requests = FEW[:15] * 70 + FEW[15:]
    assert_is_replay_of(requests, replayed(written(LOGS["caddy"], requests))[0])


def test_a_log_out_of_order_keeps_each_range_with_its_request():
    requests = [r._replace(time=1709287200 + at) for at, r in enumerate(FEW)]
    assert_is_replay_of(requests, replayed(written(LOGS["agent"], requests[::-1]))[0])


def test_headers_in_the_bytes_sent_reach_no_further_slice():
    asked = Asked(1709287200, "/film", 3 * SLICE, SLICE, 2 * SLICE, SLICE + 400)
    replay, said = replayed(written(LOGS["cloudfront"], [asked]))
    assert (replay.slice_requests, replay.sent_bytes, replay.backhaul_bytes) == (1, SLICE, SLICE)
    assert "the size of 1 item is not logged" in said


@pytest.mark.parametrize(("cell", "sent"), [("0", 0), ("0.0", 0), ("-", 0), ("", 10), ("n/a", 10), ("4", 4)])
def test_a_range_was_sent_in_full_only_if_the_bytes_sent_are_unknown(cell, sent):
    assert replayed(f"url,range,bytes\n/a,bytes 0-9/100,{cell}\n".encode())[0].sent_bytes == sent


@pytest.mark.parametrize("odd", ["bytes=0-1,5-9", "bytes 9-2/100", "bytes 0-200/100", "bytes */100", "items=0-1", "-0"])
def test_a_range_whose_bytes_are_unknown_is_left_out_and_counted(odd):
    replay, said = replayed(f'url,status,range,bytes\n/a,206,bytes 0-1/100,2\n/a,206,"{odd}",2\n'.encode())
    assert (replay.requests, "range of unknown bytes (1)" in said) == (1, True)


@pytest.mark.parametrize(
    "huge", [f"bytes 0-{10**15 - 1}/{10**15},{10**15}", f"bytes=0-,{10**15}", f"{10**30}-,5", f"bytes 0-1/{10**14},2"]
)
def test_a_huge_range_is_skipped_by_its_line(huge):
    log = f"url,status,range,bytes\n/a,206,bytes 0-1/100,2\n/a,206,{huge}\n".encode()
    replay, said = replayed(log)
    assert (replay.requests, replay.backhaul_bytes, "line 3 skipped: its range" in said) == (1, 100, True)
    with pytest.raises(InputError, match=r"line 3: .* which is the limit"):
        replayed(log, strict=True)


def test_a_huge_whole_response_is_refused_by_its_name():
    with pytest.raises(InputError, match=r"'/b' has 1,000,000,000,000,000 bytes.*--slice-size 0"):
        replayed(f"url,status,range,bytes\n/a,206,0-1,2\n/b,200,,{10**15}\n".encode())


def test_memory_does_not_grow_with_the_slices_that_a_log_asks_for():
    def peak(slices):
        tracemalloc.start()
        try:
            replay, _ = replayed(f"url,range\n/a,bytes 0-{slices * SLICE - 1}/{2**40}\n".encode())
            assert (replay.requests, replay.slice_requests, replay.backhaul_bytes) == (1, slices, slices * SLICE)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    replayed(written(LOGS["agent"], FEW))  # compiling takes memory too
    assert peak(2**21) < 1.2 * peak(2**18)


def test_a_log_of_real_nginx(tmp_path):
    requests = [r._replace(sent=r.end - r.first) for r in FEW if r.status != 304]
    formats = {"answered": ranges.NGINX_FORMAT, "asked": '$msec "$request" $status $body_bytes_sent "$http_range"'}
    before = "".join(f"log_format {name} '{format}';" for name, format in formats.items())
    more = "".join(f"access_log {tmp_path}/{name}.log {name};" for name in formats)
    with nginx_origin(tmp_path, more, before) as url, httpx.Client(trust_env=False) as client:
        for r in [*FEW[:15], long := Asked(0, "/long", 2**28, 0, 2**28, 0, 200)]:
            (tmp_path / "files" / r.path[1:]).touch()
            os.truncate(tmp_path / "files" / r.path[1:], r.size)
        for r in requests:
            answer = client.get(url + r.path, headers={"Range": r.range} if r.status == 206 else {})
            assert (answer.status_code, len(answer.content)) == (r.status, r.sent)
        with socket.create_connection(("127.0.0.1", urlsplit(url).port)) as viewer:  # one who leaves early
            viewer.sendall(b"GET /long HTTP/1.1\r\nHost: x\r\nRange: bytes=0-\r\n\r\n")
            viewer.recv(1000)
        eventually(lambda: "/long" in (tmp_path / "asked.log").read_text())
    sent = int((tmp_path / "asked.log").read_text().split()[-2])
    assert 0 < sent < long.size / 2
    # Only Content-Range shows how long the object is that nobody fetched to its end.
    for name, size in (("answered", long.size), ("asked", sent)):
        replay, _ = replayed(tmp_path / f"{name}.log", format=formats[name], strict=True)
        assert_is_replay_of([*requests, long._replace(sent=sent, size=size)], replay)
