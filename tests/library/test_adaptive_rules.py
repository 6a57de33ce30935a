"""The seven numbered rules of `cellcache._online.adaptive`, one test for each. They run as in an agent, uncompiled."""

import itertools
import math

import numpy as np
import pytest

from cellcache._online.adaptive.admission import bid, claim_on, on_request, standing_for
from cellcache._online.adaptive.earnings import CELLS, rate_of, update_rates
from cellcache._online.adaptive.plan_intake import prefetch, set_planned
from cellcache._online.adaptive.roles import BYSTANDER, KEEPER, OUTBID, REDUNDANT, UNTOLD, assign_roles
from cellcache._online.adaptive.state import empty_states, for_python, is_held, slot_of, widened
from cellcache._online.routing import HAS_ROOM, HOLDS, NO_ROOM, WANTS, choose


class Station:
    """One station's state. Items are numbers, and those from 1,000 up are each asked for once."""

    def __init__(self, capacity):
        self.state = for_python(widened(empty_states(np.array([capacity]), CELLS, seed=0), 2_048), 0)
        self.unseen = itertools.count(1_000)
        update_rates(self.state)

    def ask(self, item, role=KEEPER, size=1, may_fetch=False):
        return on_request(self.state, item, size, 1.0, role, may_fetch)

    def wait(self, ticks):
        for _ in range(ticks):
            self.ask(next(self.unseen), BYSTANDER)

    def plan(self, item, rate):
        return set_planned(self.state, item, 1, 1.0, rate)

    def rate(self, item):
        return rate_of(self.state, slot_of(self.state, item))

    def standing(self, item):
        return standing_for(claim_on(self.state, item), self.state.counters.capacity)

    def holds(self, item):
        return is_held(self.state, slot_of(self.state, item))


def roles_for(standings, costs=None, radius=0.0):
    """The roles in a request at the first station's door."""
    count, roles = len(standings), [None] * len(standings)
    chosen = choose(standings, costs := costs or [0.0] * count, range(count), [1] * count, count, 7)
    assign_roles(roles, standings, costs, count, chosen, 0, radius)
    return roles


def test_1_over_links_a_copy_earns_what_the_request_would_cost_more_without_it():
    random, origin_cost = np.random.default_rng(0), 10
    for _ in range(50):
        costs, held = [0, *random.integers(origin_cost, size=5).tolist()], (random.random(6) < 0.3).tolist()
        standings = [HOLDS if holds else HAS_ROOM for holds in held]
        roles = np.array([roles_for(standings, costs, radius + 0.5) for radius in range(origin_cost)])
        for at, cost in enumerate(costs):
            without = min([origin_cost] + [costs[other] for other in range(6) if held[other] and other != at])
            assert np.isin(roles[:, at], [KEEPER, OUTBID]).sum() == max(0, without - cost)


def test_1_a_request_earns_only_where_no_other_station_has_the_item():
    station = Station(10)
    for _ in range(200):
        station.ask(1, roles_for([HOLDS, HAS_ROOM])[0])
        station.ask(2, roles_for([HOLDS, HOLDS])[0])
    assert station.rate(1) > 20 * station.rate(2)


def test_2_a_new_item_is_expected_to_earn_what_items_like_it_did():
    def rate_of_a_new_item(requests_each):
        station = Station(10)
        for tick in range(400):
            station.ask(1 + tick // requests_each)
        station.ask(999)
        return station.rate(999)

    assert rate_of_a_new_item(2) > 0.3 and rate_of_a_new_item(1) < 0.01


def test_3_a_planned_rate_counts_as_far_as_such_rates_have_come_true():
    def rate_of_a_newly_planned_item(requests_come):
        station = Station(10)
        for item in range(1, 41):
            station.plan(item, 0.025)
        for item in np.random.default_rng(0).integers(1, 41, 400).tolist():
            station.ask(item if requests_come else 99)
        station.plan(999, 0.025)
        return station.rate(999)

    assert rate_of_a_newly_planned_item(True) == pytest.approx(0.025, rel=0.4)
    assert rate_of_a_newly_planned_item(False) < 0.01


def test_4_it_keeps_what_earns_most_for_its_size():
    station = Station(4)
    # The large item earns twice as much as each small one, but half as much as the four that fit in its place.
    for item in np.random.default_rng(0).choice([1, 2, 3, 4, 9, 9], 600).tolist():
        station.ask(item, size=4 if item == 9 else 1)
    kept = []
    for item in [1, 2, 9, 3, 4, 9] * 10:
        station.ask(item, size=4 if item == 9 else 1)
        kept.append([each for each in (1, 2, 3, 4, 9) if station.holds(each)])
    assert kept[-30:] == [[1, 2, 3, 4]] * 30


def test_5_only_the_station_that_a_download_passes_through_keeps_it():
    stations = [Station(10), Station(10), Station(0)]
    stations[1].plan(7, 0.5)
    standings = [station.standing(7) for station in stations]
    assert standings == [HAS_ROOM, WANTS, NO_ROOM] and (roles := roles_for(standings)) == [OUTBID, KEEPER, OUTBID]
    assert bid(stations[1].state, 7) > bid(stations[0].state, 7) > 0  # released agents still route by bids
    assert [station.ask(7, role) for station, role in zip(stations, roles, strict=True)] == [False, True, False]
    assert stations[1].standing(7) == HOLDS
    # A miss fills the station that wants it however far that is, and a far copy passes through the door.
    assert roles_for([HAS_ROOM, WANTS, HAS_ROOM], [0, 5, 5], radius=1) == [OUTBID, KEEPER, UNTOLD]
    assert roles_for([HAS_ROOM, HOLDS, HAS_ROOM], [0, 5, 1], radius=1) == [KEEPER, UNTOLD, OUTBID]


def test_6_a_fill_must_earn_its_price_and_a_planned_item_gives_way_only_to_evidence():
    station = Station(10)
    slot = station.plan(1, 0.01)
    assert not prefetch(station.state, slot, horizon=100)  # no hit has paid for it yet
    for _ in range(3):
        station.ask(50)
    assert not prefetch(station.state, slot, horizon=10) and prefetch(station.state, slot, horizon=100)
    assert not station.ask(2, REDUNDANT, may_fetch=True)  # though there is room
    for item in range(100, 200):  # each item that is served next door is then asked for here alone
        copied = station.ask(item, REDUNDANT, may_fetch=True)
        station.ask(item)
        station.ask(item)
    assert copied

    station = Station(1)
    assert prefetch(station.state, station.plan(1, 1e-5), math.inf)
    assert not station.ask(2) and station.rate(2) > 2 * station.rate(1)
    for item in range(100, 200):
        station.ask(item)
        station.ask(item)
    assert not station.holds(1)


@pytest.mark.parametrize("stride", [1, 64])
def test_7_a_sudden_hit_is_kept_on_its_fourth_request(stride):
    station = Station(1)
    station.wait(300)
    station.state.counters.stride = stride
    assert prefetch(station.state, station.plan(1, 0.01), math.inf)
    assert [station.ask(2) for _ in range(4)] == [False, False, False, True]


def test_a_station_that_samples_its_requests_still_keeps_every_miss_that_it_has_room_for():
    station = Station(50)
    station.state.counters.stride = 64
    assert all(station.ask(item) for item in range(50))
