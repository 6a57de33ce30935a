"""One station's door under `lru`, with no demand, between real clients and an origin that can misbehave."""

import gzip
import hashlib
import os
import threading
import time

import httpx
import pytest

from cellcache_services import Keys
from tests.support.command import run
from tests.support.crowds import connected, raw, viewers
from tests.support.origins import Answer, Origin, body_of, nginx_in_front
from tests.support.testbeds import eventually, http

FRESH = {"Cache-Control": "max-age=600"}


@pytest.mark.parametrize("target", ["/my%20clip.mp4", "/a%2Fb", "/100%25", "/what%3F", "/q?b=%26&a=1", "//twice"])
def test_a_target_reaches_the_origin_as_it_is_and_is_fetched_once(door, origin, target):
    assert door.outcomes(target, target) == ["MISS", "HIT"]
    assert http.get(f"{door.agent.url}/v1/stations/a/content/{target}").headers["x-cache"] == "HIT"
    assert [path for path, _ in origin.log].count(f"/files{target}") == 1


@pytest.mark.parametrize("spelling", ["/old%20caf%C3%A9", "/old café", "old café", "/%6fld%20caf%c3%a9"])
def test_a_purge_in_any_spelling_takes_the_copy(door, origin, spelling):
    door.get("/old%20caf%C3%A9")
    origin.answers["old café"] = Answer(spelling.encode())
    job = door.bed.client.start_job("purge", spelling)
    eventually(lambda: door.bed.client.job(job.id).state == "done")
    assert door.get("/old%20caf%C3%A9").content == spelling.encode()


def test_a_redirect_within_the_origin_stays_at_the_door(door, origin):
    for location in (f"{origin.url}/new/a%2Fb?x=1", "/files/new/a%2Fb?x=1", "../new/a%2Fb?x=1"):
        origin.answers["old/list"] = Answer(status=302, headers={"Location": location})
        assert door.get("/old/list").headers["location"] == "/new/a%2Fb?x=1"


def test_a_hit_has_the_origins_headers_and_our_own(door, origin):
    date = time.strftime("%a, %d %b %Y %H:%M:%S GMT", time.gmtime(time.time() - 100))
    theirs = FRESH | {"Date": date, "X-Own": "1", "Vary": "Accept-Encoding", "Access-Control-Allow-Origin": "*"}
    origin.answers["headers"] = Answer(b"0123456789", headers=theirs | {"Set-Cookie": "a=b", "ETag": '"1"'})
    first, hit = door.get("/headers"), door.get("/headers", origin="http://page.example")
    assert (first.headers["set-cookie"], "set-cookie" in hit.headers) == ("a=b", False)
    assert {name: hit.headers[name] for name in theirs} == theirs
    assert 100 <= int(hit.headers["age"]) < 130
    assert hit.headers["via"].startswith("1.1 cellcache")
    assert hit.headers["cache-status"].startswith("cellcache-a; hit")
    assert first.headers["cache-status"] == "cellcache-a; fwd=uri-miss; fwd-status=200"
    assert door.get("/headers", range="frames=1-2", x_sendfile_type="X-Accel-Redirect").content == b"0123456789"
    assert [part[-2:] for part in door.get("/headers", range="bytes=0-1,8-").content.split(b"\r\n--")[1:3]] == [
        b"01",
        b"89",
    ]
    assert door.get("/headers", "HEAD").headers["content-length"] == "10"
    assert origin.asked["headers"] == 1
    assert door.get("/after-a-cookie").is_success and "Cookie" not in origin.log[-1][1]


def test_each_page_gets_its_own_cors_headers_and_the_body_is_fetched_once(door, origin):
    def reflecting(asked):
        allowed = {"Access-Control-Allow-Origin": asked.headers["Origin"], "Access-Control-Allow-Headers": "range"}
        return Answer(b"segment", headers=FRESH | {"ETag": '"1"', "Vary": "Origin"} | allowed)

    origin.answers["cors"] = reflecting
    for number, page in enumerate(["http://one.example", "http://two.example"] * 2):
        answer = door.get("/cors", origin=page)
        assert (answer.headers["access-control-allow-origin"], answer.headers["x-cache"] == "HIT") == (page, number > 0)
    assert origin.asked["cors"] == 2
    for url in (f"{door.url}/cors", f"{door.agent.url}/v1/stations/a/content/cors"):
        preflight = http.options(url, headers={"Access-Control-Request-Headers": "x-reach"})
        assert (preflight.status_code, preflight.headers["access-control-allow-headers"]) == (200, "range, x-reach")


