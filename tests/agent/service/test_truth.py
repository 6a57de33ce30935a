"""Nothing is reported as held, or served as whole, when it is not."""

import base64
import hashlib
import os
import resource
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import psutil
import pytest

from cellcache import Demand, Network
from cellcache_cli._testbed.processes import free_ports
from cellcache_cli._testbed.testbed import Testbed, all_converged
from tests.support.origins import Answer, Origin, body_of, nginx_in_front
from tests.support.testbeds import QUICK, eventually, http, inventory, kill, load
from tests.support.users import content_url

pytestmark = pytest.mark.slow


class Cache:
    """One station with an origin."""

    def __init__(self, bed, **settings):
        load(
            bed,
            Network.from_regions([("a", 1)], capacity=20),
            Demand.zipf(1, 1),
            1,
            {"origin_timeout": 1, **settings},
            **QUICK,
        )
        self.bed, self.agent, self.folder = bed, bed.agents[0], bed.folder / "agent-0" / "content"

    def want(self, *items):
        self.bed.client.set_demand(Demand.from_weights({item: 1 / rank for rank, item in enumerate(items, 1)}))
        self.bed.wait_for(all_converged)

    def hold(self, *items):
        self.want(*items)
        eventually(lambda: set(self.inventory()["held"]) == set(items))

    def inventory(self):
        return inventory(self.agent.url, "a")

    def get(self, item, method="GET", **headers):
        return http.request(
            method, content_url(self.agent.url, "a", item), headers={n.replace("_", "-"): v for n, v in headers.items()}
        )

    def restart(self):
        kill(self.agent.child)
        self.agent.child.start()
        self.bed.wait_until_ready(self.agent.url)


@pytest.fixture(scope="module")
def cache(tmp_path_factory, origin):
    with Testbed(tmp_path_factory.mktemp("cache")) as bed:
        yield Cache(bed, origin=origin.url)


@pytest.mark.parametrize("through_nginx", [False, True])
def test_a_hit_has_ranges_validators_head_and_the_origins_type(cache, origin, tmp_path, through_nginx):
    body, modified = os.urandom(700_000), "Wed, 01 Jan 2020 00:00:00 GMT"
    item = f"film-{through_nginx}"
    origin.answers[item] = Answer(
        body, headers={"Content-Type": "video/mp4", "ETag": '"v1"', "Last-Modified": modified, "Set-Cookie": "a=b"}
    )
    cache.hold(item)
    with nginx_in_front(tmp_path, cache.agent.url, cache.folder.parent) as front:
        url = content_url(front if through_nginx else cache.agent.url, "a", item)
        whole, head = http.get(url), http.head(url)
        assert whole.content == body
        for answer in (whole, head):
            found = [
                answer.headers.get(name)
                for name in ("x-cache", "content-type", "content-length", "etag", "last-modified", "set-cookie")
            ]
            assert found == ["HIT", "video/mp4", "700000", '"v1"', modified, None]
        part = http.get(url, headers={"Range": "bytes=10-19", "If-Range": '"v1"'})
        assert (part.status_code, part.content) == (206, body[10:20])
        assert http.get(url, headers={"Range": "bytes=10-19", "If-Range": '"v0"'}).content == body
        assert http.get(url, headers={"Range": "bytes=800000-"}).status_code == 416
        assert http.get(url, headers={"If-None-Match": '"v1"'}).status_code == 304
        assert http.get(url, headers={"If-Modified-Since": modified}).status_code == 304
        # nginx does not serve the file: it passes the path to the door like any other, and this agent has none.
        assert http.get(f"{front}/_held/{os.listdir(cache.folder)[0]}").status_code == 502
    assert origin.asked[item] == 1
    assert not any("Authorization" in headers or "Cookie" in headers for _, headers in origin.log)


def test_concurrent_misses_share_a_fetch_unless_it_is_private(cache, origin):
    origin.answers["big"] = Answer(os.urandom(9_000_000), wait_s=0.7)
    origin.answers["mine"] = Answer(b"secret", wait_s=0.5, headers={"Cache-Control": "private"})
    with ThreadPoolExecutor(6) as pool:
        for item, fetches in (("big", 1), ("mine", 6)):
            answers = list(pool.map(cache.get, [item] * 6))
            assert {(a.headers["x-cache"], a.content) for a in answers} == {("MISS", origin.answers[item].body)}
            assert origin.asked[item] == fetches


WRONG_DIGEST = {"Repr-Digest": f"sha-256=:{base64.b64encode(hashlib.sha256(b'other').digest()).decode()}:"}


