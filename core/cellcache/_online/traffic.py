"""The requests to replay: generated, or read from a trace."""

from __future__ import annotations

import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from cellcache._arrays import Floats, Ints
from cellcache._errors import InputError
from cellcache._files.demand.catalog import ItemCounts
from cellcache._files.demand.ranges import Ranges
from cellcache._files.demand.readers import DemandReader, all_opened
from cellcache._files.reading import ReadOptions, Sources
from cellcache._model.demand import Demand
from cellcache._model.slices import SLICE_MARK
from cellcache._online.sampling import Aliases
from cellcache._online.slicing import Slicing, slice_bytes_of

CHUNK = 2**16
_FREE_REPEATS, _MAX_MEAN_REPEAT = 2**22, 100  # each request takes room in the spool
#: A stretch of requests: `item`, and perhaps `station`, or `x` and `y`, and perhaps those of `_WHOLE`.
Columns = dict[str, Any]
#: The columns for ranges, with their values in a request for a whole item.
_WHOLE = {"first": 0.0, "length": np.inf, "further": False}


class Traffic:
    """Requests in time order. Build it with `generate`, `read` or `of`."""

    def __init__(
        self,
        count: int,
        names: Callable[[list[int]], list[str]],
        number: Callable[[str], int | None],
        sizes: Floats | None,
    ) -> None:
        self._count, self._names, self._number, self._sizes = count, names, number, sizes
        self._columns: Callable[[int, np.random.Generator], Iterator[Columns]]
        self._generated = False
        self._stations: Sequence[str] = ()
        self._degrees: bool | None = None
        self._times: Floats | None = None  # each request's time, in seconds
        #: If it is set, a replay's items are slices, while `_columns`, `_number` and `_sizes` are of their objects.
        self._slicing: Slicing | None = None

    def __len__(self) -> int:
        return self._count

    @classmethod
    def generate(cls, demand: Demand, count: int, *, lifetime: float | None = None) -> Traffic:
        """Generate `count` independent requests. Any warm-up is generated in addition.

        With `lifetime`, each rank's item is replaced by a new one every `lifetime` requests, and an item's requests
        rise and then fade.
        """
        if count < 1 or not 1 <= (1 if lifetime is None else lifetime) < 1e15:
            raise InputError("the number of requests and the lifetime must be 1 or more")
        ranks = len(demand)

        def names(items: list[int]) -> list[str]:
            plain = demand.names(item % ranks for item in items)
            return [
                f"{name}~{item // ranks}" if item // ranks else name for name, item in zip(plain, items, strict=True)
            ]

        def columns(total: int, random: np.random.Generator) -> Iterator[Columns]:
            aliases, phase = Aliases(demand.popularity), random.random(ranks if lifetime else 0)
            for begin in range(0, total, CHUNK):
                items = aliases.draw(random, min(CHUNK, total - begin))
                if lifetime:
                    born = (begin + np.arange(len(items))) / lifetime - random.gamma(2, 0.25, len(items))
                    items += ranks * np.floor(born + phase[items]).astype(np.int64)
                yield {"item": items}

        traffic = cls(count, names, demand.rank, None if demand.sizes is None else demand.sizes.astype(np.float64))
        traffic._columns, traffic._generated = columns, True
        return traffic

    @classmethod
    def of(cls, items: ArrayLike, sizes: ArrayLike | None = None, *, times: ArrayLike | None = None) -> Traffic:
        """Build traffic from a list of item numbers, counted from 0. Each item is named by its number.

        `sizes` has one entry for each item. `times` has one for each request, in seconds.
        """
        numbers, by_item = np.asarray(items), None if sizes is None else np.ceil(np.asarray(sizes, np.float64))
        if numbers.ndim != 1 or not len(numbers) or numbers.dtype.kind not in "iu" or numbers.min() < 0:
            raise InputError("items must be a list of whole numbers, 0 or more")
        if by_item is not None and not (by_item.ndim == 1 and len(by_item) > numbers.max() and (by_item >= 1).all()):
            raise InputError("sizes must give every item a size of 1 or more")
        seconds = None if times is None else np.asarray(times, np.float64)
        if seconds is not None and not (
            seconds.shape == numbers.shape and np.isfinite(seconds).all() and (np.diff(seconds) >= 0).all()
        ):
            raise InputError("times must give every request a number of seconds, in rising order")
        count = int(numbers.max()) + 1

        def number(name: str) -> int | None:
            return int(name) if name.isdecimal() and int(name) < count else None

        traffic = cls(len(numbers), lambda items: list(map(str, items)), number, by_item)
        traffic._columns = lambda total, _: ({"item": numbers[at : at + CHUNK]} for at in range(0, total, CHUNK))
        traffic._times = seconds
        return traffic

    @classmethod
    def read(cls, source: Sources, *, slice_size: float | str = 0, **options: Unpack[ReadOptions]) -> Traffic:
        """Read one or more traces or access logs, and sort the requests stably by time.

        With a `slice_size`, such as "2MiB", a trace that logs its ranges is replayed as slices of that
        size, which needs capacities in bytes. Otherwise the ranges of a viewing are one request for the whole item.
        Memory grows with the trace's length only if it needs sorting.
        """
        ranges = Ranges(replayed=True) if (slice_bytes := slice_bytes_of(slice_size)) else None
        spool, stations = _Spool(), ItemCounts()
        degrees = None
        with all_opened(source, options) as (each, reading):
            catalog = (reader := DemandReader(reading, ranges)).catalog
            for batch in reader.requests(each, detailed=True):
                if batch.weights is not None:
                    raise InputError("it is a popularity list, not a trace; give it as --demand, with --requests N")
                columns: Columns = {"item": batch.items} | ({} if batch.times is None else {"time": batch.times})
                if batch.stations is not None:
                    columns["station"] = np.fromiter(map(stations.number, batch.stations), np.int64)
                elif batch.positions is not None:
                    if degrees not in (None, batch.positions[2]):
                        raise InputError("of it and the files before it, one is in degrees and the other in metres")
                    columns["x"], columns["y"], degrees = batch.positions
                if batch.further is not None:
                    columns |= {"first": batch.first_bytes, "length": batch.lengths, "further": batch.further}
                    if spool.count and "first" not in spool.names:
                        spool = spool.rewritten(_with_ranges)
                elif "first" in spool.names:
                    columns = _with_ranges(columns)
                for part in [columns] if batch.repeats is None else _repeated(columns, batch.repeats):
                    spool.append(part)
                    if spool.count > _FREE_REPEATS + _MAX_MEAN_REPEAT * reading.count:
                        raise InputError(
                            f"its rows repeat over {_MAX_MEAN_REPEAT} times on average, which is the limit"
                        )
            if ranges and ranges.unlocated:
                spool = spool.rewritten(_located if ranges.located else _viewings)
            if not spool.in_order:
                reading.warn("it was not in time order, and has been sorted")
                spool.sort()
            index = {name: number for number, name in enumerate(catalog.names)}
            sizes = catalog.sizes(reading)
            traffic = cls(spool.count, lambda items: [catalog.names[item] for item in items], index.get, sizes)
            if ranges and ranges.located and sizes is not None:
                traffic._slicing = Slicing(slice_bytes, catalog.names, sizes)
                traffic._names = traffic._slicing.names
        traffic._columns, traffic._stations, traffic._degrees = lambda total, _: spool.chunks(), stations.names, degrees
        traffic._times = spool.times()
        return traffic

    def _items_called(self, name: str) -> range:
        """Return the items that an id in a placement stands for. A sliced object's key stands for all its slices."""
        if (number := self._number(name)) is not None:
            return self._slicing.all_of(number) if self._slicing else range(number, number + 1)
        key, _, span = name.rpartition(SLICE_MARK)
        if self._slicing and (number := self._number(key)) is not None:
            return self._slicing.one_of(number, span)
        return range(0)

    def _sizes_of(self, items: Ints, usual: float) -> Floats:
        if self._slicing:
            return self._slicing.sizes_of(items)
        if self._sizes is None:
            return np.full(len(items), usual)
        return self._sizes[items % len(self._sizes) if self._generated else items]


