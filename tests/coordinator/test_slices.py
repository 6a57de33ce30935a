"""The coordinator plans, counts and explains slices by their URLs. Made-up reports stand for the agents."""

import asyncio
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cellcache
from cellcache import Demand, Network
from cellcache._files.documents import demand_document
from cellcache._model.keys import KeyRules, merged
from cellcache_cli._ctl.wording import by_object
from cellcache_coordinator._api.listings import item_page
from cellcache_coordinator._monitor.ledger import Ledger
from cellcache_coordinator._monitor.network_state import NetworkState
from cellcache_coordinator._operations.copies import stocks_of
from cellcache_coordinator._operations.orders import JobOrder
from cellcache_coordinator._operations.preview import ChangeImpact
from cellcache_coordinator._operations.url_names import UrlNames
from cellcache_coordinator._operations.whereabouts import Whereabouts
from cellcache_coordinator._scenario.analysis import Analysis
from cellcache_coordinator._scenario.configs import (
    DocumentEncoder,
    find_document,
    has_slices_by_mistake,
    news_for,
    released_config,
)
from cellcache_coordinator._scenario.inputs import PlanningInputs
from cellcache_coordinator._scenario.scenario import Scenario
from cellcache_services import Policy
from cellcache_services._wire.catalog import Catalog
from cellcache_services._wire.config import Terms
from cellcache_services._wire.enrolment import Known, Registration
from cellcache_services._wire.items import ItemSet
from cellcache_services._wire.jobs import JobRequest, Rules
from cellcache_services._wire.reports import AgentSetup, Condition, HoldingsChange, LogEntry, NegotiationStatus

SLICE = 1000
REGIONS = [("ab", 0.5), ("bc", 0.3), ("c", 0.2)]


def slices(url, numbers):
    return [f"{url}#bytes={n * SLICE}-{(n + 1) * SLICE - 1}" for n in numbers]


FILM, SEQUEL, PAGES = slices("/v/film", range(6)), slices("/v/film2", range(3)), [f"/page/{n}" for n in range(8)]
NAMES = [*FILM, *SEQUEL, *PAGES]
DEMAND = Demand.from_weights({name: 1 / rank for rank, name in enumerate(NAMES, 1)}, dict.fromkeys(NAMES, SLICE))


def scenario_of(algorithm="robr", capacity=4 * SLICE, in_bytes=True, **rules):
    network = Network.from_regions(REGIONS, capacity=capacity, capacity_in_bytes=in_bytes)
    analysis = Analysis(PlanningInputs(network, DEMAND), Rules(**rules))
    return Scenario(1, "r", Policy(algorithm=algorithm), analysis)


def report(state, station, held, index=0, held_bytes=None, slice_bytes=SLICE):
    """The station wants and holds these items, or after its first report toggles them."""
    catalog = state.catalogs.current
    fields = {"epoch": 1, "incarnation": 1, "version": index, "clock": index, "moves": 0, "reason": ""}
    entry = LogEntry(
        process=station,
        log=1,
        index=index,
        standing=NegotiationStatus(station=station, settled_on=None, **fields),
        catalog=catalog.numbering,
        wanted=catalog.set_of(held),
        holdings=HoldingsChange(held=catalog.set_of(held), condition=Condition(held_bytes=held_bytes)),
        feature_level=3,
        setup=AgentSetup(slice_bytes=slice_bytes),
    )
    state.take([entry])
    state.set_alive(state.alive | {station})
    list(state.recount())


def state_of(scenario, **held):
    state = NetworkState(scenario, Ledger())
    for station, items in held.items():
        report(state, station, items)
    return state


def order(state, **request):
    return JobOrder("job", JobRequest(**request), (), state.scenario, UrlNames(state), stocks_of(state), 0)


def candidates(scenario):
    """What an agent may choose from."""
    catalog = scenario.shared.catalog
    return set(catalog.listed(catalog.set_of(NAMES) - scenario.shared.left_out))


@pytest.mark.parametrize(
    ("settings", "left_out"),
    [
        ({}, []),
        ({"banned": ["/v/film"]}, FILM),
        ({"banned": ["v/film"]}, FILM),
        ({"banned": ["/v/%66ilm2"]}, SEQUEL),
        ({"banned_prefixes": ["/v/"]}, FILM + SEQUEL),
        ({"pinned": ["/v/film"], "capacity": 8 * SLICE}, FILM),
        ({"pinned": ["/v/film"], "capacity": [8 * SLICE, 8 * SLICE, SLICE]}, []),
        ({"absent": {"/v/film": 0}}, []),  # too large to keep whole, which says nothing of its slices
        ({"capacity": 4, "in_bytes": False}, FILM + SEQUEL),
    ],
)
def test_slices_get_no_room_if_their_url_is_banned_or_pinned_everywhere(settings, left_out):
    scenario = scenario_of(**settings)
    assert candidates(scenario) == set(NAMES) - set(left_out)
    assert set(left_out).isdisjoint(DEMAND.names(scenario.problem.ranks.tolist()))


