"""An operator's day with a file of hosts: real processes, one agent at each site, and `adaptive`."""

import itertools
import json
import os
import shutil
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import psutil
import pytest
import redis
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families

from cellcache import Network
from cellcache_cli._testbed.processes import stop_all
from cellcache_cli._testbed.testbed import Testbed, all_converged
from cellcache_services import Keys, Policy
from cellcache_services._redis import SCENARIO
from tests.support.operating import CALM, ctl, ended, held, ranked
from tests.support.origins import Answer, Origin, body_of, nginx_origin
from tests.support.testbeds import eventually, http
from tests.support.users import fetch

pytestmark = pytest.mark.slow
NETWORK = Network.from_regions([("abc", 1)], capacity=50_000_000, capacity_in_bytes=True)
NAMES = (f"item-{number}" for number in itertools.count())


class Sites(Testbed):
    """Three sites. `one.test` is their default origin, and a flag routes `two.test`."""

    def get(self, door, target, host="one.test", **headers):
        response, response.body = fetch(self.doors[door] + target, {"Host": host} | headers)
        return response

    def keep(self, target, host="one.test"):
        eventually(lambda: self.get("a", target, host).headers["x-cache"] == "HIT")
        eventually(lambda: self.client.why(f"http://{host}{target}").copies)

    def hosts(self, one="", two="", origin=None):
        return (
            f"hosts:\n- {{names: one.test, default: true, origins: '{origin or self.one.url}', {one}}}\n"
            f"- {{names: [two.test, alias.test], origins: '{self.two.url}', {two}}}\n"
        )

    def apply(self, text):
        epoch = self.client.apply(text)
        eventually(lambda: self.client.hosts().in_force_at == 3)
        return epoch

    def restart(self, number, **variables):
        stop_all([child := self.agents[number].child])
        child.settings = {name: text for name, text in (child.settings | variables).items() if text}
        child.start()
        self.wait_until_ready(self.agents[number].url)

    def problems(self):
        return {fault.name: fault.text for fault in self.client.status().problems}


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    with Origin() as one, Origin() as two, Sites(tmp_path_factory.mktemp("hosts")) as bed:
        bed.one, bed.two, bed.route, bed.access_log = one, two, f"two.test={two.url}", bed.folder / "access.log"
        bed.start([["a"], ["b"], ["c"]], doors=True, origin=one.url, route=bed.route, access_log=bed.access_log)
        bed.env = os.environ | {"CELLCACHE_URL": bed.url, "CELLCACHE_TOKEN": bed.token}
        bed.client.set_policy(Policy(algorithm="adaptive", **CALM))
        bed.client.set_network(NETWORK)
        bed.wait_for(all_converged)
        yield bed


@contextmanager
def users(ask):
    """Keep asking at every door meanwhile. Afterwards, the list has every result."""
    stop, results = threading.Event(), []

    def browse(door):
        while not stop.is_set():
            results.append(ask(door))

    with ThreadPoolExecutor(3) as pool:
        running = [pool.submit(browse, door) for door in "abc"]
        try:
            yield results
        finally:
            stop.set()
        [each.result() for each in running]


def test_under_flags_a_full_url_names_an_item_of_the_default_origin(sites):
    sites.apply("hosts: []")
    for how in (
        ["https://one.test/by-url"],
        ["--prefix", "http://one.test:8180/by-"],
        ["--pattern", "http://one.test/*-url"],
    ):
        for host in ("one.test", "two.test"):
            sites.keep("/by-url", host)
        assert "Dropped" in ctl(sites, "purge", *how, "--wait", 30).stdout
        assert {item for items in held(sites).values() for item in items if "by-url" in item} == {
            "http://two.test/by-url"
        }


