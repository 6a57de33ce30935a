"""Real processes with caches too large for an assignment, a stream entry or a page to hold."""

import json
import random
import shutil

import pytest
import redis
from playwright.sync_api import expect

import cellcache
from cellcache import Demand
from cellcache_cli._testbed.testbed import Testbed, all_converged
from cellcache_services import _redis
from tests.support import plain
from tests.support.command import run, run_json
from tests.support.drills import seconds_until
from tests.support.testbeds import converge, eventually, http, kill, load, wanted_by_agents

pytestmark = pytest.mark.slow
NETWORK = plain.scattered(4, 0, radius=500, capacity=5_000)
_DICE = random.Random(0)
DEMAND = Demand.from_weights({f"/{_DICE.randbytes(6).hex()}": rank**-0.8 for rank in range(1, 40_000)})


@pytest.fixture(scope="module")
def bed(tmp_path_factory):
    with Testbed(tmp_path_factory.mktemp("large")) as bed:
        load(bed, NETWORK, DEMAND, processes=2)
        converge(bed, "robr")
        yield bed


def agrees(bed, demand=DEMAND):
    status, placement = bed.wait_for(all_converged), wanted_by_agents(bed)
    assert placement == bed.client.placement().placement
    assert status.hit_probability == pytest.approx(plain.hit(NETWORK, demand, placement), abs=1e-12)
    assert plain.largest_gain(NETWORK, demand, placement) < 1e-4
    return placement


def test_lists_are_whole_unless_a_page_is_asked_for(bed):
    whole, page = agrees(bed), {"item_offset": 4_990, "item_limit": 20}
    expected = {name: items[4_990:] for name, items in whole.items()}
    assert {view.id: view.wanted for view in bed.client.stations()} == whole
    assert {view.id: view.wanted for view in bed.client.stations(**page)} == expected
    assert bed.client.placement(**page).placement == expected
    assert list(http.get(f"{bed.url}/v1/placement?offset=1&limit=2&item_limit=0").json()["placement"]) == ["s1", "s2"]
    chances = list(bed.client.probabilities().probabilities.items())
    assert list(bed.client.probabilities(**page).probabilities.items()) == chances[4_990:5_010]
    agent, name = bed.agents[0], bed.agents[0].stations[0]
    for url in (f"{bed.url}/v1/stations/{name}", f"{agent.url}/v1/stations/{name}/inventory"):
        found = http.get(url, params=page).json()
        assert (tuple(found["wanted"]), found["wanted_count"]) == (expected[name], 5_000)
    assert ", and 4,988 more" in run("ctl", "stations", name, "--url", bed.url).stdout
    assert "lists go on" in run("ctl", "placement", "--url", bed.url).stderr


def test_one_item_is_found_without_any_list(bed):
    whole, (view,) = agrees(bed), bed.client.items(3_000, 1)
    wanting = [name for name in NETWORK.ids if view.item in whole[name]]
    assert run_json("ctl", "holders", view.item, "--url", bed.url) == {
        "wanted_by": wanting,
        "held_by": [],
        "offered_by": wanting,
    }
    alone = Demand.from_weights({view.item: 1})
    assert (view.wanted_by, view.reach) == pytest.approx((len(wanting) / 4, plain.hit(NETWORK, alone, whole)))


def test_the_dashboard_fetches_no_whole_list(bed, page):
    whole, sizes = agrees(bed), []
    page.on("response", lambda r: "/v1/" in r.url and sizes.append(int(r.headers.get("content-length", 0))))
    page.goto(bed.url)
    expect(page.locator("#alive")).to_have_text("4 of 4", timeout=30_000)
    page.locator("#station").fill("s2")
    page.locator("#item").fill(item := whole["s2"][-1])
    expect(page.locator("#station-facts")).to_contain_text("The first 100 of 5,000", timeout=30_000)
    offering = sum(item in items for items in whole.values())
    expect(page.locator("#item-note")).to_have_text(f"{offering} of 4 stations offer {item}", timeout=30_000)
    assert max(sizes) < len(json.dumps(whole["s2"])) / 2


def test_a_pin_and_a_purge_move_few_bytes_through_redis(bed):
    with redis.Redis.from_url(bed.redis_url) as server:
        for action in ("pin", "purge", "unpin"):
            before = server.info("persistence")["aof_current_size"]
            job = bed.client.start_job(action, "a new release")
            eventually(lambda id=job.id: bed.client.job(id).state == "done" and all_converged(bed.client.status()))
            (last,) = bed.client.items(len(DEMAND), 1) or [None]
            assert (last and (last.wanted_by, round(last.reach, 9))) == (None if action == "unpin" else (1, 1))
            assert server.info("persistence")["aof_current_size"] - before < 5_000 * len(NETWORK)
    agrees(bed)


def test_the_monitor_follows_a_shuffle_a_lost_log_and_a_trimmed_stream(bed):
    names = DEMAND.names(range(len(DEMAND)))
    shuffled = Demand.from_weights(
        {name: _DICE.uniform(0.2, 1) * a for name, a in zip(names, DEMAND.popularity, strict=True)}
    )
    with redis.Redis.from_url(bed.redis_url, decode_responses=True) as server:
        bed.client.set_demand(shuffled)
        agrees(bed, shuffled)
        assert any("station" in fields for _, fields in server.xrange(_redis.NEWS))
        server.delete(_redis.LOG + "s1", _redis.NEWS)
        converge(bed, "rrbr")
        agrees(bed, shuffled)
        for name in NETWORK.ids:
            first, *later = server.lrange(_redis.LOG + name, 0, -1)
            assert json.loads(first)["index"] == 0
            assert sum(map(len, later)) <= max(len(first), 2_000)
    bed.client.set_demand(DEMAND)


def test_a_plan_is_rolled_out_and_all_is_rebuilt_from_the_agents_backups(bed):
    job = bed.client.wait_for_plan(bed.client.start_plan(time_limit=1, apply=True).id)
    placement = agrees(bed)
    planned = bed.client.planned_placement(job.id).placement
    assert cellcache.hit_probability(NETWORK, DEMAND, placement) >= cellcache.hit_probability(NETWORK, DEMAND, planned)
    assert sum(len(set(placement[name]) - set(planned[name])) for name in planned) < 0.05 * NETWORK.capacity.sum()
    for child in (bed.redis, bed.coordinator, bed.agents[0].child):
        kill(child)
    shutil.rmtree(bed.folder / "appendonlydir")
    for child in (bed.redis, bed.coordinator, bed.agents[0].child):
        child.start()
    seconds_until(lambda: all_converged(bed.client.status()))
    assert plain.catalog(bed.client.demand()) == pytest.approx(plain.catalog(DEMAND))
    agrees(bed)
