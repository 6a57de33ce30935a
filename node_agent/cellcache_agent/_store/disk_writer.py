"""The one thread that syncs, renames and removes content files, and writes their index."""

from __future__ import annotations

import asyncio
import ctypes
import os
import sqlite3
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, BinaryIO, NamedTuple

_SYNC_FILE_SYSTEM = getattr(ctypes.CDLL(None), "syncfs", None) if os.name == "posix" else None  # Linux has it
_SHARED_SYNC_FROM_FILES = 4
_GATHER_S, _LARGE_BYTES = 0.02, 2**20


class _Sealing(NamedTuple):
    """A finished download that is about to become a held file."""

    file: BinaryIO
    path: str
    status: Future[os.stat_result]
    is_large: bool


_Work = Callable[[], None] | _Sealing


class DiskWriter:
    """Does disk work in order, so that a file is removed before the file that takes its room arrives.

    A sync takes milliseconds. So all files that queue up meanwhile share the next sync, and all statements share one
    transaction.
    """

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db, self._thread = db, ThreadPoolExecutor(1, "disk writer")
        self._waiting: list[_Work] = []
        self._wake = asyncio.Event()
        self._bytes_to_remove = self._bytes_removed = 0

    @property
    def removing_bytes(self) -> int:
        """The size of the files whose removal is queued or under way."""
        return self._bytes_to_remove - self._bytes_removed

    def execute(self, statement: str, rows: Iterable[Sequence[Any]] | None = None) -> None:
        """Queue a statement and ignore its errors. The disk is checked at each start, so a lost write costs a fetch."""

        def run() -> None:
            with suppress(sqlite3.Error):
                self._db.execute(statement) if rows is None else self._db.executemany(statement, rows)

        self._put(run)

    def unlink(self, paths: Iterable[str], size: int, file: BinaryIO | None = None) -> None:
        """Queue the removal of these paths, which have `size` bytes in all. A given `file` is closed first."""

        def run() -> None:
            with suppress(OSError):
                if file:
                    file.close()
            for path in paths:
                with suppress(OSError):
                    os.unlink(path)
            self._bytes_removed += size  # each of the two counts is changed by one thread only

        self._bytes_to_remove += size
        self._put(run)

    async def seal(self, file: BinaryIO, path: str) -> os.stat_result:
        """Syncs a flushed file, gives it this path and closes it."""
        self._put(sealing := _Sealing(file, path, Future(), file.tell() >= _LARGE_BYTES))
        return await asyncio.wrap_future(sealing.status)

    def _put(self, work: _Work) -> None:
        self._waiting.append(work)
        if isinstance(work, _Sealing):
            self._wake.set()
        elif len(self._waiting) == 1:  # nobody waits for it, so it can share the next file's transaction
            asyncio.get_running_loop().call_later(_GATHER_S, self._wake.set)

    async def flush(self) -> None:
        """Returns once all the work so far is on disk."""
        batch, self._waiting = self._waiting, []
        await asyncio.shield(asyncio.get_running_loop().run_in_executor(self._thread, self._do, batch))

    async def run(self) -> None:
        try:
            while True:
                await self._wake.wait()
                self._wake.clear()
                if self._waiting:
                    await self.flush()
                    if any(isinstance(work, _Sealing) and work.is_large for work in self._waiting):
                        await asyncio.sleep(_GATHER_S)  # slices come in a row, and are cheaper to sync together
        finally:
            await self.flush()

    def _do(self, batch: list[_Work]) -> None:
        files = [work.file for work in batch if isinstance(work, _Sealing)]
        synced = len(files) >= _SHARED_SYNC_FROM_FILES and _sync_all_beside(files[0])
        for work in batch:
            if isinstance(work, _Sealing):
                _seal(work, synced)
            else:
                work()
        try:
            self._db.commit()
        except sqlite3.Error:
            with suppress(sqlite3.Error):
                self._db.rollback()


def _sync_all_beside(file: BinaryIO) -> bool:
    """Sync the file's whole file system, and return whether that worked.

    If it did not, the caller syncs each file by itself, which shows the file at fault.
    """
    return _SYNC_FILE_SYSTEM is not None and bool(_SYNC_FILE_SYSTEM(file.fileno()) == 0)


def _seal(work: _Sealing, synced: bool) -> None:
    if not work.status.set_running_or_notify_cancel():
        return
    try:
        with work.file as file:
            if not synced:
                os.fsync(file.fileno())
            os.rename(file.name, work.path)
            status = os.fstat(file.fileno())
    except OSError as error:
        work.status.set_exception(error)
    else:
        work.status.set_result(status)
