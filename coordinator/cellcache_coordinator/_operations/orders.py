"""The translation of a job request into the change that carries it out and the record that tracks it."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence

from cellcache import InputError
from cellcache._errors import quoted
from cellcache._model.selection import Pattern, Selection
from cellcache._model.slices import object_of
from cellcache_coordinator._operations import rules as edits
from cellcache_coordinator._operations.copies import CopySearch, StationCopies
from cellcache_coordinator._operations.progress import SAMPLE, JobRecord
from cellcache_coordinator._operations.url_names import UrlNames
from cellcache_coordinator._scenario.building import NO_ITEM
from cellcache_coordinator._scenario.parts import Texts
from cellcache_coordinator._scenario.registry import PURGES, RULES
from cellcache_coordinator._scenario.scenario import Scenario
from cellcache_coordinator._scenario.store import Change, Parts
from cellcache_services._wire.config import Sweep
from cellcache_services._wire.features import Feature
from cellcache_services._wire.jobs import JobRequest, Pin, Rules


class JobOrder:
    """A job that is ready to start. Building it searches all that the network holds, so do that in a thread."""

    def __init__(
        self,
        job_id: str,
        request: JobRequest,
        patterns: Sequence[Pattern],
        scenario: Scenario,
        names: UrlNames,
        stocks: Mapping[str, StationCopies],
        confirmed_through: int,
    ) -> None:
        self._request, self._scenario = request, scenario
        self._patterns = (*names.with_key_hosts(list(patterns)), *_patterns_of(request, names))
        self._stocks, self._confirmed_through = stocks, confirmed_through
        self._id, self._created, self._changed = job_id, time.time(), True
        self._prefixes = tuple(dict.fromkeys(each for text in request.prefixes for each in names.prefixes_for(text)))
        self._sweep = Selection((), self._prefixes, self._patterns, scenario.shared.keys)
        of_stations = request.action.endswith("drain")
        stations = request.named if of_stations else request.stations
        unknown = [name for name in stations if name not in scenario.network]
        if unknown and not request.action.startswith("un"):  # a rule can outlast its station
            raise InputError(f"there is no station {quoted(unknown)}")
        self._items = list(request.named if of_stations else _ids_of(request, names, stocks))
        ids = set() if of_stations else {each for item in self._items for each in scenario.shared.all_ids_of(item)}
        self.search = CopySearch(ids, self._sweep)
        self._labels = [*self._items, *(f"{each}*" for each in self._prefixes), *(each.text for each in self._patterns)]
        self._labels += [f"tag {tag}" for tag in request.tags]
        self._held = {name: count for name, stock in stocks.items() if (count := self._to_drop(name, stock))}
        if request.action == "pin" and self._sweep:
            self._items = list(dict.fromkeys([*self._items, *map(scenario.id_for, self._known())]))
        self.change = Change(f"{request.action} {quoted(self._labels, 3)}", self._edit, check=self._check)
        if request.tags:
            self.change.warnings.append("only the stations know their copies' tags, so those copies are not counted")
        if not of_stations and (slices := [item for item in request.named if object_of(item) != item]):
            self.change.warnings.append(f"a job acts on whole objects, and so on more than {quoted(slices, 2)}")

    def record(self, epoch: int) -> JobRecord:
        request = self._request
        return JobRecord(
            id=self._id,
            created=self._created,
            epoch=epoch,
            action=request.action,
            target=self._labels[0],
            targets=tuple(self._items if request.action.endswith(("pin", "drain")) else self._items[:SAMPLE]),
            prefixes=self._prefixes,
            count=len(self._items),
            at=request.stations,
            start=self._pin().start,
            end=self._pin().end,
            held=self._held,
            changed=self._changed,
            soft=request.soft,
            widened=request.soft
            and not all(Feature.SOFT_PURGES.works_at(s.feature_level) for s in self._stocks.values()),
        )

    def _to_drop(self, name: str, stock: StationCopies) -> int:
        action = self._request.action
        if action == "ban" or (action == "purge" and stock.has_origin):
            return stock.objects_among(self.search.among(stock.catalog, stock.held))
        return stock.objects_among(stock.held) if action == "drain" and name in self._items else 0

    def _known(self) -> list[str]:
        """Return the items in the demand or at a station that match the prefixes. An origin cannot list its items."""
        demand = self._scenario.inputs.demand
        names = [*demand.names(range(len(demand))), *sorted({i for s in self._stocks.values() for i in s.held.others})]
        return [item for item in self._sweep.among(dict.fromkeys(map(object_of, names))) if item != NO_ITEM]

    def _pin(self) -> Pin:
        request = self._request
        start, end = (moment and moment.timestamp() for moment in (request.start, request.end))
        start = start if start and start > self._created else None
        return Pin(job=self._id, items=tuple(self._items), stations=request.stations, start=start, end=end)

    def _edit(self, stored: Texts, epoch: int) -> Parts:
        rules = RULES.read(stored)
        if self._request.action == "purge":
            return self._purge(stored, rules, epoch)
        if self._request.action == "pin" and not self._items:
            return {}
        changed = self._ruled(rules)
        self._changed = changed != rules
        return {"rules": changed.model_dump_json()}

    def _ruled(self, rules: Rules) -> Rules:
        action, items, prefixes = self._request.action, self._items, self._prefixes
        if action == "pin":
            return edits.with_pin(rules, self._pin())
        if action == "unpin":
            return edits.without_pins(rules, Selection(items, prefixes), self._request.stations)
        if action.endswith("drain"):
            return edits.with_drains(rules, items, drained=action == "drain")
        return (edits.with_bans if action == "ban" else edits.without_bans)(rules, items, prefixes)

    def _purge(self, stored: Texts, rules: Rules, epoch: int) -> Parts:
        # An agent that cannot purge by prefix is sent the name of each matching item that it has.
        older = {
            name: stock.held | stock.wanted
            for name, stock in self._stocks.items()
            if self._sweep and not Feature.PREFIX_PURGES.works_at(stock.feature_level)
        }
        spelt_out = {object_of(item) for items in older.values() for item in self._sweep.among(items.others)}
        spelt_out.update(self._labels[-1:] * bool(older))  # with no name at all, it would not note the purge as done
        sweep = Sweep(epoch=epoch, prefixes=self._prefixes, patterns=self._patterns, named_for=tuple(older))
        named, how = [*self._items, *spelt_out], (self._request.tags, self._request.soft)
        purges = edits.after_purge(PURGES.read(stored), named, sweep, self._confirmed_through, *how)
        chosen = Selection(self._items, self._prefixes, self._patterns)
        absent = {item: since for item, since in rules.absent.items() if item not in chosen}
        return {
            "purges": purges.model_dump_json(),
            "rules": rules.model_copy(update={"absent": absent}).model_dump_json(),
        }

    def _check(self, after: Scenario) -> None:
        """Refuse a pin that is known not to fit. A pin whose size is still unknown may fail later."""
        if self._request.action == "pin":
            mine, unfit = set(self._items), after.analysis.pinning.unfit
            before = self._scenario.analysis.pinning.unfit
            for station, items in unfit.items():
                if not mine.isdisjoint(items) or len(items) > len(before.get(station, ())):
                    raise InputError(f"the pinned items do not fit station {after.network.ids[station]!r}")


def _ids_of(request: JobRequest, names: UrlNames, stocks: Mapping[str, StationCopies]) -> Iterable[str]:
    if request.action == "purge":
        held = {item for stock in stocks.values() for item in stock.held.others if "://" in item}
        return dict.fromkeys(each for item in request.named for each in names.all_ids_for(item, held))
    return dict.fromkeys(map(names.id_for, request.named))


def _patterns_of(request: JobRequest, names: UrlNames) -> Iterator[Pattern]:
    for glob in request.patterns:
        if not (patterns := names.patterns_for(glob)):
            raise InputError(f"no http or https URL matches the pattern {quoted([glob])}")
        yield from patterns