def test_a_site_that_lost_a_flag_is_a_problem_until_the_file_mends_it(sites):
    sites.apply("hosts: []")
    sites.restart(2, CELLCACHE_ROUTE=None)
    text = eventually(lambda: sites.problems().get("origins-differ"))
    assert f"--route two.test is {sites.two.url} at 'a', 'b', but not set at 'c'" in text
    names = list(itertools.islice(NAMES, 20))
    sites.two.answers |= {name: Answer(b"two") for name in names}
    assert {sites.get(door, f"/{name}", "two.test").body for name in names for door in "aab"} == {b"two"}
    sites.apply(sites.hosts())
    assert {sites.get("c", f"/{name}", "two.test").body for name in names} == {b"two"}
    eventually(lambda: not sites.problems())
    sites.restart(2, CELLCACHE_ROUTE=sites.route)


def test_a_file_is_applied_and_undone_under_load_and_nothing_is_fetched_again(sites, tmp_path):
    sites.apply("hosts: []")
    sites.wait_for(all_converged)
    wanted = [(f"/{next(NAMES)}", host) for host in ("one.test", "two.test") for _ in range(5)]
    for each in wanted:
        sites.keep(*each)
    eventually(lambda: all(sites.get(door, *each).headers["x-cache"] == "HIT" for door in "abc" for each in wanted))
    (file := tmp_path / "hosts.yaml").write_text(sites.hosts(one="rules: [{prefix: /api/, bypass: true}]"))
    fetches, turns = len(sites.one.log + sites.two.log), itertools.cycle(wanted)

    def ask(door):
        return sites.get(door, *(each := next(turns))).body == body_of(each[0][1:])

    with users(ask) as results:
        assert "+ host one.test, rule 1: prefix: [/api/], bypass: true" in ctl(sites, "apply", file, "--dry-run").stdout
        assert sites.client.hosts().hosts == ()
        printed = ctl(sites, "apply", file, "--wait", 30).stdout
        assert "+ host two.test: names: [two.test, alias.test]" in printed and "in force at 3 of 3" in printed
        assert "fwd=bypass" in sites.get("b", "/api/x").headers["cache-status"]
        assert "Nothing differs" in ctl(sites, "apply", file).stdout
        ctl(sites, "undo")
        eventually(lambda: (now := sites.client.hosts()).hosts == () and now.in_force_at == 3)
        assert "fwd=bypass" not in sites.get("b", "/api/x").headers["cache-status"]
    assert (len(results) > 100, set(results), len(sites.one.log + sites.two.log) - fetches) == (True, {True}, 2)


def test_a_wrong_file_changes_nothing(sites, tmp_path):
    before = sites.client.configuration().partition("\ndemand:")[0]
    (file := tmp_path / "hosts.yml").write_text("policy: {algorithm: lru}\n" + sites.hosts(two="ttl: long"))
    assert f"{file}: line 4: ttl: it is a duration" in " ".join(ctl(sites, "apply", file, expect=2).stderr.split())
    assert "cannot read" in ctl(sites, "apply", tmp_path / "none.yaml", expect=2).stderr
    assert sites.client.configuration().partition("\ndemand:")[0] == before


def test_the_preview_says_whether_the_copies_stay_and_which_flag_is_overruled(sites):
    sites.apply(sites.hosts())
    sites.keep("/stays", "two.test")
    moved = sites.client.dry_run().apply(sites.hosts(origin=sites.two.url))
    assert (moved.dropped.copies, "its copies are kept" in moved.differences[-1]) == (0, True)
    assert f"overrules --origin {sites.one.url} at 'a', 'b', 'c'" in moved.warnings[0]
    changed = sites.client.dry_run().apply(sites.hosts(two="content_version: 2"))
    assert changed.dropped.copies > 0 and "are dropped" in changed.differences[-1]
    sites.apply(sites.hosts(origin=sites.two.url, two="content_version: 2"))
    assert "flags-overruled" in sites.problems()
    assert [item for items in held(sites).values() for item in items if item.startswith("http://two.test/")] == []
    sites.client.undo()
    eventually(lambda: not sites.problems())


def test_a_capacity_beyond_the_disk_is_a_warning_and_a_problem(sites):
    assert shutil.disk_usage(sites.folder).total < 50e12
    assert "larger than the disk: 50 TB for 'b'" in " ".join(
        ctl(sites, "edit-station", "b", "--capacity", "50TB").stderr.split()
    )
    assert "50 TB for 'b' on a disk of" in sites.problems()["capacity"]
    sites.client.undo()
    assert "capacity" not in sites.problems()


