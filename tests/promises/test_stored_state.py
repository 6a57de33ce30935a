"""New processes start on the state folders and the Redis that a released network left."""

import shutil
from collections import Counter

import pytest

from cellcache import Demand, Network
from cellcache_services import Policy
from tests.support.origins import Answer, body_of
from tests.support.released import NEW, PATIENT, WAIT_S, MixedTestbed, as_released
from tests.support.testbeds import eventually, http
from tests.support.users import content_url

pytestmark = pytest.mark.slow
GROUPS = [["a", "b 2"], ["c", "idle"]]
SLOTS = Network.from_regions(
    [(["a", "b 2"], 3), (["b 2", "c"], 4), (["a", "c", "idle"], 5), (["a"], 1), (["c", "idle"], 2)], capacity=4
)
BYTES = SLOTS.with_capacity(9000, in_bytes=True)
NAMES = ["news", "banned", "/v/1.mp4?rate=2", "café, bar", "007", "7", *(f"clip-{i}" for i in range(15))]
SIZES = {name: 1000 + 1000 * (rank % 3) for rank, name in enumerate(NAMES)}
DEMAND = Demand.from_weights({name: rank**-0.7 for rank, name in enumerate(NAMES, 1)}, SIZES)
PINNED = "not in the demand"
SAVED, UNSAVED = {"learnt-1": 60, "learnt-2": 40}, {"counted": 50}
KEPT_HEADERS = {"Content-Type": "video/mp4", "ETag": '"first"', "Cache-Control": "max-age=86400"}
LOG = "log?limit=200"
UNFORGETTING = {"half_life_s": 1e8, **PATIENT}


def body(item):
    return body_of(item, SIZES.get(item, 2000))


@pytest.fixture
def bed(release, origin, tmp_path):
    origin.answers = {item.removeprefix("/"): Answer(body(item), headers=KEPT_HEADERS) for item in [*NAMES, PINNED]}
    with MixedTestbed(tmp_path, release) as bed:
        bed.start(GROUPS, origin=origin.url)
        yield bed


def load(bed, network, **policy):
    bed.client.set_policy(Policy(**UNFORGETTING, **policy))
    bed.client.set_demand(DEMAND)
    return bed.rest(bed.client.set_network(network))


def ask(bed, station, item):
    (agent,) = (agent for agent in bed.agents if station in agent.stations)
    return http.get(content_url(agent.url, station, item)).raise_for_status()


def count(bed, requests):
    total = bed.client.status().requests + sum(requests.values())
    for item in Counter(requests).elements():
        ask(bed, "a", item)
    bed.wait_for(lambda status: status.requests == total)


def make_rules(bed):
    """The purged item is fetched again, so a purge that is carried out twice shows at the origin."""
    for action, target in (("pin", PINNED), ("ban", "banned"), ("drain", "idle"), ("purge", "news")):
        job = bed.client.start_job(action, target)
    eventually(lambda: bed.client.job(job.id).state == "done", WAIT_S)
    bed.rest(job.epoch)
    held = bed.lists("held")
    assert held.pop("idle") == []
    assert all(PINNED in items and "banned" not in items for items in held.values())
    assert any("news" in items for items in held.values())


def get(bed, path):
    return http.get(f"{bed.url}/v1/{path}").raise_for_status().json()


def answers(bed, *paths):
    return {path: get(bed, path) for path in paths}


def assert_same_answers(bed, released):
    assert as_released(answers(bed, *released), released) == released


def upgrade_agents(bed):
    bed.start_again(NEW, *(agent.child for agent in bed.agents))


def assert_holds(bed, held):
    """It asks the agents only."""
    eventually(lambda: bed.lists("held").keys() == held.keys(), WAIT_S)
    assert bed.lists("wanted") == held
    eventually(lambda: bed.lists("held") == held, WAIT_S)
    for station, items in held.items():
        for item in items:
            answer = ask(bed, station, item)
            assert (answer.headers["x-cache"], answer.content) == ("HIT", body(item))
            assert {name: answer.headers[name] for name in KEPT_HEADERS} == KEPT_HEADERS
    assert not bed.set_aside()


