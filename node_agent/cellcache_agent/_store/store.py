"""The single record of the items that one station holds. It is independent of any policy."""

from __future__ import annotations

import asyncio
import hashlib
import os
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from functools import lru_cache

from cellcache._model.slices import object_of
from cellcache_agent._store.content_folder import ContentFolder, Entry, Row, SealedFile, entries_in
from cellcache_agent._store.open_files import OpenFile
from cellcache_agent._types import Metadata

#: A file takes whole blocks. Its entries in the folder and the index take about this many bytes besides their text.
_BLOCK_BYTES, _BYTES_BESIDE_A_ROW = 4096, 150

_FILE_NAME = re.compile(r'"file":"([0-9a-f]{32})","size":[0-9]')  # the value of a header is never a number
_parsed = lru_cache(2048)(entries_in)


def _disk_bytes_of(item: str, row: Row) -> int:
    blocks = -(-row[0] // _BLOCK_BYTES) + row[1].count("\n")
    return blocks * _BLOCK_BYTES + len(row[1]) + 2 * len(item) + _BYTES_BESIDE_A_ROW


class Store:
    """The items that one station has on disk, each with an entry for every variant.

    Callbacks report every change to whoever indexes them.
    """

    def __init__(self, folder: ContentFolder, station: str) -> None:
        self._folder, self._station = folder, station
        self.rows = folder.rows.setdefault(station, {})
        #: The bytes of the bodies, which count towards the capacity, and the bytes that the items really take on disk.
        self.bytes = sum(size for size, _ in self.rows.values())
        self.disk_bytes = sum(_disk_bytes_of(*pair) for pair in self.rows.items())
        #: Files that were touched since they were verified. They are not served until they are verified again.
        self.suspect = folder.suspect.setdefault(station, set())
        #: `on_change` gets an item that is entered, or that becomes or ceases to be suspect. `on_removal` gets removed
        #: items.
        self.on_change: Callable[[str], None] = lambda item: None
        self.on_removal: Callable[[list[str]], None] = lambda items: None
        #: The ids of the held slices, by their object's key.
        self.slices: dict[str, set[str]] = {}
        for item in self.rows:
            self._index(item, is_held=True)
        self._open: dict[str, OpenFile] = {}  # by the file's name

    @property
    def purged_through(self) -> int | None:
        return self._folder.purges.get(self._station)

    def mark_purged(self, epoch: int) -> None:
        if epoch != self.purged_through:
            self._folder.purges[self._station] = epoch
            self._folder.writer.execute("REPLACE INTO purges VALUES (?, ?)", [(self._station, epoch)])

    @property
    def mean_size(self) -> int:
        return self.bytes // max(1, len(self.rows))

    def entries(self, item: str) -> tuple[Entry, ...]:
        """Return the item's entries in the index, the latest first, without checking their files."""
        return _parsed(self.rows[item][1]) if item in self.rows else ()

    def entry(self, item: str) -> Entry | None:
        return next(iter(self.entries(item)), None)

    def size_of(self, item: str) -> int:
        return self.rows[item][0] if item in self.rows else 0

    def headers_naming(self, item: str, names: Iterable[str]) -> list[dict[str, str]]:
        """Return each variant's headers, if they may include one of these. Most entries then need not be parsed."""
        text = self.rows[item][1] if item in self.rows else ""
        return [each.headers for each in entries_in(text)] if any(f'"{name}"' in text for name in names) else []

    def trusted_entries(self, item: str) -> tuple[Entry, ...]:
        """Returns the entries unless a file is known to be suspect. `read` and `open` check the file themselves."""
        return () if item in self.suspect else self.entries(item)

    def lookup(self, item: str) -> Entry | None:
        """Returns the latest entry, if all the item's files are there and untouched right now."""
        entries = self.trusted_entries(item)
        if all(map(self._folder.is_intact, entries)):
            return next(iter(entries), None)
        self.suspect.add(item)
        self.on_change(item)
        return None

    def _has(self, item: str, entry: Entry) -> bool:
        return self.lookup(item) is not None and any(each.file == entry.file for each in self.entries(item))

    def read(self, item: str, entry: Entry) -> bytes | None:
        """Returns the whole of a small body, or None if its file has gone or changed."""
        with suppress(OSError):
            descriptor = os.open(self._folder.path(entry.file), os.O_RDONLY)
            try:
                body = os.read(descriptor, entry.size)
                if entry.matches(os.fstat(descriptor)) and len(body) == entry.size:
                    return body
            finally:
                os.close(descriptor)
        self.lookup(item)  # which marks it as suspect
        return None

    def open(self, item: str, entry: Entry) -> OpenFile | None:
        """Open the item's file, or return None if it has gone or changed. The caller must release it."""
        if not self._has(item, entry):
            return None
        try:
            file = self._open[entry.file].hold() if entry.file in self._open else self._opened(entry)
        except OSError:
            return None
        if file.verified and entry.matches(file.verified):
            return self._track(entry.file, file)
        file.release()
        return None

    def _opened(self, entry: Entry) -> OpenFile:
        file = OpenFile(self._folder.path(entry.file), self._folder.spool_room)
        file.verified = file.status()
        return file

    def _track(self, name: str, file: OpenFile) -> OpenFile:
        def forget() -> None:
            if self._open.get(name) is file:
                del self._open[name]

        self._open[name], file.on_close = file, forget
        return file

    def enter(self, item: str, metadata: Metadata, file: SealedFile) -> None:
        """Add an item, or a variant beside those that it has."""
        size, changed_ns = file.status.st_size, file.status.st_ctime_ns
        if file.opened:
            self._track(file.name, file.opened).verified = file.status
        entry = Entry(file=file.name, size=size, sha256=file.sha256, changed_ns=changed_ns, **dict(metadata))
        self._put(item, (entry, *self.entries(item)))

    def update_meta(self, item: str, entry: Entry) -> None:
        """Update an entry after revalidation. Nothing happens if the store no longer holds that body."""
        if self._has(item, entry):
            renewed = (
                entry.model_copy(update={"changed_ns": each.changed_ns}) if each.file == entry.file else each
                for each in self.entries(item)
            )
            self._put(item, [*renewed])

    def expire(self, item: str, now: float) -> None:
        """Make an item's copies stale from `now` on."""
        if item in self.suspect:
            self.remove([item])
        elif any(each.expires > now for each in self.entries(item)):
            ends = ((each, min(each.expires, max(each.born, now))) for each in self.entries(item))
            self._put(item, [each.model_copy(update={"expires": end}) for each, end in ends])

    async def verify(self, item: str) -> None:
        """Reads the item's files through, and keeps it only if they are what was stored."""
        found = {}
        for entry in self.entries(item):
            found[entry.file] = await asyncio.to_thread(_status_if_equal, self._folder.path(entry.file), entry.sha256)
        entries, renewed = self.entries(item), []
        for entry in entries:
            if entry.file not in found:  # it was stored meanwhile
                renewed.append(entry)
            elif (status := found[entry.file]) is None:
                self.remove([item])
                return
            else:
                renewed.append(entry.model_copy(update={"changed_ns": status.st_ctime_ns}))
                if entry.file in self._open:
                    self._open[entry.file].verified = status
        if renewed != [*entries] or item in self.suspect:
            self.suspect.discard(item)
            self._put(item, renewed)

    def _put(self, item: str, entries: Sequence[Entry]) -> None:
        if item in self.rows:
            self._count(item, self.rows[item], -1)
        text = "\n".join(each.model_dump_json(exclude_defaults=True) for each in entries)
        self.rows[item] = row = (sum(each.size for each in entries), text)
        self._count(item, row, 1)
        if self._index(item, is_held=True) or len(entries) > 1:
            self._folder.allow_parts()
        self._folder.writer.execute("REPLACE INTO entries VALUES (?, ?, ?)", [(self._station, item, text)])
        self.on_change(item)

    def _count(self, item: str, row: Row, sign: int) -> None:
        self.bytes += sign * row[0]
        self.disk_bytes += sign * _disk_bytes_of(item, row)

    def _index(self, item: str, is_held: bool) -> bool:
        """Enter a slice under its object, or take it out. Return False for any other item."""
        if (whole := object_of(item)) == item:
            return False
        ids = self.slices.setdefault(whole, set())
        (ids.add if is_held else ids.discard)(item)
        if not ids:
            del self.slices[whole]
        return True

    def remove(self, items: Iterable[str]) -> int:
        """Remove the items and return how many were held. Serving stops at once, and the files go a moment later."""
        gone = {item: self.rows.pop(item) for item in items if item in self.rows}
        if gone:
            for item, row in gone.items():
                self._count(item, row, -1)
                self._index(item, is_held=False)
            self.suspect.difference_update(gone)
            self._unlink(gone.values())
            rows = ((self._station, item) for item in gone)
            self._folder.writer.execute("DELETE FROM entries WHERE station = ? AND item = ?", rows)
            self.on_removal(list(gone))
        return len(gone)

    def remove_variants(self, item: str, unwanted: Iterable[Entry]) -> None:
        files = {each.file for each in unwanted}
        gone, kept = ([each for each in self.entries(item) if (each.file in files) is goes] for goes in (True, False))
        if not kept:
            self.remove([item])
        elif gone:
            self._unlink([(each.size, each.model_dump_json()) for each in gone])
            self._put(item, kept)

    def _unlink(self, rows: Collection[Row]) -> None:
        """Remove the files of these rows. A purge has very many, so the writer's thread parses them."""
        for _, text in rows if self._open else ():
            for name in _FILE_NAME.findall(text):
                if (file := self._open.pop(name, None)) and file.verified:
                    file.evicted(file.verified.st_size)
        files = (self._folder.path(each.file) for _, text in rows for each in entries_in(text))
        self._folder.writer.unlink(files, sum(size for size, _ in rows))


def _status_if_equal(path: str, sha256: str) -> os.stat_result | None:
    with suppress(OSError), open(path, "rb") as file:
        status = os.fstat(file.fileno())
        return status if hashlib.file_digest(file, "sha256").hexdigest() == sha256 else None
    return None
