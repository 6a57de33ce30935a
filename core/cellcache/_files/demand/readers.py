"""`read_demand`: popularity lists and request traces."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from itertools import chain
from typing import Unpack

import numpy as np

from cellcache._errors import InputError, counted
from cellcache._files.columns import Column
from cellcache._files.containers.opening import Opened, OwnDocument
from cellcache._files.demand.catalog import ItemCounts, Requests
from cellcache._files.demand.naming import Naming
from cellcache._files.demand.parts import contents
from cellcache._files.demand.ranges import Ranges
from cellcache._files.demand.rows import TableRequests
from cellcache._files.demand.viewings import Viewings
from cellcache._files.documents import own_item_records
from cellcache._files.numbers import is_number
from cellcache._files.reading import Reading, ReadOptions, Sources, reading_of
from cellcache._files.table import TOTALS, Table
from cellcache._model.demand import MAX_ITEM_LENGTH, Demand
from cellcache._model.keys import merged

_FEW_REQUESTS = 20


def read_demand(source: Sources, **options: Unpack[ReadOptions]) -> Demand:
    """Read popularity, and any sizes, from a list of items or a trace of requests.

    Several sources, a folder, a pattern or a zip archive are read as one.
    """
    with all_opened(source, options) as (each, reading):
        return DemandReader(reading).demand(each)


@contextmanager
def all_opened(source: Sources, options: ReadOptions) -> Iterator[tuple[Iterator[Opened], Reading]]:
    with reading_of(source, options) as reading, closing(contents(source, reading)) as each:
        yield each, reading


def read_demand_document(data: bytes) -> Demand:
    """Read like `read_demand`, but without warnings. It is several times faster on the output of `demand_document`."""
    return own_demand(data) or read_demand(data, on_warning=lambda text: None)


def own_demand(data: bytes) -> Demand | None:
    """Parse a list of items that `demand_document` wrote.

    Return None for any other data, or if the list needs a repair or a warning.
    """
    names: list[str] = []
    numbers = []
    try:
        for records in own_item_records(data):
            fields = ("weight", "size")[: len(records[0]) - 1]
            rows = [[record[field] for field in fields] for record in records if len(record) == len(fields) + 1]
            if not {type(number) for row in rows for number in row} <= {int, float}:
                return None
            numbers.append(np.array(rows, np.float64).reshape(len(records), len(fields)))
            names += [record["item"] for record in records]
        table = np.concatenate(numbers)
        plain = all(0 < len(name) <= MAX_ITEM_LENGTH and name.lower() not in TOTALS for name in names)
        if plain and len(set(names)) == len(names):
            return Demand._sorted(names, table[:, 0], table[:, 1] if table.shape[1] > 1 else None)
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
        pass
    return None


class DemandReader:
    """Gathers the requests of any number of files in one catalog, and what they say of ranges in `ranges`."""

    def __init__(self, reading: Reading, ranges: Ranges | None = None) -> None:
        self.catalog, self._reading, self._ranges = ItemCounts(), reading, ranges
        self._naming, self._viewings = Naming(self.catalog, reading), Viewings()
        #: The formats read so far, and whether any file was a list or a trace.
        self.formats: dict[str, None] = {}
        self.has_lists = self.has_traces = False
        self._last: Table | None = None

    def demand(self, each: Iterable[Opened], watch: Callable[[Requests], None] | None = None) -> Demand:
        """Return the demand in all the files.

        If `watch` is given, times are read too and it is called with each batch.
        """
        each = iter(each)
        first = next(each, None)
        if isinstance(first, OwnDocument) and first.kind == "zipf" and not self._reading.has_parts:
            self.has_lists = True
            return _zipf(first, self._reading)
        for batch in self.requests(chain([first] if first else [], each), detailed=watch is not None):
            if watch:
                watch(batch)
        demand = self.catalog.demand(self._reading)
        is_our_own = self._last and self._last.grid.is_our_own and not self._naming.rules.changes_queries
        return merged(demand, self._naming.rules) if self.has_lists and not is_our_own else demand

    def requests(self, each: Iterable[Opened], detailed: bool) -> Iterator[Requests]:
        """Yield the requests in batches.

        With `detailed`, times, stations and positions are read as well. The catalog is complete after the last batch.
        """
        reading = self._reading
        for content in each:
            if isinstance(content, OwnDocument):
                raise InputError(f"it is a {content.kind} file, not a list of items or requests")
            if reading.has_parts and not (content.sample or content.is_log):
                continue
            self._last = content
            for batch in TableRequests(content, self._naming, self._viewings, detailed, self._ranges):
                self.has_lists |= batch.weights is not None
                self.has_traces |= batch.weights is None
                self.catalog.add(batch)
                yield batch
            self.formats[reading.format or reading.container] = None
        self._naming.finish()
        reading.require_rows()
        if self._ranges:
            self._ranges.finish(self.catalog, reading)
        self._remark_on_what_counts()

    def _remark_on_what_counts(self) -> None:
        reading, items = self._reading, len(self.catalog.names)
        reasons = ", ".join(f"{reason} ({count:,})" for reason, count in reading.left_out.most_common(6))
        if not items:
            raise InputError(f"it has no request that could be cached; left out: {reasons}")
        if reasons:
            more = ", ..." * (len(reading.left_out) > 6)
            reading.warn(f"left {counted(reading.left_out.total(), 'row')} out of the demand: {reasons}{more}")
        if self.has_lists and self.has_traces:
            reading.doubt("it has both lists and traces, and each request was added to the weights as 1")
        if self.has_lists or self.catalog.repeats_any() or (table := self._last) is None:
            return
        if not reading.roles.keys() & {"time", "status", "method", "operation", "repeat"} and not table.is_log:
            others = [Column(at, name) for at, name in enumerate(table.header) if name not in reading.roles.values()]
            if any(cells and all(map(is_number, cells)) for cells in map(table.cells, others)):
                raise InputError(
                    f"no item repeats and no weight is known; {table.listing()}. Give --column weight=NAME"
                )
            tell = reading.warn if table.has_header or reading.options.get("format") else reading.doubt
            tell("no item repeats and there are no weights, so all are equally popular")
        elif items >= _FEW_REQUESTS:
            reading.doubt("no item is asked for twice, so no cache can help; see --column item=NAME and --ignore-query")


def _zipf(document: OwnDocument, reading: Reading) -> Demand:
    exponent, items = document.content["zipf"], document.content["items"]
    if type(items) is not int or abs(exponent) > 1e6:
        raise InputError('Zipf demand must look like {"zipf": 0.8, "items": 10000}')
    reading.count = items
    return Demand.zipf(exponent, items)