def test_everything_opens_whole_and_nothing_is_fetched_again(bed, origin):
    # A coordinator saves its estimate before it publishes it. Later counts stay in the queue for a day.
    load(bed, BYTES, learn=True, learn_every_s=0.5)
    count(bed, SAVED)
    eventually(lambda: bed.client.demand().rank("learnt-1") is not None, WAIT_S)
    load(bed, BYTES, algorithm="rrbr", seed=7, learn_every_s=86_400)
    count(bed, UNSAVED)
    make_rules(bed)
    plan = bed.client.wait_for_plan(bed.client.start_plan(algorithm="robr", seed=3, apply=True).id)
    assert plan.state == "applied"
    status = bed.rest(plan.applied_epoch)
    stored = answers(bed, "network", "demand", "policy", "rules", "plans", f"plans/{plan.id}/placement")
    reported = answers(bed, "jobs", *(f"jobs/{job.id}" for job in bed.client.jobs()))
    held, history, events = bed.lists("held"), get(bed, "history")["points"], get(bed, LOG)["events"]
    assert len(reported) == 5 and history and events
    bed.stop()
    origin.asked.clear()

    bed.redis.start()
    bed.start_again(NEW, bed.coordinator)
    assert_same_answers(bed, stored)
    upgrade_agents(bed)
    now = bed.rest(status.epoch)
    assert (now.requests, now.hits) == (status.requests, status.hits)
    assert now.hit_probability == pytest.approx(status.hit_probability)
    assert_same_answers(bed, stored | reported)
    assert as_released(get(bed, "history")["points"][: len(history)], history) == history
    assert as_released(get(bed, LOG)["events"][-len(events) :], events) == events
    assert_holds(bed, held)
    bed.rest_anew()
    assert bed.lists("held") == held
    assert_same_answers(bed, reported)
    assert not origin.asked

    # The coordinator looks at the counts only when there are new ones, so another item is asked for.
    def learnt():
        ask(bed, "a", PINNED)
        demand = bed.client.demand()
        return demand.rank("counted") is not None and demand

    bed.client.set_policy(Policy(learn=True, learn_every_s=0.5, **UNFORGETTING))
    demand, counts = eventually(learnt, WAIT_S), SAVED | UNSAVED
    assert set(demand.names(range(len(demand)))) >= set(counts)
    shares = {item: demand.popularity[demand.rank(item)] for item in counts}
    scale = sum(counts.values()) / sum(shares.values())
    assert {item: share * scale for item, share in shares.items()} == pytest.approx(counts, rel=0.01)


def test_agents_serve_without_a_coordinator_and_their_backup_restores_an_emptied_redis(bed, origin):
    load(bed, SLOTS, algorithm="rrbr", seed=7)
    make_rules(bed)
    held, stored = bed.lists("held"), answers(bed, "network", "demand", "policy", "rules")
    bed.stop()
    origin.asked.clear()

    shutil.rmtree(bed.folder / "appendonlydir")
    bed.redis.start()
    upgrade_agents(bed)
    assert_holds(bed, held)
    bed.start_again(NEW, bed.coordinator)
    bed.rest()
    assert_same_answers(bed, stored)
    bed.rest_anew()
    assert_holds(bed, held)
    assert not origin.asked


def test_what_an_online_policy_admitted_survives(bed, origin):
    load(bed, SLOTS, algorithm="lru")
    admitted = {"a": NAMES[-4:], "c": NAMES[2:5]}
    for station, items in admitted.items():
        for item in items:
            ask(bed, station, item)
    eventually(lambda: all(set(items) <= set(bed.lists("held")[name]) for name, items in admitted.items()), WAIT_S)
    bed.rest()
    held = bed.lists("held")
    bed.stop()
    origin.asked.clear()

    bed.redis.start()
    upgrade_agents(bed)
    assert_holds(bed, held)
    bed.start_again(NEW, bed.coordinator)
    assert bed.rest_anew().state == "online"
    assert_holds(bed, held)
    assert not origin.asked

    ask(bed, "a", "news")
    eventually(lambda: "news" in bed.lists("held")["a"], WAIT_S)
    bed.rest()
    assert len(set(bed.lists("held")["a"]) & set(held["a"])) == 3  # the full cache made room for it