def test_killing_one_of_two_origins_fails_no_request(sites, tmp_path):
    body = os.urandom(2_000_000)
    slowly = "limit_rate 8m; location / { try_files /film =404; }"  # so that the kill comes in mid-body
    with nginx_origin(tmp_path / "first", slowly) as first, nginx_origin(tmp_path / "second", slowly) as second:
        for age, name in enumerate(("first", "second")):  # their ETags differ, as those of two copied folders do
            (film := tmp_path / name / "files" / "film").write_bytes(body)
            os.utime(film, (1e9 + age, 1e9 + age))
        sites.apply(f"hosts: [{{names: films.test, origins: ['{first}', '{second}']}}]")
        numbers = itertools.count()
        with users(lambda door: sites.get(door, f"/{next(numbers)}", "films.test").body == body) as results:
            eventually(lambda: len(results) >= 6)
            time.sleep(0.1)
            psutil.Process(int((tmp_path / "first" / "pid").read_text())).send_signal(signal.SIGKILL)
            eventually(lambda: len(results) >= 24)
        assert set(results) == {True}
        assert first in eventually(lambda: sites.problems().get("origin"))
    gone = sites.get("a", "/unknown", "films.test")
    assert (gone.status, gone.body) == (502, b"502 Bad Gateway\n\nThe origin failed.\n")
    on_route = http.get(f"{sites.agents[0].url}/v1/stations/a/content/http%3A%2F%2Ffilms.test%2Funknown")
    assert (on_route.status_code, on_route.json()["detail"]) == (502, "the origin failed")
    assert "refuses connections" in sites.client.why("http://films.test/unknown").summary
    sites.apply(sites.hosts())
    eventually(lambda: not sites.problems())


def test_purges_by_tag_by_pattern_and_soft(sites):
    sites.apply(sites.hosts())
    sites.two.answers["tagged"] = Answer(b"1", headers={"Surrogate-Key": "a b", "ETag": '"1"'})
    for target in ("/tagged", "/img/1.jpg", "/img/1.png"):
        sites.keep(target, "two.test")
    assert "as stale" in ctl(sites, "purge", "--tag", "b", "--soft", "--wait", 30).stdout
    assert sites.get("a", "/tagged", "alias.test").body == b"1"
    assert sites.two.log[-1][1]["If-None-Match"] == '"1"'
    assert (
        "Dropped" in ctl(sites, "purge", "--tag", "a", "--pattern", "https://alias.test/img/*.jpg", "--wait", 30).stdout
    )
    left = {item.removeprefix("http://two.test") for items in held(sites).values() for item in items}
    assert left & {"/tagged", "/img/1.jpg", "/img/1.png"} == {"/img/1.png"}
    assert "No copy matched" in ctl(sites, "purge", "--tag", "none", "--wait", 30).stdout


def test_a_long_list_of_purged_names_is_forgotten_once_every_station_has_done_it(sites):
    for target in ("/listed-7", "/unlisted"):
        sites.keep(target)
    job = ended(sites, sites.client.start_job("purge", targets=[f"/listed-{number}" for number in range(20_000)]))
    with redis.Redis.from_url(sites.redis_url) as server:
        eventually(lambda: server.hstrlen(SCENARIO, "purges") < 1000)
    eventually(lambda: sites.client.hosts().in_force_at == 3)
    assert (job.state, set().union(*held(sites).values()) & {"/listed-7", "/unlisted"}) == ("done", {"/unlisted"})


