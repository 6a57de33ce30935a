"""A real agent and coordinator, as curl, httpx and Chromium see them. One door has TLS, and one has none."""

import json
import resource
import shutil
import signal
import socket
import subprocess
import threading
from contextlib import ExitStack, suppress
from functools import partial

import httpx
import pytest

from cellcache import Network
from cellcache_cli._testbed.processes import free_ports
from cellcache_cli._testbed.testbed import Testbed, all_converged
from cellcache_services import Policy
from tests.support.certificates import AUTHORITY, client_hello, is_shown, issue, trusting
from tests.support.command import run
from tests.support.crowds import connected, raw
from tests.support.origins import Answer, body_of
from tests.support.players import _PLAY_AND_SEEK
from tests.support.testbeds import QUICK, eventually, http

H2C = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": "AAMAAABk"}


@pytest.fixture(scope="module")
def bed(tmp_path_factory, origin):
    with Testbed(tmp_path_factory.mktemp("server")) as bed:
        bed.tls_port, plain_port = free_ports(2)
        bed.https, bed.plain = f"https://127.0.0.1:{bed.tls_port}", f"http://127.0.0.1:{plain_port}"
        bed.own, bed.wild = issue(bed.folder, "own", "127.0.0.1"), issue(bed.folder, "wild", "*.cdn.test")
        certificates, keys = (",".join(map(str, each)) for each in zip(bed.own, bed.wild, strict=True))
        doors = {"door": f"{bed.tls_port},http://{plain_port}", "door_cert": certificates, "door_key": keys}
        bed.start([["a"]], origin=origin.url, max_connections_each=3, **doors)
        bed.client.set_policy(Policy(algorithm="lru", **QUICK))
        bed.client.set_network(Network.from_regions([("a", 1)], capacity=200))
        bed.wait_for(all_converged)
        bed.agent = bed.agents[0].child
        yield bed
    assert "Traceback" not in bed.agent.log.read_text() + bed.coordinator.log.read_text()


def curl(*arguments, **options):
    if not shutil.which("curl"):
        pytest.skip("curl is not installed")
    return subprocess.check_output(["curl", "-sS", "--noproxy", "*", *map(str, arguments)], timeout=60, **options)


def shows(bed, name, certificate):
    client = socket.create_connection(("127.0.0.1", bed.tls_port))
    with trusting().wrap_socket(client, server_hostname=name) as connection:
        return is_shown(connection, certificate)


def test_curl_gets_misses_and_hits_by_a_wildcard_name(bed, origin):
    AUTHORITY.cert_pem.write_to_path(authority := bed.folder / "authority.pem")
    place, origin.answers["large"] = f"video.cdn.test:{bed.tls_port}", Answer(large := body_of("large", 1_000_000))
    urls = [f"https://{place}/{name}" for name in ("small", "large")] * 4
    assert curl("--cacert", authority, "--resolve", f"{place}:127.0.0.1", *urls) == (body_of("small") + large) * 4
    assert origin.asked["small"] == origin.asked["large"] == 1


def test_sighup_takes_good_certificates_and_drops_no_connection(bed, origin):
    origin.answers["film"] = answer = Answer(body_of("film", 9000), cut_at=1000, resume=threading.Event())
    with httpx.Client(verify=trusting(), trust_env=False) as client, client.stream("GET", f"{bed.https}/film") as film:
        idle = client.get(f"{bed.https}/a").extensions["network_stream"]
        issue(bed.folder, "wild", "*.cdn.test")
        assert not shows(bed, "a.cdn.test", bed.wild[0])
        for child in (bed.agent, bed.coordinator):
            child.process.send_signal(signal.SIGHUP)
        eventually(lambda: shows(bed, "a.cdn.test", bed.wild[0]))

        bed.wild[1].write_bytes(bed.own[1].read_bytes())
        bed.agent.process.send_signal(signal.SIGHUP)
        eventually(lambda: "not that certificate's. The certificates in use stay" in bed.agent.log.read_text())
        assert shows(bed, "a.cdn.test", bed.wild[0]) and shows(bed, "127.0.0.1", bed.own[0])

        assert client.get(f"{bed.https}/a").extensions["network_stream"] is idle
        answer.resume.set()
        assert film.read() == answer.body
    assert http.get(f"{bed.url}/readyz").is_success


def test_a_name_outside_ascii_gets_an_alert_and_leaves_the_log_alone(bed):
    with connected(bed.https, client_hello().replace(b"door", b"d\xf6\xf6r").decode("latin-1")) as client:
        assert client.recv(100)[0] == 21
    assert "Traceback" not in bed.agent.log.read_text()


