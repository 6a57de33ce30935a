"""One station's files, and the index that says which of them are whole.

A file is written under a temporary name, synced and renamed, and only then entered in the index. Its name is random,
so an item's id never becomes a path and a name never has two contents.
"""

from __future__ import annotations

import asyncio
import hashlib
import os
import re
import secrets
import sqlite3
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from cellcache._files.writers import make_folder
from cellcache_agent._serving.http_rules import Description
from cellcache_agent._storage.database import open_database
from cellcache_agent._storage.disk_writer import DiskWriter

_FORMAT = 2  # an entry of format 1 reads as one of format 2 without the later fields
_OUR_FILE = re.compile(r"[0-9a-f]{32}(\.part)?")
_SCHEMA = """
CREATE TABLE IF NOT EXISTS entries (station TEXT, item TEXT, entry TEXT NOT NULL, PRIMARY KEY (station, item));
CREATE TABLE IF NOT EXISTS purges (station TEXT PRIMARY KEY, epoch INTEGER NOT NULL);
CREATE TABLE IF NOT EXISTS retired (station TEXT PRIMARY KEY, since REAL NOT NULL);
"""


class Entry(Description):
    """A held answer, and the file that has its body."""

    file: str
    size: int
    sha256: str
    changed_ns: int  # the file's ctime, which any write moves

    def matches(self, found: os.stat_result) -> bool:
        return found.st_size == self.size and found.st_ctime_ns == self.changed_ns


#: An entry as it is kept in memory: its size and its JSON.
#: That takes a third of the room of an `Entry`, and the garbage collector never walks it.
Row = tuple[int, str]


@lru_cache(2048)
def _parsed(text: str) -> Entry:
    return Entry.model_validate_json(text)


def _intact(entry: Entry, folder: str) -> bool:
    try:
        return entry.matches(os.stat(f"{folder}/{entry.file}"))
    except OSError:
        return False


class Index:
    """All stations' entries, in SQLite."""

    def __init__(self, folder: Path) -> None:
        self.files = str(folder.resolve() / "content")
        db, known = open_database(folder / "content.sqlite", _FORMAT, _SCHEMA, self._read)
        self.writer = DiskWriter(db)
        make_folder(Path(self.files))
        # The folder may be a file system of its own, with `lost+found` and whatever else its owner keeps there.
        for stray in filter(_OUR_FILE.fullmatch, set(os.listdir(self.files)) - known):
            with suppress(OSError):
                Path(self.files, stray).unlink()

    def _read(self, db: sqlite3.Connection) -> set[str]:
        """Returns the names of the files."""
        self.rows: dict[str, dict[str, Row]] = {}
        self.suspect: dict[str, set[str]] = {}
        self.purges: dict[str, int] = dict(db.execute("SELECT * FROM purges"))
        #: Since when each station that has files here has not been run.
        self.retired: dict[str, float] = dict(db.execute("SELECT * FROM retired"))
        known = set()
        for station, item, text in db.execute("SELECT * FROM entries"):
            entry = Entry.model_validate_json(text)
            self.rows.setdefault(station, {})[item] = (entry.size, text)
            known.add(entry.file)
            if not _intact(entry, self.files):
                self.suspect.setdefault(station, set()).add(item)
        return known

    def mark_retired(self, station: str, since: float | None) -> None:
        if since is None:
            del self.retired[station]
            self.writer.execute("DELETE FROM retired WHERE station = ?", [(station,)])
        else:
            self.retired[station] = since
            self.writer.execute("REPLACE INTO retired VALUES (?, ?)", [(station, since)])

    def draft(self) -> Draft:
        path = f"{self.files}/{secrets.token_hex(16)}"
        try:
            return Draft(path, self.writer)
        except FileNotFoundError:  # someone has wiped the folder
            os.makedirs(self.files, exist_ok=True)
            return Draft(path, self.writer)


