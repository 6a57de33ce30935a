"""A network is upgraded one process at a time, and does all its work at every step."""

import itertools
from contextlib import suppress
from urllib.parse import quote

import pytest

from cellcache import Demand, Network
from cellcache_cli._testbed.processes import free_ports
from cellcache_services import Client, Policy
from tests.support import plain
from tests.support.origins import body_of
from tests.support.released import NEW, PATIENT, WAIT_S, MixedTestbed
from tests.support.testbeds import eventually, http
from tests.support.users import content_url

pytestmark = pytest.mark.slow
GROUPS = [["a", "b"], ["c", "d 4"], ["e", "f"]]
IDS = [station for group in GROUPS for station in group]
# Every station overlaps every other, so each pair of agents has to negotiate.
REGIONS = [(members, 1 + number * 7 % 11) for number, members in enumerate(itertools.combinations(IDS, 2))]
NETWORK = Network.from_regions([*REGIONS, (IDS[::2], 20), (IDS[1:], 9)], capacity=3, ids=IDS)


class Operator:
    """Makes changes, and checks after each that the network did what it should."""

    def __init__(self, bed, origin):
        self.bed, self.origin, self.clients = bed, origin, itertools.repeat(bed.client)
        self.algorithm, self.demand, self.pinned, self.numbers = "robr", None, [], itertools.count()

    def load(self):
        self.bed.client.set_policy(Policy(**PATIENT))
        self.bed.client.set_network(NETWORK)
        self.new_demand()

    def new_demand(self):
        """Some names stay, at other ranks, and the rest are new."""
        number, kept = next(self.numbers), self.demand.names(range(4)) if self.demand else []
        names = [f"clip {number}-{rank}" for rank in range(26)]
        names[1:1] = reversed(kept)
        self.demand = Demand.from_weights({name: rank**-0.6 for rank, name in enumerate(names, 1)})
        self.check(next(self.clients).set_demand(self.demand))

    def run(self, algorithm):
        self.algorithm = algorithm
        self.check(next(self.clients).set_policy(Policy(algorithm=algorithm, steps=5, **PATIENT), restart=True))

    def pin(self):
        self.pinned.append(f"pinned {next(self.numbers)}")
        client = next(self.clients)
        job = client.start_job("pin", self.pinned[-1])
        self.check(job.epoch)
        eventually(lambda: client.job(job.id).state == "done", WAIT_S)

    def purge_by_prefix(self):
        """An agent of the first release knows no prefixes."""
        doomed = [item for items in self.bed.lists("held").values() for item in items if item.startswith("clip")]
        self.origin.asked.clear()
        job = self.bed.client.start_job("purge", prefixes=["clip"])
        assert eventually(lambda: (now := self.bed.client.job(job.id)).state == "done" and now).matched == len(doomed)
        eventually(lambda: self.origin.asked.keys() == set(doomed), WAIT_S)
        self.check(job.epoch)

    def check(self, epoch):
        status, held = self.bed.rest(epoch), self.bed.lists("held")
        assert (status.state, status.algorithm, status.stations_live) == ("converged", self.algorithm, len(IDS))
        assert all(len(items) == 3 and set(self.pinned) <= set(items) for items in held.values())
        assert set().union(*held.values()) <= {*self.pinned, *plain.catalog(self.demand)}
        assert status.hit_probability == pytest.approx(plain.hit(NETWORK, self.demand, held))
        if self.algorithm != "independent":
            free = NETWORK.with_capacity(3 - len(self.pinned))
            assert plain.largest_gain(free, self.demand, held) < 1e-12
        assert not self.bed.set_aside()

    def upgrade(self, child):
        """By itself, it moves nothing and fetches nothing."""
        held = self.bed.lists("held")
        self.origin.asked.clear()
        self.bed.start_again(NEW, child)
        self.bed.rest()
        self.check(self.bed.rest_anew().epoch)
        assert self.bed.lists("held") == held
        assert not self.origin.asked

    def check_level(self, released_agents, release):
        features = self.bed.client.status().features
        assert features.level == (release if released_agents else NEW).feature_level
        assert features.held_back_by.keys() == {station for agent in released_agents for station in agent.stations}

    def ask(self, agent, station, item, other):
        return http.get(content_url(agent.url, station, item), headers={"X-Reach": quote(other)})

    def check_redirects(self):
        """From each agent to each other one."""
        held = self.bed.lists("held")
        for asked, holder in itertools.permutations(self.bed.agents, 2):
            pairs = itertools.product(asked.stations, holder.stations)
            self._redirected(asked, holder, *next((a, b, i) for a, b in pairs for i in held[b] if i not in held[a]))

    def _redirected(self, asked, holder, station, other, item):
        # A lookup that is not answered within a second is a miss, which a busy machine can cause.
        location = eventually(lambda: self.ask(asked, station, item, other).headers.get("location"), WAIT_S)
        assert location.startswith(holder.url)
        answer = http.get(location)
        assert (answer.status_code, answer.headers["x-cache"], answer.content) == (200, "HIT", body_of(item))

    def check_online(self):
        """Under multi-LRU-All, every station in reach admits a missed item."""
        epoch = next(self.clients).set_policy(Policy(algorithm="multi-lru-all", **PATIENT))
        assert self.bed.rest(epoch).state == "online"
        for asked, told in itertools.permutations(self.bed.agents, 2):
            assert any(self._admitted(asked, asked.stations[0], told.stations[1]) for _ in range(5))
        self.bed.rest()
        status = self.bed.rest()  # the first one's status may be older than the lists that it found at rest
        assert status.hit_probability == pytest.approx(plain.hit(NETWORK, self.demand, self.bed.lists("held")))

    def check_adaptive(self):
        """The first release negotiates as under robr. Every agent serves, whichever kind its neighbours are."""
        for algorithm, state in (("hashed-sieve", "online"), ("adaptive", "converged")):
            goal = (self.bed.client.set_policy(Policy(algorithm=algorithm, **PATIENT)), state, len(NETWORK))
            self.bed.wait_for(lambda now, goal=goal: (now.epoch, now.state, now.stations_settled) == goal)
            for asked, other in itertools.permutations(self.bed.agents, 2):
                item = f"sudden {next(self.numbers)}"
                assert self.ask(asked, asked.stations[0], item, other.stations[1]).content == body_of(item)

    def _admitted(self, agent, station, other):
        """False if the other station missed the notice, which is sent only once."""
        item = f"sudden {next(self.numbers)}"
        assert self.ask(agent, station, item, other).content == body_of(item)
        with suppress(AssertionError):
            return eventually(lambda: all(item in self.bed.client.station(s).held for s in (station, other)), 10)
        return False