WAYS = [
    (Answer(b"x", headers={"Cache-Control": "private"}), "", {}, "the origin marks it private"),
    (Answer(b"x", headers={"Cache-Control": "no-store"}), "", {}, "the origin marks it no-store"),
    (Answer(b"x", 404), "", {}, "the origin answered 404"),
    (Answer(b"x", 503), "", {}, "the origin answered 503"),
    (Answer(b"x", 410), "", {}, "the origin answered 410, which is reused only for its error_ttl"),
    (Answer(b"x", headers={"Vary": "*"}), "", {}, "it varies by *"),
    (Answer(b"x", headers={"Content-Type": "text/event-stream"}), "", {}, "it is a stream of events"),
    (Answer(b"x", headers={"Content-Type": "text/html"}), "", {}, "it is never fresh, and has no validator"),
    (Answer(b"x", headers={"Content-Length": None}), "", {}, "neither its length nor a digest"),
    (Answer(b"x", headers={"Set-Cookie": "s=1"}), "", {}, "the response sets a cookie"),
    (Answer(b"x"), "", {"Cookie": "s=1"}, "the request had a cookie"),
    (Answer(b"x"), "", {"Authorization": "Basic eA=="}, "the request had credentials"),
    (Answer(b"x"), "?sig=1", {}, "its URL has a signature"),
    (Answer(b"xyz", ranges=True), "", {"Range": "bytes=1-"}, "a later part of it"),
    (Answer(b"x"), ".php", {}, "rule 1 of the host one.test bypasses the cache"),
]


def test_why_gives_the_true_reason_for_each_way_in_which_an_item_is_not_kept(sites):
    sites.apply(sites.hosts(one="error_ttl: {410: 1min}, rules: [{suffix: .php, bypass: true}]"))
    for answer, ending, headers, reason in WAYS:
        sites.one.answers[name := next(NAMES) + ending] = answer
        sites.get("b", f"/{name}", **headers)
        why = sites.client.why(f"https://one.test/{name}")
        assert [reason in text for text in (why.summary, *(each.reason for each in why.stations))] == [True] * 4, why
    assert "bypasses" in ctl(sites, "why", f"/{name}").stdout

    def reasons(name):
        return " ".join(each.reason for each in sites.client.why(name).stations)

    assert reasons(next(NAMES)).count("nobody has asked") == 3
    sites.one.answers["huge"] = Answer(bytes(50_000_001))
    sites.get("a", "/huge")
    eventually(lambda: "whole cache" in reasons("/huge"))
    sites.keep("/purged")
    ended(sites, sites.client.start_job("purge", "/purged"))
    assert "it was purged" in reasons("/purged")
    sites.keep("/changed")
    http.put(f"{sites.doors['a']}/changed").raise_for_status()
    eventually(lambda: "it changed at the origin" in reasons("/changed"))


def test_metrics_and_the_log_have_host_status_result_and_latency(sites):
    def scraped():
        families = text_string_to_metric_families(http.get(f"{sites.agents[0].url}/metrics").text)
        return {
            (each.name, *sorted(each.labels.values())): each.value for family in families for each in family.samples
        }

    many = "".join(f"- {{names: h{number}.test, origins: '{sites.one.url}'}}\n" for number in range(120))
    sites.apply(sites.hosts(two="rules: [{prefix: /, bypass: true}]") + many)
    sites.two.answers["slow"], before = Answer(b"no", 418, wait_s=0.3), scraped()
    sites.get("a", "/slow", "alias.test")
    counted = ("cellcache_agent_responses_total", "4xx", "bypass", "two.test")
    after = eventually(lambda: counted in (now := scraped()) and now)
    buckets = [("cellcache_agent_first_byte_seconds_bucket", most, "bypass", "two.test") for most in ("0.25", "60.0")]
    assert [after[each] - before.get(each, 0) for each in (counted, *buckets)] == [1, 0, 1]
    (line,) = eventually(lambda: [each for each in sites.access_log.read_text().splitlines() if "/slow" in each])
    *_, host, result, head_s, total_s, _, _ = line.split()
    assert (" 418 " in line, host, result, 0.3 <= float(head_s) <= float(total_s)) == (
        True,
        '"two.test"',
        "bypass",
        True,
    )

    for number in range(120):
        for host in (f"h{number}.test", f"made-up-{number}.test"):
            sites.get("a", "/labelled", host)
    hosts = {
        label for name, *labels in scraped() if name.endswith("responses_total") for label in labels if "." in label
    }
    assert (
        len(hosts) <= 100 and not any("made-up" in host for host in hosts) and any("other" in key for key in scraped())
    )


