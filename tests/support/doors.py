"""A network that starts with no demand, and users at its doors."""

import time

from cellcache_cli._testbed.testbed import all_converged
from cellcache_services import Policy
from tests.support.users import fetch

RATE = 400


def begin_cold(bed, network, origin, groups="abc", **policy):
    bed.start([list(group) for group in groups], doors=True, origin=origin)
    bed.client.set_policy(Policy(**{"algorithm": "adaptive"} | policy))
    bed.client.set_network(network)
    bed.wait_for(all_converged)


def hits_at_doors(bed, requests, tell_reach, expected_body):
    """One after another, at `RATE` a second or as near as the machine allows."""
    began, hits = time.monotonic(), []
    for item, (home, *others) in requests:
        time.sleep(max(0, began + len(hits) / RATE - time.monotonic()))
        response, body = fetch(f"{bed.doors[home]}/{item}", {"X-Reach": ",".join(others)} if tell_reach else {})
        assert (response.status, body) == (200, expected_body(item))
        hits.append(response.headers["x-cache"] == "HIT")
    return hits
