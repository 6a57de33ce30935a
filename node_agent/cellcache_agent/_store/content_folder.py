"""The folder with the files of all of an agent's stations, and the index of the complete files.

A file is written under a temporary name, synced and renamed, and only then entered in the index. Its name is random,
so an item's id never becomes a path and a name never has two contents.
"""

from __future__ import annotations

import hashlib
import os
import re
import secrets
import sqlite3
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from cellcache._files.writers import make_folder
from cellcache_agent._store.database import open_database
from cellcache_agent._store.disk import Disk
from cellcache_agent._store.disk_writer import DiskWriter
from cellcache_agent._store.open_files import OpenFile, SpoolRoom
from cellcache_agent._types import Metadata

_FORMAT = 2  # an entry of format 1 reads as one of format 2 without the later fields
#: Format 3 may have slices, and several entries in a row. A file gets it with the first of those, so that a release
#: which reads format 2 opens it until then.
_FORMAT_WITH_PARTS = 3
_OUR_FILE = re.compile(r"[0-9a-f]{32}(\.part)?")
_SCHEMA = """
CREATE TABLE IF NOT EXISTS entries (station TEXT, item TEXT, entry TEXT NOT NULL, PRIMARY KEY (station, item));
CREATE TABLE IF NOT EXISTS purges (station TEXT PRIMARY KEY, epoch INTEGER NOT NULL);
CREATE TABLE IF NOT EXISTS retired (station TEXT PRIMARY KEY, since REAL NOT NULL);
"""


class Entry(Metadata):
    """A held response, and the file that has its body."""

    file: str
    size: int
    sha256: str
    changed_ns: int  # the file's ctime, which any write changes

    def matches(self, found: os.stat_result) -> bool:
        return found.st_size == self.size and found.st_ctime_ns == self.changed_ns


#: An item as it is kept in memory: the size of its bodies, and a line of JSON for each variant, the latest first.
#: That takes a third of the room of an `Entry`, and the garbage collector never walks it.
Row = tuple[int, str]


def entries_in(text: str) -> tuple[Entry, ...]:
    return tuple(map(Entry.model_validate_json, text.split("\n")))


class SealedFile(NamedTuple):
    """A body that is whole on disk, and not yet in the index."""

    name: str
    sha256: str
    status: os.stat_result
    #: The open file, if readers of the download are still using it.
    opened: OpenFile | None = None


class ContentFolder:
    """All stations' files, with their entries in SQLite."""

    def __init__(self, disk: Disk, spool_bytes: float) -> None:
        self.disk, self.spool_room = disk, SpoolRoom(spool_bytes)
        db, known = open_database(disk.state / "content.sqlite", _FORMAT, _SCHEMA, self._read, _FORMAT_WITH_PARTS)
        self.writer = DiskWriter(db)
        make_folder(Path(disk.folder))
        # The folder may be a file system of its own, with `lost+found` and whatever else its owner keeps there.
        for stray in filter(_OUR_FILE.fullmatch, set(os.listdir(disk.folder)) - known):
            with suppress(OSError):
                os.unlink(self.path(stray))

    def _read(self, db: sqlite3.Connection) -> set[str]:
        """Load the index, and return the names of the files that it lists."""
        self.rows: dict[str, dict[str, Row]] = {}
        self.suspect: dict[str, set[str]] = {}
        self.purges: dict[str, int] = dict(db.execute("SELECT * FROM purges"))
        #: The time of retirement of each station that has files here and is no longer run.
        self.retired: dict[str, float] = dict(db.execute("SELECT * FROM retired"))
        (self._format,), known = db.execute("PRAGMA user_version").fetchone(), set[str]()
        for station, item, text in db.execute("SELECT * FROM entries"):
            entries = entries_in(text)
            self.rows.setdefault(station, {})[item] = (sum(each.size for each in entries), text)
            known.update(each.file for each in entries)
            if not all(map(self.is_intact, entries)):
                self.suspect.setdefault(station, set()).add(item)
        return known

    def allow_parts(self) -> None:
        """Raise the format, before a slice or a second variant is stored."""
        if self._format < _FORMAT_WITH_PARTS:
            self._format = _FORMAT_WITH_PARTS
            self.writer.execute(f"PRAGMA user_version = {_FORMAT_WITH_PARTS}")

    def path(self, file: str) -> str:
        return f"{self.disk.folder}/{file}"

    def is_intact(self, entry: Entry) -> bool:
        try:
            return entry.matches(os.stat(self.path(entry.file)))
        except OSError:
            return False

    def mark_retired(self, station: str, since: float | None) -> None:
        if since is None:
            del self.retired[station]
            self.writer.execute("DELETE FROM retired WHERE station = ?", [(station,)])
        else:
            self.retired[station] = since
            self.writer.execute("REPLACE INTO retired VALUES (?, ?)", [(station, since)])

    async def wait_for_room(self) -> None:
        """Wait until the files that were given up are gone, unless the free part of the spool room covers them.

        Their room is handed out at once, and a slow sync can delay their removal. Call this before each write.
        """
        if self.writer.removing_bytes > self.spool_room.free_bytes:
            await self.writer.flush()

    def begin(self) -> Draft:
        """Starts a file. It belongs to no station yet, since one download may serve several or none."""
        try:
            return Draft(self)
        except FileNotFoundError:  # someone has wiped the folder
            os.makedirs(self.disk.folder, exist_ok=True)
            return Draft(self)


class Draft:
    """A file being written. A failure inside its `with` block removes it."""

    def __init__(self, folder: ContentFolder) -> None:
        self._folder, self._name, self._digest = folder, secrets.token_hex(16), hashlib.sha256()
        self._file = open(f"{folder.path(self._name)}.part", "xb", buffering=0)  # noqa: SIM115
        self.size = 0

    def __enter__(self) -> Draft:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if failure:
            self.discard()

    def discard(self) -> None:
        """Remove the file. This is done in the writer's thread, which may be sealing the same file."""
        self._folder.writer.unlink((self._file.name, self._folder.path(self._name)), self.size, self._file)

    def open(self) -> OpenFile:
        return OpenFile(self._file.name, self._folder.spool_room)

    def write(self, piece: bytes | bytearray) -> None:
        rest = memoryview(piece)
        while rest:
            rest = rest[self._folder.disk.write(self._file, rest) :]
        self._digest.update(piece)
        self.size += len(piece)

    async def seal(self) -> SealedFile:
        status = await self._folder.writer.seal(self._file, self._folder.path(self._name))
        return SealedFile(self._name, self._digest.hexdigest(), status)
