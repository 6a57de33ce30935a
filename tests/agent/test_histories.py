"""Seeded histories of the whole data path, and the bugs that they must catch."""

import os
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import pytest

from cellcache_agent._http import encodings, slicing, variants
from cellcache_agent._peers import relay
from cellcache_agent._peers.summaries import Summary
from cellcache_agent._policy.interface import CachePolicy
from cellcache_agent._station.cache import StationCache
from cellcache_agent._station.contents import Contents
from cellcache_agent._station.downloads import Download
from cellcache_agent._station.hearsay import Hearsay
from cellcache_agent._station.invalidations import Invalidations
from cellcache_agent._station.purging import Purger
from cellcache_agent._store.open_files import OpenFile
from cellcache_agent._upstream.origin_client import OriginClient
from tests.support.rig.histories import HostsHistory, SlicesHistory, history
from tests.support.simulator import Violation

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("fifty", range(4))
def test_the_promises_hold_through_fifty_histories(fifty):
    seen = set()
    for seed in range(50 * fifty, 50 * fifty + 50):
        try:
            seen.update(history(seed))
        except Violation as violation:
            pytest.fail(f"seed {seed}: {violation}")
    assert seen >= {"hit", 200, 206, 504, "cut", "agent", "link", "origin", "disk", "redis", "registration"}
    assert seen >= {"summary", "second relay"}


def test_the_promises_hold_with_hosts_a_second_origin_and_every_kind_of_purge():
    seen = set()
    for seed in range(50):
        try:
            seen.update(history(seed, HostsHistory))
        except Violation as violation:
            pytest.fail(f"seed {seed}: {violation}")
    assert seen >= {"hit", 200, 206, "mirror", "soft", "tag", "version"}


def test_the_promises_hold_with_slices_variants_and_compression():
    seen = set()
    for seed in range(15):
        try:
            seen.update(history(seed, SlicesHistory))
        except Violation as violation:
            pytest.fail(f"seed {seed}: {violation}")
    assert seen >= {"hit", 200, 206, "cut", "slice", "variants"}


def test_a_seed_replays_exactly_in_another_process():
    code = "from tests.support.rig.histories import history; print(history(3), history(4), sep='\\n')"
    runs = [
        subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": each}).splitlines()
        for each in "12"
    ]
    assert runs[0] == runs[1] and runs[0][0] != runs[0][1]


async def nothing(*_):
    return []


def slow_origin_blamed_on_the_neighbour(patch):
    patch.setattr(relay.Peers, "is_alive", nothing)


def trickle_never_given_up(patch):
    patch.setattr(relay, "_LEAST_BYTES", 1)


def no_deadline(patch):
    patch.setattr(OriginClient, "timeout_s", property(lambda _: 1000, lambda *_: None), False)


def invalidation_sent_once(patch):
    async def give_up(self, station, owed):
        for logged in owed:
            self._log.confirm(logged, [station])

    patch.setattr(Invalidations, "_repair", give_up)


def purge_misses_downloads(patch):
    begin, deaf = Purger.__init__, SimpleNamespace(forget=lambda _: None, forget_all=lambda _: None)
    patch.setattr(
        Purger, "__init__", lambda self, contents, filler: begin(self, contents, replace(filler, downloads=deaf))
    )


def full_disk_goes_on_claiming(patch):
    patch.setattr(StationCache, "on_failure", lambda *_: None)
    patch.setattr(CachePolicy, "disk_is_full", property(lambda _: False, lambda *_: None), False)


def evicted_files_stay_open(patch):
    patch.setattr(OpenFile, "evicted", lambda *_: None)


def changed_file_is_sent(patch):
    patch.setattr(OpenFile, "_is_unchanged", lambda _: True)


def fills_pass_neighbours_by(patch):
    patch.setattr(StationCache, "holders_elsewhere", nothing)


def restarted_neighbour_gets_no_summary(patch):
    review = Hearsay._review

    def forgetful(self, now):
        told = {url: each.summaries for url, each in self._recipients.items()}
        self.told = told = getattr(self, "told", {}) | told
        review(self, now)
        for url, each in self._recipients.items():
            each.summaries = told.get(url, {})

    patch.setattr(Hearsay, "_review", forgetful)


def summary_keeps_what_was_evicted(patch):
    put = Summary.put
    patch.setattr(Summary, "put", lambda self, url_hash, is_held: put(self, url_hash, True))


def all_who_waited_share(patch):
    suits = Download.suits
    patch.setattr(Download, "suits", lambda self, need, waited: waited or suits(self, need, waited))


#: The seeds that first caught the rarer bugs. They are tried first, to save time, and the others after them.
FIRST_SEEDS = {
    trickle_never_given_up: [21],
    invalidation_sent_once: [20],
    full_disk_goes_on_claiming: [22],
    fills_pass_neighbours_by: [16],
    restarted_neighbour_gets_no_summary: [20],
}


@pytest.mark.parametrize(
    ("plant", "caught_as"),
    [
        (slow_origin_blamed_on_the_neighbour, "which was healthy"),
        (trickle_never_given_up, "did not end"),
        (no_deadline, "did not end"),
        (invalidation_sent_once, "outlived its invalidation"),
        (purge_misses_downloads, "outlived a finished purge"),
        (full_disk_goes_on_claiming, "its full disk"),
        (evicted_files_stay_open, "overran its disk"),
        (changed_file_is_sent, "never sent"),
        (fills_pass_neighbours_by, "from the origin again"),
        (restarted_neighbour_gets_no_summary, "is not believed"),
        (summary_keeps_what_was_evicted, "is not believed"),
        (all_who_waited_share, "another's answer"),
    ],
)
def test_a_planted_bug_is_caught(monkeypatch, plant, caught_as):
    plant(monkeypatch)
    with pytest.raises(Violation, match=caught_as):
        list(map(history, [*FIRST_SEEDS.get(plant, ()), *range(200)]))


def versions_are_not_compared(patch):
    version_in = slicing.version_in
    patch.setattr(slicing, "version_in", lambda *given: (found := version_in(*given)) and found._replace(etag='"1"'))


def purge_misses_slices(patch):
    patch.setattr(Contents, "slices_of", lambda *_: [])


def any_language_will_do(patch):
    patch.setattr(variants, "_is_first_choice", lambda *_: True)


def nothing_is_decoded(patch):
    patch.setattr(encodings, "must_be_decoded", lambda *_: False)


@pytest.mark.parametrize(
    ("plant", "caught_as"),
    [
        (versions_are_not_compared, "never sent"),
        (purge_misses_slices, "outlived"),
        (any_language_will_do, "never sent"),
        (nothing_is_decoded, "cannot take that"),
    ],
)
def test_a_planted_bug_in_slices_or_variants_is_caught(monkeypatch, plant, caught_as):
    plant(monkeypatch)
    with pytest.raises(Violation, match=caught_as):
        [history(seed, SlicesHistory) for seed in range(100)]
