"""Carries out the network's purges at one station, in steps that are short enough not to delay users."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

from cellcache._model.selection import Selection
from cellcache._model.slices import object_of
from cellcache_agent._http.fields import Headers
from cellcache_agent._station.contents import Contents
from cellcache_agent._station.fills import Filler
from cellcache_agent._types import Reason
from cellcache_services._wire.config import Epoch, Purges, Sweep

_ITEMS_A_STEP = 50  # about a millisecond of work
_TAG_HEADERS, _TAG = ("surrogate-key", "cache-tag"), re.compile(r"[^\s,]+")
_PURGED = Reason("it was purged, and nobody has asked for it here since")


class Purger:
    """Drops one station's purged copies, or marks them as stale."""

    def __init__(self, contents: Contents, filler: Filler) -> None:
        self._contents, self._store, self._filler = contents, contents.store, filler

    def steps(self, shared: Epoch) -> Iterator[list[str]]:
        """Carry out the purges that the station has yet to do, and yield the dropped items after each step.

        Users may be served between the steps. What they fetch then is newer than the purge.
        """
        purges, done, contents = shared.terms.purges, self._store.purged_through, self._contents
        through = contents.purging_through = max(done or 0, purges.latest)
        if done is not None and done < purges.latest:
            named, sweeps = _after(done, purges)
            for epoch in sorted(named.keys() | sweeps.keys()):
                matched, is_soft = set[str](), epoch in purges.soft and epoch > purges.forgotten_through
                for items in self._matches(named[epoch], sweeps[epoch], shared):
                    matched.update(object_of(item) for item in items if item in self._store.rows)
                    self._mark_stale(items) if is_soft else self._drop(items, shared)
                    yield [] if is_soft else items
                contents.tracked.count_purged(epoch, len(matched))
        self._store.mark_purged(through)
        contents.tracked.mark_purged(through)

    def _matches(self, names: list[str], sweeps: list[Sweep], shared: Epoch) -> Iterator[list[str]]:
        """Yield the matching items a few at a time. A download that began before its turn is not kept."""
        downloads, contents = self._filler.downloads, self._contents
        for some in _in_steps(names):
            for key in (keys := {*map(shared.keys.key_of, some)}):
                downloads.forget(key)
            yield [item for name in some for item in shared.all_ids_of(name) if contents.knows(item)]
            yield from map(list, _in_steps(contents.slices_of(keys)))
        for sweep in sweeps:
            covers = self._begin_by_tag(set(sweep.tags)) if sweep.tags else self._begin_by_name(sweep, shared)
            for some in _in_steps(contents.known_items()):
                yield list(filter(covers, some))

    def _begin_by_name(self, sweep: Sweep, shared: Epoch) -> Callable[[str], bool]:
        selection = Selection((), sweep.prefixes, sweep.patterns, shared.keys)
        self._filler.downloads.forget_all(lambda download: download.need.fetch.key.url in selection)
        return selection.__contains__

    def _begin_by_tag(self, tags: set[str]) -> Callable[[str], bool]:
        # A response that has not arrived yet may have one of the tags.
        self._filler.downloads.forget_all(lambda each: not each.is_answered or _has_tag(each.metadata.headers, tags))
        self._contents.restart_outdated_fills()
        return lambda item: any(_has_tag(each, tags) for each in self._store.headers_naming(item, _TAG_HEADERS))

    def _drop(self, items: list[str], shared: Epoch) -> None:
        for item in items:
            self._filler.reasons.note(self._contents.config.station, shared.keys.key_of(item), _PURGED)
        self._contents.drop_all(items)

    def _mark_stale(self, items: list[str]) -> None:
        self._contents.abandon_all(items)
        for item in items:
            self._store.expire(item, self._filler.clock.wall())


def _after(done: int, purges: Purges) -> tuple[dict[int, list[str]], dict[int, list[Sweep]]]:
    """Return the names and the sweeps of each purge after epoch `done`."""
    named, sweeps = defaultdict[int, list[str]](list), defaultdict[int, list[Sweep]](list)
    if done < purges.forgotten_through:
        sweeps[purges.forgotten_through].append(Sweep(epoch=purges.forgotten_through, prefixes=("",)))
    for table in (purges.hard_before, purges.items):
        for item, epoch in table.items():
            if epoch > done:
                named[epoch].append(item)
    for sweep in purges.sweeps:
        if sweep.epoch > done:
            sweeps[sweep.epoch].append(sweep)
    return named, sweeps


def _in_steps(items: Sequence[str]) -> Iterator[Sequence[str]]:
    return (items[first : first + _ITEMS_A_STEP] for first in range(0, len(items), _ITEMS_A_STEP))


def _has_tag(headers: Headers, tags: set[str]) -> bool:
    return any(not tags.isdisjoint(_TAG.findall(headers[name])) for name in _TAG_HEADERS if name in headers)