@pytest.mark.parametrize(
    ("answer", "reason", "status"),
    [
        (Answer(body_of("x"), cut_at=500), "complete message body", None),
        (Answer(body_of("x"), headers=WRONG_DIGEST), "digest", None),
        (Answer(body_of("x"), wait_s=3), "too slow", 504),
        (Answer(status=500), "answered 500", 500),
    ],
    ids=["truncated", "wrong digest", "slow", "500"],
)
def test_a_failing_item_is_reported_with_its_reason_and_retried(cache, origin, answer, reason, status):
    item = f"flaky {reason}"
    origin.answers[item] = answer
    cache.want(item, "fine")
    eventually(lambda: reason in cache.inventory()["failed"].get(item, "") and cache.inventory()["held"] == ["fine"])
    told = cache.bed.wait_for(lambda status: status.held_miss_probability == pytest.approx(2 / 3))
    assert told.miss_probability == pytest.approx(0)
    if status:
        assert cache.get(item).status_code == status
    else:
        with pytest.raises(httpx.RemoteProtocolError):
            cache.get(item)
    del origin.answers[item]
    eventually(lambda: item in cache.inventory()["held"] and not cache.inventory()["failed"])
    eventually(lambda: len(os.listdir(cache.folder)) == 2)


def test_what_cannot_be_kept_stops_taking_a_slot(cache, origin):
    with Origin() as elsewhere:
        origin.answers |= {
            "gone": Answer(status=404),
            "personal": Answer(b"x", headers={"Cache-Control": "no-store"}),
            "away": Answer(status=302, headers={"Location": f"{elsewhere.url}/away"}),
            "for now": Answer(status=302, headers={"Location": "/files/here", "Cache-Control": "no-store"}),
            "moved": Answer(status=301, headers={"Location": "/files/here"}),
        }
        cache.want("gone", "personal", "away", "../secret", "for now", "moved")
        eventually(lambda: cache.inventory()["wanted"] == cache.inventory()["held"] == ["moved"])
        assert [cache.get(item).status_code for item in ("gone", "personal", "away", "../secret")] == [
            404,
            200,
            302,
            400,
        ]
        assert cache.get("moved").content == cache.get("for now").content == body_of("here")
        assert not elsewhere.log
    assert not any("secret" in path for path, _ in origin.log)


def test_ids_stay_ids(cache, origin):
    items = {
        "two words": "/two%20words",
        "a/b?x=1&y=/z": "/a/b?x=1&y=/z",
        "東京": "/%E6%9D%B1%E4%BA%AC",
        "100%?": "/100%25%3F",
        "/log%20ged": "/log%20ged",
    }
    cache.hold(*items)
    assert {f"/files{target}" for target in items.values()} <= {path for path, _ in origin.log}
    assert {cache.get(item).headers["x-cache"] for item in items} == {"HIT"}
    assert http.get(f"{cache.agent.url}/v1/stations/a/content/a/b?x=1&y=/z").headers["x-cache"] == "HIT"
    assert all(name.isalnum() for name in os.listdir(cache.folder))


def test_a_stale_item_is_confirmed_replaced_or_not_served(cache, origin):
    origin.answers["news"] = Answer(b"first", headers={"Cache-Control": "max-age=1", "ETag": '"1"'})
    cache.hold("news")
    time.sleep(1.1)
    assert (cache.get("news").content, origin.log[-1][1]["If-None-Match"]) == (b"first", '"1"')
    origin.answers["news"] = Answer(b"second", headers={"Cache-Control": "max-age=1", "ETag": '"2"'})
    time.sleep(1.1)
    assert cache.get("news").content == b"second"
    origin.answers["news"] = Answer(status=503)
    time.sleep(1.1)
    assert (cache.get("news").status_code, cache.inventory()["held"]) == (503, ["news"])


def test_an_unwanted_item_that_the_origin_has_lost_is_no_failure(cache, origin):
    origin.answers["old"] = Answer(b"old", headers={"Cache-Control": "max-age=1"})
    cache.hold("old")
    origin.answers["slow"] = Answer(b"ab", cut_at=1, resume=threading.Event())
    origin.answers["old"] = Answer(status=404)
    cache.want("slow")  # until that is in, the old one goes on serving
    eventually(lambda: origin.asked["slow"] and cache.get("old").status_code == 404)
    origin.answers["slow"].resume.set()
    eventually(lambda: cache.inventory()["held"] == ["slow"])
    assert not cache.inventory()["failed"]