def test_an_agent_does_not_start_with_a_bad_certificate(tmp_path):
    certificate, key = issue(tmp_path, "a", "a.test")[0], issue(tmp_path, "b", "a.test")[1]
    flags = ["--stations", "a", "--port", 0, "--door", 0, "--state", tmp_path / "state", "--secret", "s" * 32]
    told = run("agent", *flags, "--door-cert", certificate, "--door-key", key, expect=2, timeout=60).stderr
    assert "the key is not that certificate's" in " ".join(told.split())


@pytest.mark.slow
def test_chromium_plays_in_an_https_page(bed, origin, media, browser):
    film, shared = (media / "a title" / "film.mp4").read_bytes(), {"Access-Control-Allow-Origin": "*", "ETag": '"1"'}
    origin.answers["film.mp4"] = Answer(film, headers={"Content-Type": "video/mp4", **shared}, ranges=True)
    origin.answers["player"] = Answer(b"<!doctype html>", headers={"Content-Type": "text/html"})
    with browser.new_page(ignore_https_errors=True) as page:  # it has no other way to take a private authority
        assert page.goto(f"https://localhost:{bed.tls_port}/player").security_details()["protocol"] == "TLS 1.3"
        assert page.evaluate(_PLAY_AND_SEEK, f"{bed.https}/film.mp4") == pytest.approx(12, abs=0.1)


@pytest.mark.parametrize("framing", [[], ["-H", "Transfer-Encoding: chunked"]], ids=["length", "chunks"])
def test_an_offer_of_http_2_keeps_its_body_in_the_api(bed, framing):
    address, token = f"10.0.0.{len(framing)}", ["-H", f"Authorization: Bearer {bed.secret}"]
    body, url = json.dumps({"rows": {address: ["a"]}}), f"{bed.agents[0].url}/v1/reach"
    offer = ["--http2", "-v", "-H", "Content-Type: application/json", *token, *framing]
    told = curl(*offer, "-X", "PUT", "--data-binary", body, url, stderr=subprocess.STDOUT)
    assert b"> Upgrade: h2c" in told and b"< HTTP/1.1 2" in told
    assert address in http.get(url, headers={"Authorization": f"Bearer {bed.secret}"}).text


def test_an_offer_of_http_2_keeps_its_body_at_a_door(bed, origin):
    def echo(request):
        body = request.body
        while "Transfer-Encoding" in request.headers and (size := int(request.rfile.readline(), 16)):
            body += request.rfile.read(size + 2)[:-2]
        return Answer(body)

    origin.answers["echo"], body = echo, body_of("upload", 300_000)
    for content in (body, iter([body[:7], body[7:]])):
        assert http.post(f"{bed.plain}/echo", content=content, headers=H2C).content == body
        assert "Upgrade" not in origin.log[-1][1]


def test_every_port_refuses_a_header_of_4_mb_and_a_websocket(bed):
    for url in (bed.plain, bed.agents[0].url, bed.url):
        assert raw(url, "GET /healthz", Large="x" * 4_000_000)[0] == 431
        status, answer = raw(url, "GET /healthz", Connection="Upgrade", Upgrade="websocket")
        assert status == 501 and b"WebSocket" in answer


def test_a_door_limits_the_connections_of_any_address_but_its_own(bed):
    door = ("127.0.0.1", httpx.URL(bed.plain).port)
    with ExitStack() as stack:
        for source in ["127.0.0.1"] * 4 + ["127.0.0.2"] * 4:
            last = stack.enter_context(socket.create_connection(door, 30, (source, 0)))
        assert last.recv(1000).startswith(b"HTTP/1.1 429 ") and raw(bed.plain, "GET /a")[0] == 200


def test_a_door_with_no_descriptor_left_drops_slow_clients_to_answer_another(bed):
    limit = partial(resource.prlimit, bed.agent.process.pid, resource.RLIMIT_NOFILE)
    with ExitStack() as stack:
        stack.callback(limit, before := limit())
        limit((100, before[1]))
        slow = [stack.enter_context(connected(bed.plain, "GET /slow")) for _ in range(200)]
        assert raw(bed.plain, "TRACE /needs-no-file")[0] == 405
        with suppress(ConnectionResetError):
            assert slow[0].recv(100) == b""  # dropped, and not waited out with a 408
    assert raw(bed.plain, "GET /afterwards")[0] == 200
