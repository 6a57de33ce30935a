"""`/readyz` fails while an agent has no station in service."""

import threading

import pytest

from cellcache import Network
from cellcache_cli._testbed.testbed import Testbed, all_converged
from cellcache_services import Policy
from tests.support.origins import Answer, body_of
from tests.support.testbeds import QUICK, eventually, http, inventory, kill


@pytest.fixture(scope="module")
def bed(tmp_path_factory, origin):
    with Testbed(tmp_path_factory.mktemp("readiness")) as bed:
        bed.start([["a"], ["b", "empty"]], doors=True, origin=origin.url, shard=None)
        assert [failure(agent) for agent in bed.agents] == [None, None]  # before there is a network
        bed.client.set_policy(Policy(algorithm="lru", **QUICK))
        bed.client.set_network(Network.from_regions([(["a", "b", "empty"], 1)], capacity=[5, 5, 0]))
        bed.wait_for(all_converged)
        yield bed


def failure(agent):
    response = http.get(f"{agent.url}/readyz")
    assert http.head(f"{agent.url}/readyz/process").is_success
    assert response.status_code in (200, 503)
    return response.json().get("detail")


def order(bed, action, station):
    bed.client.start_job(action, station)
    epoch = bed.client.status().epoch
    for agent in bed.agents:
        eventually(lambda agent=agent: inventory(agent.url, agent.stations[0])["epoch"] >= epoch)


def test_a_drained_agent_is_not_ready_and_finishes_its_responses(bed, origin):
    agent, resume = bed.agents[0], threading.Event()
    origin.answers["film"] = Answer(b"x" * 9000, cut_at=1000, resume=resume)
    with http.stream("GET", f"{bed.doors['a']}/film") as playing:
        order(bed, "drain", "a")
        assert failure(agent) == "its stations are drained: 'a'"
        resume.set()
        assert playing.read() == b"x" * 9000
    assert http.get(f"{bed.doors['a']}/other").content == body_of("other")
    kill(agent.child)
    agent.child.start()
    bed.wait_until_ready(agent.url)
    eventually(lambda: failure(agent) == "its stations are drained: 'a'")
    order(bed, "undrain", "a")
    assert failure(agent) is None


def test_one_station_in_service_is_enough_even_with_no_capacity(bed):
    order(bed, "drain", "b")
    assert failure(bed.agents[1]) is None
    order(bed, "drain", "empty")
    assert failure(bed.agents[1]) == "its stations are drained: 'b', 'empty'"
    order(bed, "undrain", "b")
    assert failure(bed.agents[1]) is None


def test_an_agent_whose_station_is_removed_is_not_ready_until_that_is_undone(bed):
    bed.client.remove_station("a")
    assert "no station for it" in eventually(lambda: failure(bed.agents[0]))
    assert failure(bed.agents[1]) is None
    assert http.get(f"{bed.doors['a']}/late").content == body_of("late")
    bed.client.undo()
    eventually(lambda: failure(bed.agents[0]) is None)
