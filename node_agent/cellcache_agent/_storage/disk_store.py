"""One station's files, and the index that says which of them are whole.

A file is written under a temporary name, synced and renamed, and only then entered in the index. Its name is random,
so an item's id never becomes a path and a name never has two contents.
"""

from __future__ import annotations

import asyncio
import hashlib
import os
import secrets
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from cellcache_agent._storage.database import open_database
from cellcache_services._wire.messages import Frozen

_FORMAT = 1
_WRITE_BYTES = 2**20  # large writes give the page cache large pages, which are quicker to send
_SCHEMA = """
CREATE TABLE IF NOT EXISTS entries (station TEXT, item TEXT, entry TEXT NOT NULL, PRIMARY KEY (station, item));
CREATE TABLE IF NOT EXISTS purges (station TEXT PRIMARY KEY, epoch INTEGER NOT NULL);
"""


class Entry(Frozen):
    file: str
    size: int
    sha256: str
    changed_ns: int  # the file's ctime, which any write moves
    headers: dict[str, str]
    born: float  # when the origin made or last confirmed it
    expires: float

    @property
    def fresh(self) -> bool:
        return time.time() < self.expires

    def matches(self, found: os.stat_result) -> bool:
        return found.st_size == self.size and found.st_ctime_ns == self.changed_ns


class Index:
    """All stations' entries, in SQLite. Writes go through one thread, in order."""

    def __init__(self, folder: Path) -> None:
        self.files = folder.resolve() / "content"
        self._db, (self.entries, self.purges) = open_database(folder / "content.sqlite", _FORMAT, _SCHEMA, self._read)
        self._writer = ThreadPoolExecutor(1)
        self.files.mkdir(exist_ok=True)
        known = {entry.file for entries in self.entries.values() for entry in entries.values()}
        for stray in set(os.listdir(self.files)) - known:
            (self.files / stray).unlink(missing_ok=True)

    @staticmethod
    def _read(db: sqlite3.Connection) -> tuple[dict[str, dict[str, Entry]], dict[str, int]]:
        entries: dict[str, dict[str, Entry]] = {}
        for station, item, text in db.execute("SELECT * FROM entries"):
            entries.setdefault(station, {})[item] = Entry.model_validate_json(text)
        return entries, dict(db.execute("SELECT * FROM purges"))

    def write(self, statement: str, *values: Any) -> None:
        """The disk is checked at each start, so a write that is lost costs no more than a fetch."""

        def run() -> None:
            with suppress(sqlite3.Error), self._db:
                self._db.execute(statement, values)

        self._writer.submit(run)


class DiskStore:
    def __init__(self, index: Index, station: str) -> None:
        self._index, self._station = index, station
        self.entries = index.entries.setdefault(station, {})
        self.bytes = sum(entry.size for entry in self.entries.values())
        #: Files that were touched since they were verified. They are not served until they are verified again.
        self.suspect = {item for item in self.entries if not self._intact(item)}

    @property
    def purged_through(self) -> int | None:
        return self._index.purges.get(self._station)

    def mark_purged(self, epoch: int) -> None:
        if epoch != self.purged_through:
            self._index.purges[self._station] = epoch
            self._index.write("REPLACE INTO purges VALUES (?, ?)", self._station, epoch)

    def path(self, file: str) -> str:
        return f"{self._index.files}/{file}"

    def whole(self, item: str) -> Entry | None:
        """The entry, if its file is there and untouched right now."""
        if item in self.entries and item not in self.suspect and not self._intact(item):
            self.suspect.add(item)
        return None if item in self.suspect else self.entries.get(item)

    def _intact(self, item: str) -> bool:
        try:
            return self.entries[item].matches(os.stat(self.path(self.entries[item].file)))
        except OSError:
            return False

    async def verify(self, item: str) -> None:
        """Read the file through, and keep it only if it is what was stored."""
        entry = self.entries[item]
        changed_ns = await asyncio.to_thread(_changed_if_equal, self.path(entry.file), entry.sha256)
        if (now := self.entries.get(item)) and now.file == entry.file:
            if changed_ns is None:
                self.remove(item)
            else:
                self.enter(item, now.model_copy(update={"changed_ns": changed_ns}))

    def draft(self) -> Draft:
        self._index.files.mkdir(exist_ok=True)  # someone may have wiped it
        return Draft(self.path(secrets.token_hex(16)))

    def enter(self, item: str, entry: Entry) -> None:
        self.bytes += entry.size - (self.entries[item].size if item in self.entries else 0)
        self.entries[item] = entry
        self.suspect.discard(item)
        self._index.write("REPLACE INTO entries VALUES (?, ?, ?)", self._station, item, entry.model_dump_json())

    def remove(self, item: str) -> None:
        if entry := self.entries.pop(item, None):
            self.bytes -= entry.size
            self.suspect.discard(item)
            with suppress(OSError):
                os.unlink(self.path(entry.file))
            self._index.write("DELETE FROM entries WHERE station = ? AND item = ?", self._station, item)


class Draft:
    """A file being written. A failure inside its `with` block removes it."""

    def __init__(self, path: str) -> None:
        self._path, self._digest = path, hashlib.sha256()
        self._file = open(f"{path}.part", "xb", buffering=_WRITE_BYTES)  # noqa: SIM115
        self.size = 0

    def __enter__(self) -> Draft:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        for path in (f"{self._path}.part", self._path) if failure else ():
            with suppress(OSError):
                os.unlink(path)
        with suppress(OSError):
            self._file.close()

    def write(self, piece: bytes) -> None:
        self._file.write(piece)
        self._digest.update(piece)
        self.size += len(piece)

    async def finish(self) -> dict[str, Any]:
        """The fields of its entry."""
        self._file.flush()
        await asyncio.to_thread(os.fsync, self._file.fileno())
        os.rename(f"{self._path}.part", self._path)
        changed_ns = os.fstat(self._file.fileno()).st_ctime_ns
        return {
            "file": Path(self._path).name,
            "size": self.size,
            "sha256": self._digest.hexdigest(),
            "changed_ns": changed_ns,
        }


def _changed_if_equal(path: str, sha256: str) -> int | None:
    with suppress(OSError), open(path, "rb") as file:
        changed_ns = os.fstat(file.fileno()).st_ctime_ns
        return changed_ns if hashlib.file_digest(file, "sha256").hexdigest() == sha256 else None
    return None
