"""Turning the rows of one table into requests."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from cellcache._arrays import Flags, Floats, Ints
from cellcache._files.cells import as_text
from cellcache._files.containers.batches import CellLookup, RowBatch
from cellcache._files.containers.grid import LogGrid
from cellcache._files.demand import rule, viewings
from cellcache._files.demand.catalog import Requests
from cellcache._files.demand.fields import fields_of, gives_whole_sizes, holds_request_lines
from cellcache._files.demand.filtering import filters, parts_of_request
from cellcache._files.demand.measures import Faults, Measures, each_read
from cellcache._files.demand.naming import Naming
from cellcache._files.demand.ranges import FURTHER, RangeColumns, Ranges
from cellcache._files.demand.targets import targets_of
from cellcache._files.reading import BadCell
from cellcache._files.sites.positions import Positions
from cellcache._files.table import TOTALS, Table

_CLIENTS_HAVE_PORTS = ("haproxy", "alb", "elb")
_MAX_REASONS = 50


class TableRequests:
    """Filters each batch: first by `--where`, then by the rule for demand, then by dropping unreadable rows.

    With `detailed`, times, stations and positions are read as well. With `ranges`, so are the bytes that were sent.
    """

    def __init__(
        self, table: Table, naming: Naming, seen: viewings.Viewings, detailed: bool, ranges: Ranges | None
    ) -> None:
        self._table, self._reading, self._naming, self._viewings = table, table.reading, naming, seen
        self.fields = fields_of(table)
        self._measures, self._detailed = Measures(table, self.fields), detailed
        self._wanted = {column.position for column in self.fields.values()} | set(self._measures.time_positions)
        #: The negative code that a lookup returns for each refusal: (whether the row is faulty, the reason).
        self._reasons: dict[tuple[bool, str], int] = {}
        self._filters = [self._lookup(*each) for each in filters(table, self.fields, self._measures)]
        self._outcomes = self._by_role(("status", "method", "operation"), self._outcome_reader())
        self._items = self._by_role(("item", "host", "query"), *self._item_reader())
        viewer_number = partial(viewings.viewer_number, has_port=self._reading.format in _CLIENTS_HAVE_PORTS)
        self._viewers = self._by_role(("client", "forwarded", "agent"), viewer_number)
        self._whole_sizes = self._by_role(("part",), viewings.whole_size)
        self._beginnings = self._by_role(("part",), viewings.begins_item)
        self._total = 0.0
        self._station = table.use("station") if detailed else None
        is_list = self.fields.keys() & {"weight", "rank"}
        self._positions = Positions(table) if detailed and not (is_list or self._station) else None
        self._wanted |= (
            {self._station.position} if self._station else set(self._positions.used if self._positions else ())
        )
        self._ranges = ranges
        self._range_columns = RangeColumns(table, self.fields) if ranges and not is_list else None
        self._wanted |= self._range_columns.positions if self._range_columns else set()
        self._replays_ranges = bool(self._range_columns and ranges and ranges.replayed)

    def __iter__(self) -> Iterator[Requests]:
        for batch in self._table.batches(self._wanted):
            for matches in self._filters:
                self._reading.filtered += len(batch) - len(batch := batch.only(matches(batch) > 0))
            skipped_before = self._reading.skipped
            requests = self._requests(batch)
            self._reading.count += len(batch) - (self._reading.skipped - skipped_before)
            if len(requests.items):
                yield requests

    def _requests(self, batch: RowBatch) -> Requests:
        faults: Faults = {}
        answers = self._outcomes(batch) if self._outcomes else np.full(len(batch), rule.WHOLE)
        batch, answers = batch.only(self._passed(batch, answers, faults)), answers[answers >= 0]
        values = self._values(batch, answers, faults)
        range_faults = faults if self._replays_ranges else {}
        spans = self._range_columns.spans(batch, answers, range_faults) if self._range_columns else None
        usable = ~np.isin(batch.places, list(faults))
        if self._positions and "x" in values:
            x, y, places = values["x"][usable], values["y"][usable], batch.places[usable].tolist()
            values["x"][usable], values["y"][usable], usable[usable.copy()] = self._positions.finish(x, y, places)

        # Items are numbered last, so that a row which does not count leaves nothing in the catalog.
        assert self._items is not None
        self._items.room = max(self._items.room, 3 * self._naming.count)
        items = np.zeros(len(batch), np.int64)
        items[usable] = self._items(batch.only(usable))
        usable &= self._passed(batch, items, faults)
        for place in sorted(faults):
            self._reading.skip(place, faults[place])
        further = np.zeros(len(batch), np.bool_)
        if (parts := usable & (answers == rule.PART)).any():
            further[parts] = ~self._begin_viewings(batch.only(parts), items[parts], values.get("times"), parts)
        if self._ranges and spans:
            self._ranges.add(items[usable], spans.only(usable), further[usable])
        elif self._ranges:
            self._ranges.add_unread(int(np.count_nonzero(usable & ~further)), has_ranges=bool(parts.any()))
        if not self._replays_ranges:
            self._reading.left_out += {FURTHER: int(np.count_nonzero(further))}
            usable &= ~further
        elif spans:
            values |= {"first_bytes": spans.first, "lengths": spans.lengths, "further": further}
        kept = {name: column[usable] for name, column in values.items()}
        placed = (kept.pop("x"), kept.pop("y"), self._positions.degrees) if self._positions and "x" in kept else None
        return Requests(items[usable], **kept, positions=placed, in_part=answers[usable] == rule.PART)

    def _values(self, batch: RowBatch, answers: Ints, faults: Faults) -> dict[str, Any]:
        found: dict[str, Any] = {
            "weights": self._measures.weights(batch, faults),
            "repeats": self._measures.repeats(batch, faults),
            "sizes": self._sizes(batch, answers),
            "times": self._measures.seconds(batch, faults) if self._detailed and "time" in self.fields else None,
        }
        if "weight" in self.fields and not self._table.grid.is_our_own:
            self._find_totals(batch, found["weights"], faults)
        if station := self._station:
            names = each_read(batch, batch.cells(station.position), lambda c: self._table.id_in(c, station), faults, "")
            found["stations"] = np.array(names, object)
        elif self._positions and (used := self._positions.used):
            rows = [dict(zip(used, cells, strict=True)) for cells in zip(*map(batch.cells, used), strict=True)]
            found["x"], found["y"] = np.reshape(
                each_read(batch, rows, self._positions.read, faults, (0.0, 0.0)), (-1, 2)
            ).T
        return {name: column for name, column in found.items() if column is not None}

    def _sizes(self, batch: RowBatch, answers: Ints) -> Floats | None:
        sizes = self._measures.sizes(batch)
        if sizes is not None and not gives_whole_sizes(self.fields["size"]):
            sizes[answers != rule.WHOLE] = 0
        if (stated := self._measures.sizes(batch, "whole_size")) is not None:
            sizes = stated if sizes is None else np.where(stated > 0, stated, sizes)
        if self._whole_sizes:
            return np.maximum(self._whole_sizes(batch), 0.0 if sizes is None else sizes)
        return sizes

    def _find_totals(self, batch: RowBatch, weights: Floats, faults: Faults) -> None:
        counted = np.where(weights > 0, weights, 0)
        for row, cell in enumerate(batch.cells(self.fields["item"].position)):
            if isinstance(cell, str) and cell.strip().lower() in TOTALS:
                above = self._total + counted[:row].sum()
                if above and math.isclose(weights[row], above, rel_tol=0.01):
                    faults[int(batch.places[row])], counted[row] = "it is a row of totals", 0
        self._total += counted.sum()

    def _begin_viewings(self, parts: RowBatch, items: Ints, times: Floats | None, rows: Flags) -> Flags:
        if self._viewers and "client" in self.fields:
            seconds = self._measures.seconds(parts, {}) if times is None else times[rows]
            return self._viewings.begun(items, self._viewers(parts), seconds)
        if self._beginnings:
            return self._beginnings(parts) > 0
        if not self._replays_ranges:
            self._reading.warn("it names no clients, so each range (status 206) counts; give --column client=NAME")
        return np.ones(len(parts), np.bool_)

    def _outcome_reader(self) -> Callable[..., int]:
        roles = [role for role in ("status", "method", "operation") if role in self.fields]
        decoders = {role: rule.decoder_of(self.fields[role].name) for role in roles}

        def read(*cells: Any) -> int:
            answer = rule.WHOLE
            for role, cell in zip(roles, cells, strict=True):
                if role == "status":
                    answer = rule.answer_of(cell)
                else:
                    rule.check_is_read(role, decoders[role](cell))
            return answer

        return read

    def _item_reader(self) -> tuple[Callable[..., int], Sequence[int]]:
        """Return a function that numbers a row's item, and the columns that it needs besides item, host and query."""
        table, naming, item = self._table, self._naming, self.fields["item"]
        is_line, has_host, has_query = holds_request_lines(table, item), "host" in self.fields, "query" in self.fields
        targets = targets_of(table, item, is_line)
        # A list's ids keep their spelling. Those with one key are merged later, under the most popular.
        if self.fields.keys() & {"weight", "rank"} and not (is_line or has_host or has_query):
            return (lambda cell: naming.of_id(table.id_in(cell, item))), ()

        def read(cell: Any, *more: Any) -> int:
            target = table.id_in(cell, item)
            if is_line:
                method, target = parts_of_request(target)
                if method != "GET" or not target:
                    rule.check_is_read("method", method if target else "")
            host = as_text(more[0]) if has_host else ""
            query = as_text(more[has_host]) if has_query else ""
            return naming.of_request(*targets.request(target, host, query, *more[has_host + has_query :]))

        return read, targets.beside

    def _by_role(self, roles: Sequence[str], read: Callable[..., int], beside: Sequence[int] = ()) -> CellLookup | None:
        def answer(*cells: Any) -> int:
            try:
                return read(*cells)
            except (BadCell, rule.NoDemand) as cause:
                reason = (isinstance(cause, BadCell), str(cause))
                if len(self._reasons) >= _MAX_REASONS and reason not in self._reasons and not reason[0]:
                    reason = (False, "other")
                return self._reasons.setdefault(reason, -1 - len(self._reasons))

        positions = [self.fields[role].position for role in roles if role in self.fields]
        return self._lookup([*positions, *beside], answer) if positions else None

    def _lookup(self, positions: list[int], function: Callable[..., int]) -> CellLookup:
        self._wanted.update(positions)
        return (self._table.grid.lookup if isinstance(self._table.grid, LogGrid) else CellLookup)(positions, function)

    def _passed(self, batch: RowBatch, answers: Ints, faults: Faults) -> Flags:
        """Record the rows that a lookup refused, and return a mask of the other rows."""
        for (is_fault, reason), code in self._reasons.items() if (answers < 0).any() else ():
            if is_fault:
                faults.update(dict.fromkeys(batch.places[answers == code].tolist(), reason))
            else:
                self._reading.left_out += {reason: int(np.count_nonzero(answers == code))}
        return answers >= 0
