"""The one thread that syncs, renames and removes content files, and writes their index."""

from __future__ import annotations

import ctypes
import os
import queue
import sqlite3
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, BinaryIO, NamedTuple

_SYNC_FILE_SYSTEM = getattr(ctypes.CDLL(None), "syncfs", None) if os.name == "posix" else None  # Linux has it
_SHARED_SYNC_FROM_FILES = 4


class _Sealing(NamedTuple):
    """A finished download that is about to become a held file."""

    file: BinaryIO
    path: str
    changed_ns: Future[int]


class DiskWriter:
    """Work is done in order, so a file goes before the one that takes its room arrives.

    A sync takes milliseconds. So all files that queue up meanwhile share the next one, and all statements one
    transaction.
    """

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._work: queue.SimpleQueue[Callable[[], None] | _Sealing] = queue.SimpleQueue()
        threading.Thread(target=self._run, name="disk writer", daemon=True).start()

    def execute(self, statement: str, rows: Iterable[Sequence[Any]]) -> None:
        """The disk is checked at each start, so a write that is lost costs no more than a fetch."""

        def run() -> None:
            with suppress(sqlite3.Error):
                self._db.executemany(statement, rows)

        self._work.put(run)

    def unlink(self, paths: Iterable[str], file: BinaryIO | None = None) -> None:
        """With a `file` to close first."""

        def run() -> None:
            with suppress(OSError):
                if file:
                    file.close()
            for path in paths:
                with suppress(OSError):
                    os.unlink(path)

        self._work.put(run)

    def seal(self, file: BinaryIO, path: str) -> Future[int]:
        """Sync a flushed file, give it this path and close it. The result is its ctime."""
        self._work.put(sealing := _Sealing(file, path, Future()))
        return sealing.changed_ns

    def _run(self) -> None:
        while True:
            batch = [self._work.get()]
            batch += [self._work.get() for _ in range(self._work.qsize())]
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
    """If that fails, each file is synced by itself, which shows whose fault it is."""
    return _SYNC_FILE_SYSTEM is not None and bool(_SYNC_FILE_SYSTEM(file.fileno()) == 0)


def _seal(work: _Sealing, synced: bool) -> None:
    if not work.changed_ns.set_running_or_notify_cancel():
        return
    try:
        with work.file as file:
            if not synced:
                os.fsync(file.fileno())
            os.rename(file.name, work.path)
            changed_ns = os.fstat(file.fileno()).st_ctime_ns
    except OSError as error:
        work.changed_ns.set_exception(error)
    else:
        work.changed_ns.set_result(changed_ns)