def test_key_rules_and_signed_urls(door, origin):
    origin.answers["signed"] = lambda asked: (
        Answer(b"paid", headers=FRESH | {"ETag": '"1"'}) if "token=good" in asked.path else Answer(status=403)
    )
    door.apply(door.bed.client.set_key_rules(Keys(ignore=("*",))))
    assert door.outcomes("/page?u=1", "/page?u=2", "/page") == ["MISS", "HIT", "HIT"]
    assert [door.get(f"/signed{query}").status_code for query in ("?token=good", "?token=bad", "")] == [200, 403, 403]

    door.apply(door.bed.client.set_key_rules(Keys(check=("token",))))
    assert door.outcomes("/signed?token=good1", "/signed?token=good2") == ["MISS", "HIT"]
    assert [door.get(f"/signed{query}").status_code for query in ("?token=bad", "")] == [403, 403]

    door.apply(door.bed.client.set_key_rules(Keys(ignore=("token",), sort=True)))
    assert door.outcomes("/signed?token=bad", "/s?a=1&b=2", "/s?b=2&a=1") == ["HIT", "MISS", "HIT"]
    door.apply(door.bed.client.set_key_rules(Keys()))


def test_origins_by_prefix_and_by_host_and_no_others(door, origin, second_origin):
    assert door.get("/other/x").content == body_of("other/x")
    assert [door.get("/x", host=host).content for host in ("other.example:80", "any.example") * 2] == [
        body_of("by-host/x"),
        body_of("x"),
    ] * 2
    assert [path for path, _ in second_origin.log] == ["/files/other/x", "/files/by-host/x"]
    with Origin() as stranger:
        address = f"127.0.0.1:{stranger.server_port}"
        for line in (f"GET http://{address}/a", f"GET //{address}/a", f"GET /@{address}/a", f"GET /http://{address}/a"):
            assert raw(door.url, line, Host=address, **{"X-Forwarded-Host": address})[0] == 200
            assert "X-Forwarded-Host" not in origin.log[-1][1]
        assert raw(door.url, f"CONNECT {address}")[0] in (400, 405)
        assert not stranger.log
    assert raw(door.url, "GET /a/..%2F..%2Fsecret")[0] == 400
    assert raw(door.url, "GET /../%2e%2e/inside")[1].endswith(body_of("inside"))
    assert door.get("/loop", via=origin.log[-1][1]["Via"]).status_code == 508


def test_a_change_through_the_door_outdates_the_copy(door, origin):
    def document(asked):
        written.extend([asked.body] * (asked.command == "PUT"))
        return Answer(written[-1], headers=FRESH)

    origin.answers["document"], written = document, [b"old"]
    assert door.outcomes("/document", "/document") == ["MISS", "HIT"]
    assert door.get("/document", "PUT", new := os.urandom(3_000_000)).is_success
    assert door.get("/document").content == new


def test_a_connection_that_the_origin_has_closed_is_no_error(door, origin):
    def once_a_connection(asked):
        asked.used = hasattr(asked, "used")
        return None if asked.used else Answer(b"x", headers={"Cache-Control": "no-store", "Connection": "keep-alive"})

    origin.answers["idle"] = once_a_connection
    assert [door.get("/idle").status_code for _ in range(4)] == [200] * 4
    assert origin.asked["idle"] > 4


def test_a_body_of_unknown_length_is_kept_only_if_a_cut_would_show(door, origin):
    chunked = {"Content-Length": None, "Transfer-Encoding": "chunked"}
    origin.answers["chunks"] = Answer(b"2\r\nab\r\n1\r\nc\r\n0\r\n\r\n", headers=chunked)
    origin.answers["open end"] = Answer(b"abc", headers={"Content-Length": None})
    assert door.outcomes("/chunks", "/chunks", "/open%20end", "/open%20end") == ["MISS", "HIT", "MISS", "MISS"]
    assert door.get("/chunks").content == door.get("/open%20end").content == b"abc"


def test_a_thousand_viewers_cause_one_fetch(door, origin):
    origin.answers["event"] = Answer(body := os.urandom(600_000))
    assert set(viewers(f"{door.url}/event", 1000)) == {
        (status, hashlib.sha1(body).hexdigest()) for status in (200, 206)
    }
    assert origin.asked["event"] == 1


def test_a_slow_reader_neither_holds_a_fast_one_up_nor_is_cut_off(door, origin):
    origin.answers["film"] = Answer(body := os.urandom(30_000_000), wait_s=0.3)
    with connected(door.url, "GET /film HTTP/1.0\r\n\r\n") as slow:
        assert door.get("/film").content == body
        assert slow.makefile("rb").read().endswith(body)
    assert origin.asked["film"] == 1


@pytest.mark.parametrize("validator", [{"ETag": '"1"'}, {}])
def test_a_reader_who_falls_behind_a_full_spool_finishes_from_the_origin(door, origin, validator):
    name = f"banned{len(validator)}"
    door.apply(door.bed.client.start_job("ban", name).epoch)
    origin.answers[name] = Answer(body := os.urandom(30_000_000), headers=validator, wait_s=0.3, ranges=True)
    with connected(door.url, f"GET /{name} HTTP/1.0\r\n\r\n") as slow:
        assert door.get(f"/{name}").content == body
        assert slow.makefile("rb").read().endswith(body)
    assert origin.asked[name] == 2
    eventually(lambda: not list((door.bed.folder / "agent-0" / "content").glob("*.part")))