class DiskStore:
    """The items that one station has on disk."""

    def __init__(self, index: Index, station: str, on_change: Callable[[str], None]) -> None:
        """`on_change` is told of each item that is entered or becomes suspect, or that a check removes."""
        self._index, self._station, self._on_change = index, station, on_change
        self.rows = index.rows.setdefault(station, {})
        self.bytes = sum(size for size, _ in self.rows.values())
        #: Files that were touched since they were verified. They are not served until they are verified again.
        self.suspect = index.suspect.setdefault(station, set())

    @property
    def purged_through(self) -> int | None:
        return self._index.purges.get(self._station)

    def mark_purged(self, epoch: int) -> None:
        if epoch != self.purged_through:
            self._index.purges[self._station] = epoch
            self._index.writer.execute("REPLACE INTO purges VALUES (?, ?)", [(self._station, epoch)])

    def path(self, file: str) -> str:
        return f"{self._index.files}/{file}"

    def entry(self, item: str) -> Entry | None:
        return _parsed(self.rows[item][1]) if item in self.rows else None

    def whole(self, item: str) -> Entry | None:
        """The entry, if its file is there and untouched right now."""
        entry = None if item in self.suspect else self.entry(item)
        if entry is None or _intact(entry, self._index.files):
            return entry
        self.suspect.add(item)
        self._on_change(item)
        return None

    async def verify(self, item: str) -> None:
        """Read the file through, and keep it only if it is what was stored."""
        if (entry := self.entry(item)) is None:
            return
        changed_ns = await asyncio.to_thread(_changed_if_equal, self.path(entry.file), entry.sha256)
        if (now := self.entry(item)) and now.file == entry.file:
            if changed_ns is None:
                self.remove([item])
                self._on_change(item)
            elif changed_ns != now.changed_ns or item in self.suspect:
                self.enter(item, now.model_copy(update={"changed_ns": changed_ns}))

    def enter(self, item: str, entry: Entry) -> None:
        self.bytes += entry.size - (self.rows[item][0] if item in self.rows else 0)
        self.rows[item] = (entry.size, text := entry.model_dump_json(exclude_defaults=True))
        self.suspect.discard(item)
        self._index.writer.execute("REPLACE INTO entries VALUES (?, ?, ?)", [(self._station, item, text)])
        self._on_change(item)

    def remove(self, items: Iterable[str]) -> None:
        """They are not served from now on. Their files go a moment later."""
        gone = {item: self.rows.pop(item) for item in items if item in self.rows}
        if gone:
            self.bytes -= sum(size for size, _ in gone.values())
            self.suspect.difference_update(gone)
            writer, station = self._index.writer, self._station
            writer.unlink(self.path(Entry.model_validate_json(text).file) for _, text in gone.values())
            writer.execute("DELETE FROM entries WHERE station = ? AND item = ?", ((station, item) for item in gone))


class Draft:
    """A file being written. A failure inside its `with` block removes it."""

    def __init__(self, path: str, writer: DiskWriter) -> None:
        self._path, self._writer, self._digest = path, writer, hashlib.sha256()
        self._file = open(f"{path}.part", "xb", buffering=0)  # noqa: SIM115
        self.size = 0

    def __enter__(self) -> Draft:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if failure:
            self.discard()

    def discard(self) -> None:
        """In the writer's thread, which may be finishing this very file."""
        self._writer.unlink((self._file.name, self._path), self._file)

    def open_for_reading(self) -> int:
        return os.open(self._file.name, os.O_RDONLY)

    def write(self, piece: bytes | bytearray) -> None:
        rest = memoryview(piece)
        while rest:
            rest = rest[self._file.write(rest) :]
        self._digest.update(piece)
        self.size += len(piece)

    async def finish(self) -> dict[str, Any]:
        """The fields of its entry."""
        changed_ns = await asyncio.wrap_future(self._writer.seal(self._file, self._path))
        return {
            "file": os.path.basename(self._path),
            "size": self.size,
            "sha256": self._digest.hexdigest(),
            "changed_ns": changed_ns,
        }


def _changed_if_equal(path: str, sha256: str) -> int | None:
    with suppress(OSError), open(path, "rb") as file:
        changed_ns = os.fstat(file.fileno()).st_ctime_ns
        return changed_ns if hashlib.file_digest(file, "sha256").hexdigest() == sha256 else None
    return None
