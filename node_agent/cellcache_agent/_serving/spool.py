"""A body that is arriving, kept so that each reader can go at its own pace: the end in memory, the rest on disk."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

from cellcache_agent._storage.disk_store import Draft, Index
from cellcache_agent._storage.reading import read_at

_MEMORY_BYTES = 2**18


class SourceLostError(Exception):
    """These bytes will not come this way. The reader can still get them from the origin by itself."""


class SpoolRoom:
    """The disk space for all the spools whose items no cache is keeping."""

    def __init__(self, index: Index, limit_bytes: float) -> None:
        self.new_draft: Callable[[], Draft] = index.draft
        self.free_bytes = limit_bytes


class Spool:
    """The bytes of one download."""

    def __init__(self, room: SpoolRoom) -> None:
        self.size = 0
        #: Why the bytes that leave memory are not written any more, if they are not.
        self.gap: Exception | None = None
        self._room, self._borrowed, self._exempt = room, 0, False
        self._recent, self.on_disk = bytearray(), 0
        self._draft: Draft | None = None
        self._descriptor: int | None = None

    def count_as_cached(self) -> None:
        """A cache has made room for it."""
        self._room.free_bytes += self._borrowed
        self._borrowed, self._exempt = 0, True

    def append(self, piece: bytes) -> None:
        if len(self._recent) >= _MEMORY_BYTES:
            self._spill()
        self._recent += piece
        self.size += len(piece)

    def _spill(self) -> None:
        recent, self._recent = self._recent, bytearray()
        cost = 0 if self._exempt else len(recent)
        if cost > self._room.free_bytes:
            self.gap = self.gap or SourceLostError("the spool is full")
        if self.gap is None:
            try:
                self._draft = self._draft or self._room.new_draft()
                if self._descriptor is None:
                    self._descriptor = self._draft.open_for_reading()
                self._draft.write(recent)
            except OSError as error:
                self.gap = error
            else:
                self.on_disk, self._borrowed = self.on_disk + len(recent), self._borrowed + cost
                self._room.free_bytes -= cost

    async def read(self, position: int, most: int) -> bytes:
        """At least one byte, of those that have arrived."""
        if (offset := position - (self.size - len(self._recent))) >= 0:
            return bytes(self._recent[offset : offset + most])
        if position < self.on_disk and self._descriptor is not None:
            try:
                return await read_at(self._descriptor, position, min(most, self.on_disk - position))
            except OSError:
                pass
        raise SourceLostError

    async def save(self) -> dict[str, Any]:
        """As a file of the cache; see `Draft.finish`. The first caller gets the spool's own file, others a copy."""
        draft, self._draft = self._draft, None
        with draft or self._room.new_draft() as draft:
            while draft.size < self.size:
                draft.write(await self.read(draft.size, 2 * _MEMORY_BYTES))
            return await draft.finish()

    def close(self) -> None:
        self.count_as_cached()
        if self._draft:
            self._draft.discard()
        if self._descriptor is not None:
            os.close(self._descriptor)
        self._draft = self._descriptor = None