def _with_ranges(columns: Columns) -> Columns:
    return columns | {name: np.full(len(columns["item"]), value) for name, value in _WHOLE.items()}


def _located(columns: Columns) -> Columns:
    return {name: column[~np.isnan(columns["first"])] for name, column in columns.items()}


def _viewings(columns: Columns) -> Columns:
    return {name: column[~columns["further"]] for name, column in columns.items() if name not in _WHOLE}


def _repeated(columns: Columns, repeats: Floats) -> Iterator[Columns]:
    ends = np.cumsum(repeats.astype(np.int64))
    for begin in range(0, int(ends[-1]), CHUNK):
        rows = np.searchsorted(ends, np.arange(begin, min(begin + CHUNK, ends[-1])), side="right")
        yield {name: column[rows] for name, column in columns.items()}


class _Spool:
    """Parsed requests in a temporary file, so that the trace is read once, even from a pipe."""

    def __init__(self) -> None:
        self.count, self.in_order = 0, True
        self._latest = -np.inf
        self._file: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115
        self._record = np.dtype([])
        weakref.finalize(self, self._file.close)

    @property
    def names(self) -> tuple[str, ...]:
        return self._record.names or ()

    def rewritten(self, change: Callable[[Columns], Columns]) -> _Spool:
        spool = _Spool()
        for columns in self.chunks():
            spool.append(change(columns))
        return spool

    def append(self, columns: Columns) -> None:
        records = np.rec.fromarrays(
            list(columns.values()), dtype=[(name, column.dtype) for name, column in columns.items()]
        )
        if self.count and records.dtype.names != self._record.names:
            own, before = (", ".join(name for name in each if name not in _WHOLE) for each in (columns, self.names))
            raise InputError(f"its requests have {own}, and those before them have {before}")
        self._record, self.count = records.dtype, self.count + len(records)
        if "time" in columns and len(records):
            self.in_order &= bool((np.diff(columns["time"], prepend=self._latest) >= 0).all())
            self._latest = columns["time"][-1]
        self._file.write(records.tobytes())

    def sort(self) -> None:
        self._file.seek(0)
        records = np.frombuffer(self._file.read(), self._record)
        self._file.seek(0)
        self._file.write(records[np.argsort(records["time"], kind="stable")].tobytes())

    def times(self) -> Floats | None:
        """Return the requests' times, or None. They are memory-mapped, so they take no memory until they are used."""
        if "time" not in self.names:
            return None
        self._file.flush()
        return np.asarray(np.memmap(self._file, self._record, "r")["time"])

    def chunks(self) -> Iterator[Columns]:
        for begin in range(0, self.count, CHUNK):
            self._file.seek(begin * self._record.itemsize)
            records = np.frombuffer(self._file.read(CHUNK * self._record.itemsize), self._record)
            yield {name: records[name].copy() for name in self.names}
