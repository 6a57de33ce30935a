"""A body that is arriving, kept so that each reader can go at its own pace: the end in memory, the rest on disk."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from cellcache_agent._store.content_folder import ContentFolder, Draft, SealedFile
from cellcache_agent._store.open_files import OpenFile
from cellcache_agent._types import SourceLostError

_MEMORY_BYTES = 2**18


class Spool:
    """The bytes of one download."""

    def __init__(self, folder: ContentFolder) -> None:
        self.size = 0
        #: The reason that bytes leaving memory are no longer written to disk, or None.
        self.gap: Exception | None = None
        self._folder, self._room, self._borrowed, self._caches = folder, folder.spool_room, 0, 0
        self._recent, self.on_disk = bytearray(), 0
        self._claimed = 0  # the bytes on disk, and those that are about to be written
        self.is_saved = False
        self._draft: Draft | None = None
        self._file: OpenFile | None = None

    @contextmanager
    def in_a_cache(self) -> Iterator[None]:
        """Exempt the spool from the spool room inside this block, because a cache has made room for it."""
        self._room.give_back(self._borrowed)
        self._borrowed, self._caches = 0, self._caches + 1
        try:
            yield
        finally:
            self._caches -= 1
            if self._draft and not self._caches:  # the cache gave it up
                if self._room.take(self._claimed):
                    self._borrowed = self._claimed
                else:
                    self.gap = self.gap or SourceLostError("the spool is full")
                    self.close()

    @property
    def has_spare_room(self) -> bool:
        """True while the spool room is under half full, and so can take bytes that nobody waits for."""
        return self.gap is None and self._room.free_bytes > self._room.limit_bytes / 2

    async def append(self, piece: bytes) -> None:
        if len(self._recent) >= _MEMORY_BYTES:
            await self._spill()
            self._recent = bytearray()
        self._recent += piece
        self.size += len(piece)

    async def _spill(self) -> None:
        size = len(self._recent)
        cost = 0 if self._caches else size
        if self.gap is None and not self._room.take(cost):
            self.gap = SourceLostError("the spool is full")
        if self.gap is None:
            self._borrowed, self._claimed = self._borrowed + cost, self._claimed + size
            try:
                self._draft = self._draft or self._folder.begin()
                self._file = self._file or self._draft.open()
                await self._folder.wait_for_room()
                if self.gap is None:  # a cache may have given it up meanwhile
                    self._draft.write(self._recent)
                    self.on_disk += size
            except OSError as error:
                self.gap = error

    async def read(self, position: int, most: int) -> bytes:
        """Return at least one of the bytes that have arrived."""
        if (offset := position - (self.size - len(self._recent))) >= 0:
            return bytes(self._recent[offset : offset + most])
        if position < self.on_disk and self._file is not None:
            return await self._file.read(position, min(most, self.on_disk - position))
        raise SourceLostError

    async def save(self) -> SealedFile:
        """Return the body as a sealed file for a store. The first caller gets the spool's file, and others a copy."""
        draft, self._draft = self._draft, None
        own = self._file if draft else None
        try:
            with draft or self._folder.begin() as draft:
                while draft.size < self.size:
                    piece = await self.read(draft.size, 2 * _MEMORY_BYTES)
                    await self._folder.wait_for_room()
                    draft.write(piece)
                sealed, self.is_saved = await draft.seal(), True
                return sealed._replace(opened=own)
        except BaseException:
            if own:
                own.evicted(self.size)
            raise

    def close(self) -> None:
        self._room.give_back(self._borrowed)
        if self._draft:
            self._draft.discard()
        if self._file:
            self._file.release()
        self._draft, self._file, self._borrowed = None, None, 0
