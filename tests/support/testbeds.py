"""Fixtures that start real networks."""

import shutil
import time
from urllib.parse import quote

import httpx
import pytest
import redis

from cellcache_cli._testbed.processes import Child, free_ports, stop_all
from cellcache_cli._testbed.testbed import Testbed, all_converged, share_out
from cellcache_services import Policy

QUICK = {"turn_s": 0.02, "heartbeat_s": 0.3, "suspect_s": 1.5, "dead_s": 3.0}
http = httpx.Client(trust_env=False, timeout=30)


def eventually(check, timeout_s=30):
    deadline = time.monotonic() + timeout_s
    while not (result := check()):
        assert time.monotonic() < deadline, f"still false after {timeout_s} s"
        time.sleep(0.05)
    return result


@pytest.fixture
def testbed(tmp_path):
    with Testbed(tmp_path / "testbed") as bed:
        yield bed


@pytest.fixture(scope="module", params=["embedded", "redis-server"])
def redis_url(request, tmp_path_factory):
    """None for the embedded server, or the address of a fresh redis-server."""
    if request.param == "embedded":
        yield None
        return
    if not shutil.which("redis-server"):
        pytest.skip("redis-server is not installed")
    folder, (port,) = tmp_path_factory.mktemp("redis"), free_ports(1)
    server = Child("redis", ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--dir", folder], {}, folder)
    eventually(lambda: "Ready to accept" in server.log.read_text())
    yield f"redis://127.0.0.1:{port}/0"
    stop_all([server])


@pytest.fixture
def testbed_on_each_server(tmp_path, redis_url):
    if redis_url:
        with redis.Redis.from_url(redis_url) as server:
            server.flushall()
    with Testbed(tmp_path / "testbed", redis_url=redis_url) as bed:
        yield bed


def load(bed, network, demand, processes=None, agent_settings=None, **policy):
    """Start the processes if asked, and bring the network to rest at most-popular."""
    if processes:
        bed.start(share_out(network, processes), **agent_settings or {})
    bed.client.set_policy(Policy(algorithm="popular", **policy))
    if demand:
        bed.client.set_demand(demand)
    bed.client.set_network(network)
    return bed.wait_for(all_converged)


def converge(bed, algorithm, **fields):
    bed.client.set_policy(Policy(algorithm=algorithm, **fields))
    return bed.wait_for(all_converged)


def inventory(agent_url, station):
    return http.get(f"{agent_url}/v1/stations/{quote(station, safe='')}/inventory").raise_for_status().json()


def inventories(*agent_urls):
    """The placement by the agents' own account."""
    return {
        station: tuple(inventory(url, station)["wanted"])
        for url in agent_urls
        for station in http.get(f"{url}/v1/stations").json()["stations"]
    }


def wanted_by_agents(bed):
    return inventories(*(agent.url for agent in bed.agents if agent.child.running))


def kill(child):
    child.process.kill()
    child.process.wait()
