import resource

import psutil
import pytest

from cellcache_cli._testbed import Testbed
from cellcache_services import Policy
from tests.support import drills
from tests.support.partition import partition
from tests.support.testbeds import QUICK, eventually, http


@pytest.fixture(scope="module")
def bed(tmp_path_factory, origin):
    with Testbed(tmp_path_factory.mktemp("drills")) as bed:
        drills.start(bed, origin, QUICK)
        yield bed


@pytest.mark.parametrize("name", drills.DRILLS)
def test_the_network_survives(bed, name):
    with drills.under_traffic(bed):
        assert "recovered" in drills.DRILLS[name](bed)


def test_health_fails_while_the_control_loop_is_stalled_on_its_disk(bed):
    agent = bed.agents[2]
    process = psutil.Process(agent.child.process.pid)
    process.rlimit(resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))
    bed.client.set_policy(Policy(**QUICK))
    assert "stalled" in eventually(lambda: http.get(f"{agent.url}/healthz").json().get("detail"), 60)
    process.rlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY, resource.RLIM_INFINITY))
    eventually(lambda: http.get(f"{agent.url}/healthz").is_success and drills.healed(bed))


def test_a_sentinel_failover_loses_no_acknowledged_change(testbed, origin):
    assert "recovered" in drills.sentinel_failover(testbed, origin, QUICK)


def test_each_side_of_a_partition_settles_and_they_join_again():
    assert "recovered" in partition(QUICK)
