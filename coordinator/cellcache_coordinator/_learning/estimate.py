"""The learnt popularity: decayed counts of requests, by item. No I/O.

Each request falls at random into one of two halves, so that a plan made on one can be scored on the other.
"""

from __future__ import annotations

import base64
import json
from collections.abc import Iterable
from typing import Literal

import numpy as np
from pydantic import BaseModel, Field

from cellcache import Demand, Network
from cellcache._arrays import Ints
from cellcache._zstd import zstd
from cellcache_services._wire.reports import RequestCounts

FEWEST_ITEMS, MOST_ITEMS = 200_000, 2_000_000
_ITEMS_FOR_EACH_SLOT = 4
_FORGOTTEN = 0.01


class _Saved(BaseModel):
    format: Literal[2] = 2
    position: str
    time: float
    # Each is Zstandard in base64: a JSON list; and little-endian doubles, three for each name.
    names: str
    rows: str


class _Released(BaseModel):
    format: Literal[1] = 1
    position: str = "0-0"
    time: float = 0
    items: dict[str, tuple[float, float, int]] = Field(default_factory=dict)


class Estimate:
    def __init__(self) -> None:
        self.position = "0-0"  # in the stream of counts
        self.time = 0.0
        self._row_of: dict[str, int] = {}
        #: Each item's count in the two halves, and its size or 0. There may be rows to spare.
        self._rows = np.zeros((0, 3))

    def __len__(self) -> int:
        return len(self._row_of)

    def __contains__(self, item: str) -> bool:
        return item in self._row_of and bool(self._rows[self._row_of[item], :2].any())

    @classmethod
    def read(cls, text: str | None, released_text: str | None) -> Estimate:
        """From format 2 or format 1, whichever is the later."""
        estimate, old = cls(), _Released.model_validate_json(released_text or "{}")
        if (saved := _Saved.model_validate_json(text) if text else None) and saved.time >= old.time:
            names, rows = json.loads(_unpacked(saved.names)), np.frombuffer(_unpacked(saved.rows), "<f8")
            estimate.position, estimate.time = saved.position, saved.time
        else:
            names, rows = list(old.items), np.array(list(old.items.values()))
            estimate.position, estimate.time = old.position, old.time
        estimate._row_of = {name: row for row, name in enumerate(names)}
        estimate._rows = rows.astype(np.float64).reshape(-1, 3)
        return estimate

    def written(self) -> str:
        names, rows = json.dumps(list(self._row_of)).encode(), self._rows[: len(self)].astype("<f8").tobytes()
        return _Saved(
            position=self.position, time=self.time, names=_packed(names), rows=_packed(rows)
        ).model_dump_json()

    def most_items(self, network: Network) -> int:
        """Several for each that the whole network can hold."""
        slots = network.capacity.sum(dtype=np.float64) / (self._usual_size() if network.capacity_in_bytes else 1)
        return int(np.clip(_ITEMS_FOR_EACH_SLOT * slots, FEWEST_ITEMS, MOST_ITEMS))

    def add(self, reports: Iterable[RequestCounts], random: np.random.Generator, network: Network) -> None:
        index = self._row_of
        listed = [(index.setdefault(item, len(index)), *both) for each in reports for item, both in each.items.items()]
        if len(self) > len(self._rows):
            self._rows = np.pad(self._rows, ((0, len(self) + len(self) // 4 - len(self._rows)), (0, 0)))
        rows, counts, sizes = np.array(listed, np.int64).reshape(-1, 3).T
        first = random.binomial(counts, 0.5)
        np.add.at(self._rows[:, 0], rows, first)
        np.add.at(self._rows[:, 1], rows, counts - first)
        self._rows[rows[sizes > 0], 2] = sizes[sizes > 0]
        if len(self) > FEWEST_ITEMS and len(self) > (most := self.most_items(network)):
            self._keep(np.sort(np.argsort(-self._rows[: len(self), :2].sum(axis=1), kind="stable")[: most * 3 // 4]))

    def decay(self, now: float, half_life_s: float) -> None:
        factor, self.time = 0.5 ** (max(0.0, now - self.time) / half_life_s) if self.time else 1.0, now
        self._rows[:, :2] *= factor
        self._rows[self._rows[:, :2].sum(axis=1) <= _FORGOTTEN] = 0
        # Dropping names means a pass over all of them, so it waits until there are many to drop.
        if len(remembered := self._remembered()) < 0.75 * len(self):
            self._keep(remembered)

    def _remembered(self) -> Ints:
        return np.flatnonzero(self._rows[:, :2].any(axis=1))

    def _names(self, rows: Ints) -> list[str]:
        names = list(self._row_of)
        return [names[row] for row in rows.tolist()]

    def _keep(self, rows: Ints) -> None:
        self._row_of, self._rows = {name: row for row, name in enumerate(self._names(rows))}, self._rows[rows]

    def _usual_size(self) -> float:
        known = self._rows[self._rows[:, 2] > 0, 2]
        return float(np.median(known)) if len(known) else 1.0

    def requests(self, half: int) -> float:
        return float(self._rows[:, half].sum())

    def demand(self, half: int | None = None) -> Demand | None:
        rows = self._rows[remembered := self._remembered()]
        weights = rows[:, :2].sum(axis=1) if half is None else rows[:, half]
        sizes = np.where(rows[:, 2] > 0, rows[:, 2], self._usual_size())
        return Demand._sorted(self._names(remembered), weights, sizes) if weights.any() else None


def _packed(content: bytes) -> str:
    return base64.b64encode(zstd.compress(content)).decode()


def _unpacked(text: str) -> bytes:
    return zstd.decompress(base64.b64decode(text))