def test_a_pinned_object_counts_as_a_hit_for_each_of_its_slices():
    before, after = scenario_of(capacity=6 * SLICE), scenario_of(capacity=6 * SLICE, pinned=["/v/film"])
    share = DEMAND.popularity[: len(FILM)].sum()
    status = state_of(after, a=["/v/film"], b=["/v/film"], c=["/v/film"]).status(0)
    assert status.hit_probability == pytest.approx(share) == pytest.approx(1 - status.held_miss_probability)
    assert dict(status.levels) == pytest.approx(dict.fromkeys(("popular", "independent", "bound"), 1 - share))
    assert state_of(after, a=["/v/film"]).status(0).hit_probability == pytest.approx(0.5 * share)
    preview = ChangeImpact(before, after, stocks_of(state_of(before, a=FILM, b=FILM, c=FILM)), None).fields(share)
    assert preview["hit_probability"] == pytest.approx(share)
    assert dict(preview["fetched"]) == {"copies": 3, "bytes": 3 * 6 * SLICE, "slices": 0}
    assert preview["dropped"].slices == 18


def test_a_pin_is_refused_if_the_slices_in_the_demand_show_that_it_cannot_fit():
    pin = order(state_of(scenario_of()), action="pin", target="/v/film")
    pin.change.check(scenario_of(pinned=["/v/film"], capacity=6 * SLICE))
    with pytest.raises(cellcache.InputError, match="do not fit station 'a'"):
        pin.change.check(scenario_of(pinned=["/v/film"], capacity=6 * SLICE - 1))


@pytest.mark.parametrize("algorithm", ["robr", "adaptive", "independent"])
def test_a_released_agent_is_offered_no_slice_and_the_others_keep_theirs(algorithm):
    scenario, identity = scenario_of(algorithm), {"protocol": 2, "process": "1", "url": "http://127.0.0.1:1"}
    catalog = scenario.shared.catalog

    def offered(agent):
        news = news_for(agent, scenario, 2, ["a"], {}, DocumentEncoder())
        terms = Terms.model_validate_json(find_document(scenario, news["terms"].digest).content())
        (site,) = news["sites"]
        return set(catalog.names(np.arange(site.head))) - set(terms.absent), catalog.listed(site.drawn or ItemSet())

    old, new = Registration(**identity), Registration.model_validate_json(Registration(**identity).model_dump_json())
    assert offered(old)[0] == set(PAGES) >= set(offered(old)[1])
    assert offered(new)[0] >= set(FILM) and (FILM[0] in offered(new)[1]) == (algorithm == "independent")
    first = released_config(scenario, "a")
    assert list(first.items) == PAGES and "#" not in first.model_dump_json()

    usual = {"known": Known(terms=scenario.shared.document.digest, network="", draws="")}
    assert [has_slices_by_mistake(agent.model_copy(update=usual), scenario) for agent in (old, new)] == [True, False]


#: The later slices are not in the catalog.
HELD = {
    "a": [*slices("/v/film", [0, 1, 9]), *SEQUEL],
    "b": [*slices("/v/film", [1, 8]), "/page/0"],
    "c": ["/v/film", FILM[2]],
}


@pytest.mark.parametrize("action", ["purge", "ban"])
@pytest.mark.parametrize(
    ("named", "held"),
    [
        ({"target": "/v/film"}, {"a": (1, 3), "b": (1, 2), "c": (1, 2)}),
        ({"target": "v/film"}, {"a": (1, 3), "b": (1, 2), "c": (1, 2)}),
        ({"target": "https://www.example.net/v/%66ilm"}, {"a": (1, 3), "b": (1, 2), "c": (1, 2)}),
        ({"target": FILM[4]}, {"a": (1, 3), "b": (1, 2), "c": (1, 2)}),
        ({"prefixes": ["/v/film"]}, {"a": (2, 6), "b": (1, 2), "c": (1, 2)}),
        ({"target": "/page/0"}, {"b": (1, 1)}),
    ],
)
def test_a_job_finds_the_slices_of_what_it_names_and_counts_objects(action, named, held):
    job = order(state := state_of(scenario_of(), **HELD), action=action, **named)
    found = {name: len(job.search.among(each.catalog, each.held)) for name, each in stocks_of(state).items()}
    assert {name: (objects, found[name]) for name, objects in job.record(2).held.items()} == held
    assert not any("#" in each for each in job.record(2).targets)


