"""Slices and variants survive restarts and released agents, and what a release stored whole is still served."""

import pytest

from cellcache import Demand, Network
from cellcache_cli._testbed.processes import stop_all
from cellcache_cli._testbed.testbed import all_converged
from cellcache_services import Policy
from tests.support.films import FILM_BYTES, FILM_SLICES, SLICE, film_origin, held_of, in_languages, watch
from tests.support.released import NEW, PATIENT, RELEASES, WAIT_S, MixedTestbed
from tests.support.testbeds import eventually, inventory
from tests.support.users import content_url, fetch

pytestmark = pytest.mark.slow
SPANS = [(0, 1), (SLICE - 1, 3 * SLICE), (5 * SLICE, FILM_BYTES - 1)]


@pytest.fixture
def origin(tmp_path):
    with film_origin(tmp_path / "origin") as origin:
        yield origin


def in_bytes(regions):
    return Network.from_regions(regions, capacity=10_000_000, capacity_in_bytes=True)


def sources(url, body):
    """Ask for the whole film and for some ranges, check the bytes, and return the values of `X-Cache`."""
    asked = [({}, body), *(({"Range": f"bytes={first}-{last}"}, body[first : last + 1]) for first, last in SPANS)]
    answers = [fetch(url, headers) for headers, _ in asked]
    assert [got for _, got in answers] == [expected for _, expected in asked]
    return {response.headers["x-cache"] for response, _ in answers}


def at_level(bed, level):
    bed.wait_for(lambda status: all_converged(status) and status.features.level == level)


def test_a_large_file_that_a_release_stored_is_served_by_range_beside_new_slices(code_of, origin, tmp_path):
    film, page, later = origin.add("/film"), origin.add("/page", 2000), origin.add("/later")
    with MixedTestbed(tmp_path / "bed", NEW) as bed:
        bed.codes = {f"agent-{index}": code_of(commit) for index, commit in enumerate(RELEASES)}
        bed.start([[commit] for commit in RELEASES], doors=True, origin=origin.url, slice_size=SLICE)
        agents, doors = [agent.child for agent in bed.agents], bed.doors.values()
        bed.client.set_policy(Policy(algorithm="lru", **PATIENT))
        bed.client.set_network(in_bytes([([commit], 1) for commit in RELEASES]))
        at_level(bed, 1)
        for agent, station in zip(bed.agents, RELEASES, strict=True):
            assert [fetch(content_url(agent.url, station, name))[1] for name in ("/film", "/page")] == [film, page]
        eventually(lambda: held_of(bed, "/") == {station: ["/film", "/page"] for station in RELEASES}, WAIT_S)
        before = origin.sent()

        bed.start_again(NEW, *agents)
        bed.client.set_policy(Policy(algorithm="adaptive", **PATIENT))
        at_level(bed, NEW.feature_level)
        assert all(sources(f"{door}/film", film) == {"HIT"} and fetch(f"{door}/page")[1] == page for door in doors)
        assert origin.sent() == before

        watch(bed, "/later", later, RELEASES)
        eventually(lambda: all(in_languages(bed, station, "/menu/a") for station in RELEASES))
        eventually(lambda: [len(items) for items in held_of(bed, "/").values()] == [3 + FILM_SLICES] * 2)
        held, before = held_of(bed, "/"), origin.sent()
        stop_all([bed.coordinator])
        bed.start_again(NEW, *agents)
        eventually(lambda: len(bed.inventories()) == 2 and held_of(bed, "/") == held)
        assert all(sources(f"{door}/film", film) | sources(f"{door}/later", later) == {"HIT"} for door in doors)
        assert all(in_languages(bed, station, "/menu/a") for station in RELEASES)
        assert origin.sent() == before and not bed.set_aside()


def test_nothing_is_sliced_beside_a_released_agent_and_no_slice_is_lost(code_of, origin, tmp_path):
    film, other, page = origin.add("/film"), origin.add("/other"), origin.add("/page", 2000)
    with MixedTestbed(tmp_path / "bed", NEW) as bed:
        bed.start([["a"], ["b"]], doors=True, origin=origin.url, slice_size=SLICE, shard=None)
        client = bed.client
        client.set_policy(Policy(algorithm="adaptive", **PATIENT))
        client.set_network(in_bytes([("ab", 1)]))
        at_level(bed, NEW.feature_level)
        held = watch(bed, "/film", film, "ab")
        slices = sorted(set().union(*held.values()))
        sizes = dict.fromkeys(slices, SLICE) | {"/page": len(page)}
        client.set_demand(Demand.from_weights(dict.fromkeys(sizes, 1), sizes))

        # Alone in a region, the released agent would want all that it is offered.
        bed.codes["agent-2"] = code_of(RELEASES[1])
        old = bed.start_agent(["old"], origin=origin.url)
        client.set_network(in_bytes([(["a", "b", "old"], 1), (["old"], 1)]))
        at_level(bed, 2)
        assert inventory(old.url, "old")["wanted"] == ["/page"]
        assert "the demand's slices get no room there" in " ".join(client.status().features.not_carried_out)
        why = client.why("/film")
        assert "No slice is used below feature level 3" in why.summary and "earlier release" in why.stations[-1].reason
        urls = [bed.doors["a"], bed.doors["b"], content_url(old.url, "old", "")]
        eventually(lambda: {each for url in urls for each in sources(f"{url}/other", other)} == {"HIT"})
        for url in urls:
            sources(f"{url}/film", film)
        assert held_of(bed, "/other#") == {} and all("%23" not in each.target for each in origin.sent())
        assert all(set(items) <= set(held_of(bed, "/film#")[name]) for name, items in held.items())

        stop_all([bed.agents.pop().child])
        client.set_network(in_bytes([("ab", 1)]))
        at_level(bed, NEW.feature_level)
        before = origin.sent("/film")
        assert {each for door in "ab" for each in sources(bed.doors[door] + "/film", film)} == {"HIT"}
        assert all(set(items) <= set(held_of(bed, "/film#")[name]) for name, items in held.items())
        assert origin.sent("/film") == before
        watch(bed, "/new", origin.add("/new"), "ab")
