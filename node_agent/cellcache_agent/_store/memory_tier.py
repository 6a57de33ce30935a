"""Whole responses in memory, within a budget. They are copies of what a store holds, and go when that changes."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

#: What a response takes besides its head and body: its key, its outcome, and their places in the tables.
BYTES_BESIDE_A_RESPONSE = 1_500


@dataclass(slots=True)
class HeldResponse:
    """A response that answers every request with its key, from `born` until `fresh_until`."""

    station: str
    item: str
    #: The encoded head, with places for `age` and `ttl`.
    head: bytes
    body: bytes
    born: float
    expires: float
    fresh_until: float
    #: What a hit on it is recorded as. This layer does not look inside.
    outcome: Any
    was_used: bool = False
    uncounted_hits: int = 0

    @property
    def size(self) -> int:
        return len(self.head) + len(self.body) + BYTES_BESIDE_A_RESPONSE


class MemoryTier:
    """The responses by their requests' keys. One that was used since its turn last came gets a second chance."""

    def __init__(self, budget_bytes: float) -> None:
        self.budget_bytes, self.used_bytes = budget_bytes, 0
        self.responses: OrderedDict[Hashable, HeldResponse] = OrderedDict()
        self._keys: dict[tuple[str, str], list[Hashable]] = {}

    def put(self, key: Hashable, response: HeldResponse) -> None:
        self._remove(key)
        self.responses[key], self.used_bytes = response, self.used_bytes + response.size
        self._keys.setdefault((response.station, response.item), []).append(key)
        while self.used_bytes > self.budget_bytes:
            oldest, held = next(iter(self.responses.items()))
            if held.was_used:
                held.was_used = False
                self.responses.move_to_end(oldest)
            else:
                self._remove(oldest)

    def count_of(self, station: str, item: str) -> int:
        return len(self._keys.get((station, item), ()))

    def forget(self, station: str, items: Iterable[str]) -> None:
        for item in items if self._keys else ():
            for key in [*self._keys.get((station, item), ())]:
                self._remove(key)

    def clear(self) -> None:
        self.responses.clear()
        self._keys.clear()
        self.used_bytes = 0

    def _remove(self, key: Hashable) -> None:
        if held := self.responses.pop(key, None):
            self.used_bytes -= held.size
            (keys := self._keys[held.station, held.item]).remove(key)
            if not keys:
                del self._keys[held.station, held.item]
