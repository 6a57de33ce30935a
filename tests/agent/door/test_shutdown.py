"""An agent that is stopped finishes its responses, and writes down what it has served."""

import signal
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
import redis

from cellcache_cli._testbed.processes import free_ports
from cellcache_services._redis import TRAFFIC
from tests.support.crowds import connected
from tests.support.origins import Answer, body_of, listening, nginx
from tests.support.testbeds import eventually, http


def test_the_access_log_and_the_totals_have_every_answer_after_sigterm(testbed, origin, tmp_path):
    testbed.start([["a"]], doors=True, origin=origin.url, access_log=(log := tmp_path / "access.log"))
    process, door = testbed.agents[0].child.process, testbed.doors["a"]
    origin.answers["endless"] = Answer(b"x" * 9000, cut_at=1000, resume=threading.Event())
    with http.stream("GET", f"{door}/endless") as playing:
        next(pieces := playing.iter_raw())
        for number in range(20):
            http.get(f"{door}/{number}")
        process.terminate()
        assert process.wait(20) == -signal.SIGTERM
        with pytest.raises(httpx.TransportError):
            list(pieces)
    told = testbed.agents[0].child.log.read_text()
    assert "cut off 1 response that did not end within 1 s" in told and "Traceback" not in told
    asked = [(line.split()[6], line.split()[9]) for line in log.read_text().splitlines()]
    assert asked == [*((f"/{number}", "2000") for number in range(20)), ("/endless", "1000")]
    with redis.Redis.from_url(testbed.redis_url) as server:
        assert server.hmget(TRAFFIC, "requests", "origin_bytes") == [b"21", b"41000"]


@pytest.mark.slow
def test_a_rolling_restart_behind_nginx_fails_no_request(testbed, origin, tmp_path):
    testbed.start([["a"], ["b"]], doors=True, origin=origin.url, stop_timeout=3600)
    (port,), answers, is_over = free_ports(1), Counter(), threading.Event()
    # With no memory of failures, or nginx would shun the first agent for 10 s while the second stops.
    doors = "".join(f"server {url.removeprefix('http://')} max_fails=0;" for url in testbed.doors.values())
    passing = 'proxy_pass http://doors; proxy_http_version 1.1; proxy_set_header Connection "";'
    servers = (
        f"upstream doors {{ {doors} keepalive 8; }} server {{ listen 127.0.0.1:{port}; location / {{ {passing} }} }}"
    )

    def ask(url, method):  # nginx sends no POST twice
        while not is_over.wait(0.002):
            response = http.request(method, f"{url}/{method}", content=b"a body" if method == "POST" else None)
            answers[method, response.content == body_of(method)] += 1

    def restart(agent, door):
        name = f"film-{agent.stations[0]}"
        origin.answers[name] = film = Answer(body_of(name, 9000), cut_at=1000, resume=threading.Event())
        with connected(door, "") as idle, http.stream("GET", f"{door}/{name}") as playing:
            agent.child.process.terminate()
            eventually(lambda: not listening(httpx.URL(door).port))
            readiness = http.get(f"{agent.url}/readyz")
            assert readiness.status_code == 503 and "stopping" in readiness.text and idle.recv(1) == b""
            film.resume.set()
            assert playing.read() == film.body
            assert agent.child.process.wait(30) == -signal.SIGTERM
        assert "Traceback" not in (told := agent.child.log.read_text()) and "cut off" not in told
        agent.child.start()
        testbed.wait_until_ready(agent.url)

    with nginx(tmp_path / "nginx", servers, port) as url, ThreadPoolExecutor() as pool:
        users = [pool.submit(ask, url, method) for method in ("GET", "GET", "POST", "POST")]
        try:
            eventually(lambda: answers.total() > 20)
            for agent, door in zip(testbed.agents, testbed.doors.values(), strict=True):
                restart(agent, door)
        finally:
            is_over.set()
        for user in users:
            user.result()
    assert answers.keys() == {("GET", True), ("POST", True)}