def test_a_seek_does_not_wait_for_a_file_that_is_arriving(door, origin):
    origin.answers["long"] = film = Answer(os.urandom(3_000_000), cut_at=900_000, resume=threading.Event(), ranges=True)
    with http.stream("GET", f"{door.url}/long", headers={"Range": "bytes=0-"}) as playing:
        assert playing.headers["content-range"] == "bytes 0-2999999/3000000"
        assert door.get("/long", range="bytes=2500000-").content == film.body[2_500_000:]
        assert door.get("/long", range="bytes=1000-1999").content == film.body[1000:2000]
        film.resume.set()
        assert playing.read() == film.body
    assert (door.outcomes("/long"), origin.asked["long"]) == (["HIT"], 2)


def test_a_purge_takes_a_download_that_is_under_way(door, origin):
    origin.answers["live"] = old = Answer(b"old-old", cut_at=3, resume=threading.Event())
    with http.stream("GET", f"{door.url}/live") as playing:
        origin.answers["live"] = Answer(b"new")
        door.apply(door.bed.client.start_job("purge", "/live").epoch)
        old.resume.set()
        assert playing.read() == b"old-old"
    assert door.get("/live").content == b"new"


def test_an_answer_that_the_origin_cuts_is_cut_and_not_kept(door, origin):
    origin.answers["cut"] = Answer(body_of("cut"), cut_at=500)
    for _ in range(2):
        with pytest.raises(httpx.RemoteProtocolError):
            door.get("/cut")
    del origin.answers["cut"]


def test_through_nginx(door, origin, tmp_path):
    theirs = FRESH | {"ETag": '"1"', "Content-Type": "video/mp4", "Access-Control-Allow-Origin": "*", "Vary": "Origin"}
    origin.answers["large"] = Answer(body := os.urandom(700_000), headers=theirs)
    origin.answers["unusual"] = Answer(body, headers=theirs | {"X-Own": "1"})
    door.outcomes("/large", "/unusual", "/large", "/unusual")
    assert "x-accel-redirect" in door.get("/large", cellcache_sendfile="1").headers
    for state in (door.bed.folder / "agent-0", tmp_path / "a-wrong-folder"):
        with nginx_in_front(tmp_path, door.agent.url, state, door.url) as front:
            for headers in ({}, {"If-Match": '"1"'}, {"Range": "frames=1-2"}, {"Range": "bytes=0-", "If-Range": '"1"'}):
                answer = http.get(f"{front}/large", headers=headers)
                assert (answer.is_success, answer.content, answer.headers["x-cache"]) == (True, body, "HIT")
                assert {name: answer.headers[name] for name in theirs} == theirs
            assert http.get(f"{front}/large", headers={"If-Match": '"2"'}).status_code == 412
            assert http.get(f"{front}/unusual").headers["x-own"] == "1"
            assert http.get(f"{front}/v1/stations/a/content//large").content == body
    assert origin.asked["large"] == 1


def test_an_nginx_that_compresses_leaves_a_compressed_copy_alone(door, origin, tmp_path):
    page, theirs = os.urandom(300_000).hex().encode(), {"Content-Type": "text/html", "Content-Encoding": "gzip"}
    origin.answers["packed"] = Answer(gzip.compress(page), headers=theirs)
    door.outcomes("/packed", "/packed")
    assert "x-accel-redirect" in door.get("/packed", cellcache_sendfile="1").headers
    with nginx_in_front(tmp_path, door.agent.url, door.bed.folder / "agent-0", door.url, "gzip on;") as front:
        answer = http.get(f"{front}/packed")
    assert (answer.headers.get_list("content-encoding"), answer.content) == (["gzip"], page)


@pytest.mark.parametrize("count", [1, 300])
def test_large_headers_pass_through_nginx(door, origin, tmp_path, count):
    theirs = {f"x-policy-{number}": "a" * (40_000 // count) for number in range(count)}
    origin.answers[f"wordy{count}"] = Answer(b"x", headers=theirs)
    with nginx_in_front(tmp_path, door.agent.url, door.bed.folder / "agent-0", door.url) as front:
        for outcome in ("MISS", "HIT"):
            assert (theirs | {"x-cache": outcome}).items() <= dict(http.get(f"{front}/wordy{count}").headers).items()


def test_nothing_went_wrong_unseen(door):
    assert "Traceback" not in door.agent.child.log.read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--stations=a,b", "--door=80", "--origin=http://o"], "name each door's"),
        (["--stations=a", "--door=b=80", "--origin=http://o"], "not among"),
        (["--stations=a", "--door=eighty", "--origin=http://o"], "[STATION=][http://][HOST:]PORT"),
    ],
)
def test_a_wrong_door_is_explained(arguments, message):
    assert message in run("agent", "--secret=cluster-secret", *arguments, expect=2).stderr
