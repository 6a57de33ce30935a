import pytest

from cellcache_agent._machine.events import Save
from cellcache_agent._machine.peers import Peer
from cellcache_agent._machine.station import Station
from tests.support.simulator import Simulator, Violation
from tests.support.storms import storm, world


@pytest.mark.parametrize("hundred", range(4))
def test_the_promises_hold_through_a_hundred_storms(hundred):
    for seed in range(100 * hundred, 100 * hundred + 100):
        try:
            storm(seed)
        except Violation as violation:
            pytest.fail(f"seed {seed}: {violation}")


def test_round_robin_goes_on_when_the_neighbours_had_the_epoch_first():
    for seed in range(70):
        simulator = Simulator(None, None, seed, analysis=world(seed % 24))
        simulator.configure(algorithm="robr")
        simulator.settle()
        simulator.analysis = world((seed + 8) % 24)
        simulator.configure(within_s=20, algorithm="rrbr")
        simulator.run(20)
        assert simulator.settle(30).state == "converged"


def test_a_seed_replays_exactly():
    assert storm(3) == storm(3) != storm(4)


def no_claim(patch):
    def move_at_once(self):
        self._claims.begin(self._clock, self._now + 1).granted.update(self.peers.by_id)
        self._move_if_granted()

    patch.setattr(Station, "_claim", move_at_once)


def announce_before_save(patch):
    handle = Station.handle
    patch.setattr(Station, "handle", lambda *given: sorted(handle(*given), key=lambda each: isinstance(each, Save)))


def no_version_check(patch):
    learn = Peer.learn

    def take_anything(self, header, offer):
        self.copy_of = None
        return learn(self, header, offer)

    patch.setattr(Peer, "learn", take_anything)


@pytest.mark.parametrize(
    ("plant", "caught_as"),
    [(no_claim, "without knowing"), (announce_before_save, "lost it in a crash"), (no_version_check, "with the older")],
)
def test_a_planted_bug_is_caught(monkeypatch, plant, caught_as):
    plant(monkeypatch)
    with pytest.raises(Violation, match=caught_as):
        list(map(storm, range(100)))
