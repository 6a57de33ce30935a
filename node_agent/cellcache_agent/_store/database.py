"""Opening an agent's SQLite files."""

import logging
import os
import sqlite3
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from cellcache._errors import InputError, PassingError, os_refusal

Contents = TypeVar("Contents")
_NOT_DAMAGE = ("SQLITE_BUSY", "SQLITE_LOCKED", "SQLITE_FULL", "SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_IOERR")


def open_database(
    path: Path, version: int, schema: str, read: Callable[[sqlite3.Connection], Contents], newest: int = 0
) -> tuple[sqlite3.Connection, Contents]:
    """Open a database, locking it against a second agent. Return the connection and the result of `read`.

    A damaged file is set aside, never deleted, and a new one begun. A file gets at least the format `version`, and
    may have one up to `newest`.
    """
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            return _open(path, version, max(version, newest), schema, read)
        except InputError:
            raise
        except (sqlite3.DatabaseError, ValueError) as error:
            if getattr(error, "sqlite_errorname", "").startswith(_NOT_DAMAGE):
                raise
            aside = path.with_name(f"{path.name}.damaged-{time.time_ns()}")
            logging.getLogger("cellcache").error(
                "%s is damaged (%.200s), and is set aside as %s", path, error, aside.name
            )
            for suffix in ("", "-wal"):
                with suppress(FileNotFoundError):
                    Path(f"{path}{suffix}").rename(f"{aside}{suffix}")
            return _open(path, version, max(version, newest), schema, read)
    except OSError as error:
        raise os_refusal(f"cannot open {path}", error) from None
    except sqlite3.Error as error:
        hint = "; is another agent using it? Give each its own --state" if "locked" in str(error) else ""
        allowed = all(os.access(each, os.W_OK) for each in (path.parent, path) if each.exists()) and not path.is_dir()
        raise (PassingError if allowed else InputError)(f"cannot open {path}: {error}{hint}") from None


def _open(
    path: Path, version: int, newest: int, schema: str, read: Callable[[sqlite3.Connection], Contents]
) -> tuple[sqlite3.Connection, Contents]:
    db = sqlite3.connect(path, timeout=2, check_same_thread=False)
    try:
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        (found,), (verdict, *_) = (
            db.execute("PRAGMA user_version").fetchone(),
            db.execute("PRAGMA quick_check").fetchone(),
        )
        if verdict != "ok":
            raise ValueError(verdict)
        if found > newest:
            raise InputError(f"{path} has format {found}, from a newer cellcache; this one reads {newest}")
        db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")
        # A file that is up to date is not written to, so that an agent can start and serve on a full disk.
        stamp = f"PRAGMA user_version = {version};" if found < version else ""
        db.executescript(f"BEGIN IMMEDIATE; {schema} {stamp} COMMIT;")
        return db, read(db)
    except BaseException:
        db.close()
        raise
