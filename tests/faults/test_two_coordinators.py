from concurrent.futures import ThreadPoolExecutor

import pytest

from cellcache_cli._testbed.processes import free_ports
from cellcache_cli._testbed.testbed import all_converged, share_out
from cellcache_services import ApiError, Client, Policy
from tests.support.drills import DEMAND, NETWORK
from tests.support.testbeds import QUICK, converge, eventually, http, kill, load

pytestmark = pytest.mark.slow


def test_two_coordinators_on_one_redis(testbed):
    (port,) = free_ports(1)
    urls = [testbed.url, f"http://127.0.0.1:{port}"]
    testbed.start(share_out(NETWORK, 2), coordinator_url=",".join(urls))
    load(testbed, NETWORK, DEMAND, **QUICK)
    testbed.service("second", "coordinator", port=port, token=testbed.token)
    testbed.wait_until_ready(urls[1])
    with Client(urls[1], testbed.token) as second:
        status = converge(testbed, "robr", **QUICK)
        eventually(lambda: second.status().miss_probability == status.miss_probability)
        assert ["cellcache_leader 1.0" in http.get(f"{url}/metrics").text for url in urls] == [True, False]
        assert [event.text.split()[0] for event in second.recent_events() if event.kind == "converged"].count(
            "robr"
        ) == 1

        def edit(client, seed):
            try:
                return client.set_policy(Policy(seed=seed, **QUICK), if_epoch=status.epoch) and seed
            except ApiError as refusal:
                return -refusal.status

        with ThreadPoolExecutor(6) as pool:
            outcomes = sorted(pool.map(edit, [testbed.client, second] * 3, range(1, 7)))
        assert outcomes == [-412] * 5 + [second.policy().seed]

        kill(testbed.coordinator)
        epoch = second.set_policy(Policy(algorithm="popular", **QUICK))
        eventually(lambda: all_converged(second.status()) and second.history()[-1].epoch == epoch)
        assert second.status().miss_probability == pytest.approx(status.levels.popular)
