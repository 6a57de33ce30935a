"""What an operator does to a testbed, and sees of it."""

from cellcache import Demand, Network
from cellcache_cli._testbed.testbed import all_held
from cellcache_services import Policy
from tests.support.command import run
from tests.support.testbeds import QUICK, eventually, inventory

#: No station covers for another that a test stops, so whatever is fetched was lost by the job or the change.
CALM = QUICK | {"dead_s": 100.0, "undo_window_s": 0}


def apart(capacity, in_bytes=False):
    return Network.from_regions([(name, 1) for name in "abc"], capacity=capacity, capacity_in_bytes=in_bytes)


def ranked(names, size=None):
    sizes = size and dict.fromkeys(names, size)
    return Demand.from_weights({name: 1 / rank for rank, name in enumerate(names, 1)}, sizes)


def begin(bed, network, demand, **policy):
    """With no rule of an earlier test, and everything held."""
    rules = bed.client.rules()
    for action, left in (("unpin", rules.ever_pinned()), ("unban", rules.banned + rules.banned_prefixes)):
        if left:
            bed.client.start_job(action, prefixes=["/"])
    bed.client.set_policy(Policy(**CALM | policy))
    bed.client.load(network, demand)
    return rest(bed)


def rest(bed):
    """Until each station holds just what it wants."""

    def tidy():
        views = bed.client.stations(item_limit=0)
        return all_held(status := bed.client.status()) and all(v.held_count == v.wanted_count for v in views) and status

    return eventually(tidy, 120)


def held(bed):
    """By the agents' own account."""
    return {name: set(inventory(agent.url, name)["held"]) for agent in bed.agents for name in agent.stations}


def ended(bed, job):
    return eventually(lambda: (now := bed.client.job(job.id)).state != "running" and now, 60)


def ctl(bed, *arguments, **options):
    return run("ctl", *arguments, env=bed.env, **options)
