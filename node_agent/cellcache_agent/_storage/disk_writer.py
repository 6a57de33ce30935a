"""The one thread that syncs, renames and removes content files, and writes their index."""

from __future__ import annotations

import os
import queue
import sqlite3
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

Result = TypeVar("Result")


class DiskWriter:
    """Work is done in order, so a file goes before the one that takes its room arrives.

    All statements that queue up while the thread is busy share one transaction, and so one sync.
    """

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._work: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        threading.Thread(target=self._run, name="disk writer", daemon=True).start()

    def execute(self, statement: str, rows: Iterable[Sequence[Any]]) -> None:
        """The disk is checked at each start, so a write that is lost costs no more than a fetch."""

        def run() -> None:
            with suppress(sqlite3.Error):
                self._db.executemany(statement, rows)

        self._work.put(run)

    def unlink(self, paths: Iterable[str]) -> None:
        def run() -> None:
            for path in paths:
                with suppress(OSError):
                    os.unlink(path)

        self._work.put(run)

    def call(self, function: Callable[[], Result]) -> Future[Result]:
        def run() -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(function())
                except Exception as error:
                    future.set_exception(error)

        future: Future[Result] = Future()
        self._work.put(run)
        return future

    def _run(self) -> None:
        while True:
            self._work.get()()
            for _ in range(self._work.qsize()):
                self._work.get()()
            try:
                self._db.commit()
            except sqlite3.Error:
                with suppress(sqlite3.Error):
                    self._db.rollback()