@pytest.mark.parametrize("order", ["coordinator first", "agents first"])
def test_one_process_at_a_time(release, origin, tmp_path, order):
    with MixedTestbed(tmp_path, release) as bed:
        bed.start(GROUPS, origin=origin.url)
        (operator := Operator(bed, origin)).load()
        children = [agent.child for agent in bed.agents]
        children.insert(0 if order == "coordinator first" else len(children), bed.coordinator)
        for step, child in enumerate(children):
            operator.upgrade(child)
            if bed.coordinator in children[: step + 1]:
                operator.check_level([each for each in bed.agents if each.child in children[step + 1 :]], release)
            operator.new_demand()
            operator.check_redirects()
            if step == 1:  # in both orders, the agents now run both versions
                operator.run("dsa")
                operator.pin()
            if step == 1 and order == "coordinator first":
                operator.run("rrbr")  # a released agent anneals anew after any job, and may end with other items
                operator.purge_by_prefix()
            operator.check_online()
            if step == 1 and order == "coordinator first":
                operator.check_adaptive()
            operator.run(("rrbr", "independent", "rrbr", "robr")[step])


def test_two_coordinators_one_at_a_time_and_then_the_agents(release, origin, tmp_path):
    (port,) = free_ports(1)
    with MixedTestbed(tmp_path, release) as bed, Client(url := f"http://127.0.0.1:{port}", bed.token) as client:
        bed.start_redis()
        bed.start_coordinator()
        second = bed.service("second", "coordinator", port=port, token=bed.token)
        # Each coordinator has an agent that prefers it.
        for group, urls in ((IDS[:3], (bed.url, url)), (IDS[3:], (url, bed.url))):
            bed.start_agent(group, origin=origin.url, coordinator_url=",".join(urls))
        bed.wait_until_ready(bed.url, url, *(agent.url for agent in bed.agents))
        (operator := Operator(bed, origin)).load()
        operator.clients = itertools.cycle([client, bed.client])

        def both_agree():
            one, other = client.status(), bed.client.status()
            same = (one.epoch, one.state, one.stations_live) == (other.epoch, other.state, other.stations_live)
            return same and one.held_miss_probability == pytest.approx(other.miss_probability)

        for step, child in enumerate([bed.coordinator, second, *(agent.child for agent in bed.agents)]):
            operator.upgrade(child)
            changes = [operator.new_demand] * 2
            if step == 0:  # the coordinators differ, so each kind of change goes through both
                changes += [operator.pin] * 2 + [lambda name=name: operator.run(name) for name in ("rrbr", "robr")]
            for change in changes:
                change()
                eventually(both_agree, WAIT_S)
            assert (client.policy(), client.rules()) == (bed.client.policy(), bed.client.rules())
            operator.check_redirects()