def test_a_pin_by_prefix_takes_objects_and_a_pattern_takes_slices():
    state = state_of(scenario_of(), **HELD | {"c": slices("/v/new", [3])})
    assert order(state, action="pin", prefixes=["/v/"]).record(2).targets == ("/v/film", "/v/film2", "/v/new")
    assert order(state, action="purge", patterns=["*2"]).record(2).held == {"a": 1}


def test_a_preview_weighs_slices_by_their_size():
    state, small = state_of(scenario_of("lru", capacity=10 * SLICE)), [f"/small/{n}" for n in range(50)]
    report(state, "a", [*slices("/v/film", [0, 9]), *small], held_bytes=2 * SLICE + 50 * 10)
    for named, expected in (({"target": "/v/film"}, (2, 2, 2 * SLICE)), ({"prefixes": ["/small/"]}, (50, 0, 500))):
        search = order(state, action="purge", **named).search
        dropped = ChangeImpact(state.scenario, state.scenario, stocks_of(state), search).fields(0)["dropped"]
        assert (dropped.copies, dropped.slices, dropped.bytes) == expected


@given(st.lists(st.tuples(st.sampled_from("abc"), st.sets(st.integers(0, 9))), max_size=8), st.booleans())
def test_whereabouts_agree_with_a_count_of_every_byte(changes, is_whole_at_c):
    state, size = state_of(scenario_of(), a=SEQUEL, b=[], c=["/v/film"] * is_whole_at_c), 9 * SLICE + 400
    held = {name: set() for name in "abc"}
    for station, numbers in changes:
        report(state, station, slices("/v/film", numbers), state.ledger.accounts[station].index + 1)
        held[station] ^= numbers
    where = Whereabouts(state, "/v/film")
    assert (where.holders().slices or {}) == {name: len(numbers) for name, numbers in held.items() if numbers}
    held["c"] |= set(range(10 * is_whole_at_c))
    assert where.holders().held_by == where.holders().offered_by == [name for name in "abc" if held[name]]
    reached = [
        sum(share for names, share in REGIONS if any(byte // SLICE in held[name] for name in names))
        for byte in range(0, size, 100)
    ]
    assert where.reach(size) == pytest.approx(np.mean(reached))


def test_listings_give_an_object_one_row():
    state = state_of(scenario_of(), a=FILM[:1], b=[], c=[])
    state.scenario.parts["demand"] = None
    page, each = (asyncio.run(item_page(state, 0, 3, each_slice)) for each_slice in (False, True))
    assert [(view.item, view.slices) for view in page.items] == [("/v/film", 6), ("/v/film2", 3), ("/page/0", 0)]
    assert page.items[0].held_by == pytest.approx(1 / 3 / sum(1 / rank for rank in range(1, 7)))
    assert (page.total, each.total, [view.item for view in each.items]) == (10, 17, FILM[:3])
    shown = ["/v/film (6 slices)", "/a#b", "/v/film", "/v/film2 (1 slice)"]
    assert by_object([FILM[0], "/a#b", "/v/film", SEQUEL[0], *FILM[1:]], goes_on=False) == (shown, 9)


@pytest.mark.parametrize("in_bytes", [True, False])
def test_agents_that_slice_differently_are_a_problem_while_they_slice(in_bytes):
    state = state_of(scenario_of(in_bytes=in_bytes), a=[], b=[])
    report(state, "c", [], slice_bytes=0)
    problems = [(each.name, each.text.partition(": ")[2], each.stations) for each in state.status(0).problems]
    assert problems == [("slices-differ", "--slice-size is 1,000 bytes at 'a', 'b', but 0 bytes at 'c'", 1)] * in_bytes


def test_an_exported_demand_keeps_its_slices_and_key_rules_merge_them():
    loaded = cellcache.read_demand(demand_document(DEMAND))
    assert json.loads(demand_document(loaded)) == json.loads(demand_document(DEMAND))
    assert merged(DEMAND, KeyRules()) is DEMAND
    names = [*slices("/f?t=1", [0, 1]), *slices("/%66?t=2", [0]), "/a#b", "/a%23b"]
    one = merged(Demand.from_weights(dict.fromkeys(names, 1)), KeyRules(ignore=("t",)))
    assert one.names(range(len(one))) == [*slices("/f", [0]), "/a#b", *slices("/f", [1])]
    catalog = Catalog.of([*names, "name#bytes=0-9", *slices("/x/f?t=1", [0])], np.ones(7))
    assert catalog.respelled == {"/a%23b": ["/a#b"]}
    assert (list(catalog.slices), catalog.slices_of("/f?t=1")) == ([0, 1, 2, 6], names[:2])