def test_damaged_and_wiped_files_are_never_served(cache):
    cache.hold("one", "two")
    for path in cache.folder.iterdir():
        before = path.stat()
        path.write_bytes(b"!" * before.st_size)
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert cache.get("one").content == body_of("one")
    eventually(lambda: cache.get("two").headers["x-cache"] == cache.get("one").headers["x-cache"] == "HIT")
    eventually(lambda: len(cache.inventory()["held"]) == len([*cache.folder.iterdir()]) == 2)  # nothing is half done
    shutil.rmtree(cache.folder)
    assert (cache.inventory()["held"], cache.get("two").content) == ([], body_of("two"))
    eventually(lambda: len(cache.inventory()["held"]) == 2)


def test_a_kill_in_mid_fill_leaves_nothing_half_held(cache, origin):
    cache.hold("kept")
    origin.answers["half"] = Answer(os.urandom(2_000_000), cut_at=1_000_000, resume=threading.Event())
    cache.want("kept", "half")
    partial = eventually(lambda: list(cache.folder.glob("*.part")))[0]
    cache.restart()
    assert (cache.inventory()["held"], partial.exists(), origin.asked["kept"]) == (["kept"], False, 1)
    origin.answers["half"].resume.set()
    eventually(lambda: "half" in cache.inventory()["held"])
    assert cache.get("half").content == origin.answers["half"].body


def test_other_files_in_the_content_folder_are_left_alone(cache):
    cache.hold("kept")
    (cache.folder / "lost+found").mkdir()
    (cache.folder / "notes.txt").write_text("mine")
    cache.restart()
    assert cache.get("kept").headers["x-cache"] == "HIT"
    (cache.folder / "lost+found").rmdir()
    (cache.folder / "notes.txt").unlink()


def test_a_full_disk_is_a_failure_and_the_item_is_still_served(cache, origin):
    origin.answers["large"] = Answer(os.urandom(12_000_000))
    agent = psutil.Process(cache.agent.child.process.pid)
    agent.rlimit(resource.RLIMIT_FSIZE, (8_000_000, resource.RLIM_INFINITY))  # writes past this fail, as on a full disk
    cache.want("large")
    eventually(lambda: "the disk failed" in cache.inventory()["failed"].get("large", ""))
    assert cache.get("large").content == origin.answers["large"].body
    agent.rlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY, resource.RLIM_INFINITY))
    eventually(lambda: cache.inventory()["held"] == ["large"])


def test_a_retry_a_range_and_a_head_count_as_one_request(cache):
    cache.hold("counted")
    time.sleep(1)
    before = cache.bed.client.status().requests
    for method, headers in (
        ("GET", {"x_request_id": "7"}),
        ("GET", {"x_request_id": "7"}),
        ("GET", {"range": "bytes=5-"}),
        ("HEAD", {}),
    ):
        assert cache.get("counted", method, **headers).is_success
    time.sleep(1.5)
    assert cache.bed.client.status().requests == before + 1


def test_an_origin_that_is_down_then_a_rate_cap_and_a_byte_capacity(testbed):
    (port,) = free_ports(1)
    cache = Cache(testbed, origin=f"http://127.0.0.1:{port}/files", fill_rate="200kB")
    sizes = {"a": 100_000, "b": 100_000, "liar": 10}
    testbed.client.set_demand(Demand.from_weights({"a": 9, "b": 8, "liar": 1e-6}, sizes))
    testbed.client.set_network(Network.from_regions([("a", 1)], capacity=250_000, capacity_in_bytes=True))
    eventually(lambda: "origin failed" in cache.inventory()["failed"].get("liar", ""))
    assert cache.get("a").status_code == 502
    with Origin(port) as origin:
        origin.answers |= {item: Answer(bytes(100_000)) for item in sizes}
        began, most = eventually(lambda: origin.asked and time.monotonic()), 0
        # The liar fails for lack of room, until the coordinator has corrected its size and it is no longer wanted.
        while set((now := cache.inventory())["held"]) != {"a", "b"} or (
            "liar" in now["wanted"] and "no room" not in str(now["failed"])
        ):
            most = max(most, sum(entry.stat().st_size for entry in os.scandir(cache.folder) if entry.name.isalnum()))
            assert time.monotonic() - began < 60, now
        assert time.monotonic() - began > 0.9
    assert most <= 250_000


def test_nothing_is_filled_outside_the_window(testbed, origin):
    hour = time.localtime().tm_hour
    cache = Cache(testbed, origin=origin.url, fill_window=f"{(hour + 2) % 24:02}:00-{(hour + 3) % 24:02}:00")
    cache.want("tonight")
    time.sleep(2)
    assert (origin.asked["tonight"], cache.get("tonight").headers["x-cache"]) == (0, "MISS")