def test_the_hosts_and_a_ban_by_prefix_are_shown(sites, page):
    sites.apply(sites.hosts(one="rules: [{prefix: '/<b>', suffix: .js, ttl: 1min}]"))
    assert http.get(f"{sites.url}/v1/hosts").json()["hosts"][0]["rules"][0]["ttl"] == 60
    assert "two.test, alias.test" in ctl(sites, "hosts").stdout
    page.goto(sites.url)
    expect(page.locator("#hosts")).to_contain_text("/<b>* and *.js → ttl: 60 s", timeout=60_000)
    sites.apply(sites.hosts(two="bypass: true"))
    expect(page.locator("#hosts")).to_contain_text("bypass: true")
    ctl(sites, "ban", "--prefix", "https://one.test/secret/")
    assert "Banned /secret/* " in " ".join(ctl(sites, "rules").stdout.split())
    sites.client.apply("rules: {banned_prefixes: ['https://one.test/other/'], drained: [nowhere]}")
    assert (sites.client.rules().banned_prefixes, "'nowhere'" in sites.client.last_change.warnings[0]) == (
        ("/other/",),
        True,
    )
    sites.client.undo()
    assert "/secret/" in sites.client.rules().banned_prefixes
    ctl(sites, "unban", "--prefix", "https://one.test/secret/")
    assert sites.client.rules().banned_prefixes == ()


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_an_export_restores_everything_over_a_newer_state_and_on_an_empty_coordinator(testbed, origin, tmp_path, flags):
    """The agents have no origin by flag, so they serve only while they have the hosts."""
    bed, client = testbed, testbed.client
    bed.start([["a"], ["é"]], doors=True)
    bed.env = os.environ | {"CELLCACHE_URL": bed.url, "CELLCACHE_TOKEN": bed.token}
    client.set_policy(Policy(algorithm="popular", seed=5, **CALM))
    client.load(Network.from_regions([("aé", 1)], capacity=3), ranked([f"/{n}" for n in range(8)] + ["/yes: ✓"]))
    assert http.get(f"{bed.doors['a']}/0").status_code == 503
    client.apply(
        f"hosts: [{{default: true, origins: '{origin.url}', error_ttl: 5s, rules: [{{prefix: /x, cookies: []}}]}}]"
    )
    client.set_key_rules(Keys(ignore=("utm_*",)))
    client.start_job("pin", "/7", stations=["a"])
    client.start_job("ban", "/1", prefixes=["/private/"])
    bed.wait_for(all_converged)
    client.apply_plan(client.wait_for_plan(client.start_plan(algorithm="greedy").id).id)

    def state():
        eventually(lambda: client.hosts().in_force_at == 2 and all_converged(client.status()))
        set_by_operator = (client.hosts().hosts, client.policy(), client.key_rules(), client.rules())
        return set_by_operator, client.placement().placement, json.loads(client.configuration("json"))

    saved = state()
    (file := tmp_path / "all").write_text(ctl(bed, "export", "all", *flags).stdout)
    assert "Nothing differs" in ctl(bed, "apply", file).stdout

    def change_everything():
        client.apply(
            "{hosts: [], keys: {}, rules: {pinned: ['/3']}, policy: {algorithm: robr}, demand: {zipf: 1, items: 5}}"
        )
        client.set_station("a", capacity=2)
        eventually(lambda: http.get(f"{bed.doors['a']}/0").status_code == 503)
        time.sleep(1)  # for the agents to save their backups

    change_everything()
    ctl(bed, "apply", file)
    assert state() == saved

    change_everything()
    stop_all(agent.child for agent in bed.agents)
    with redis.Redis.from_url(bed.redis_url) as server:
        server.flushall()
    bed.wait_for(lambda status: status.state == "empty")
    ctl(bed, "apply", file)
    for agent in bed.agents:
        agent.child.start()
    bed.wait_until_ready(*(agent.url for agent in bed.agents))
    assert state() == saved
    assert http.get(f"{bed.doors['a']}/0").content == body_of("0")
