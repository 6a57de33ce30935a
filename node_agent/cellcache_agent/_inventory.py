"""What an agent keeps on disk: each station's state and last configuration, and its neighbours' addresses."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterable, Mapping
from pathlib import Path

from cellcache._errors import InputError
from cellcache_agent._machine.events import Save, Stored
from cellcache_services._enrolment import StationConfig

FORMAT = 1
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS states (station TEXT PRIMARY KEY, state TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS configs (station TEXT PRIMARY KEY, config TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS addresses (station TEXT PRIMARY KEY, url TEXT NOT NULL) WITHOUT ROWID;
PRAGMA user_version = {FORMAT};
COMMIT;
"""


class Inventory:
    """One connection, used by one thread at a time. It locks the file against a second agent."""

    def __init__(self, folder: Path) -> None:
        path = folder / "inventory.sqlite"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._db = sqlite3.connect(path, timeout=2, check_same_thread=False)
            self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
            (found,) = self._db.execute("PRAGMA user_version").fetchone()
            if found > FORMAT:
                raise InputError(f"{path} has format {found}, from a newer cellcache; this one reads {FORMAT}")
            self._db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;" + _SCHEMA)
        except (OSError, sqlite3.Error) as error:
            hint = "; is another agent using it? Give each its own --state" if "locked" in str(error) else ""
            raise InputError(f"cannot open {path}: {error}{hint}") from None

    def states(self) -> dict[str, Stored]:
        return {name: Stored.model_validate_json(text) for name, text in self._db.execute("SELECT * FROM states")}

    def configs(self) -> list[StationConfig]:
        return [StationConfig.model_validate_json(text) for _, text in self._db.execute("SELECT * FROM configs")]

    def addresses(self) -> dict[str, str]:
        return dict(self._db.execute("SELECT * FROM addresses"))

    def write(self, saves: Iterable[Save], addresses: Mapping[str, str], retired: Iterable[str]) -> None:
        """One transaction. A retired station keeps its state, in case it comes back."""
        with self._db:
            self._db.executemany("DELETE FROM configs WHERE station = ?", [(name,) for name in retired])
            self._db.executemany("REPLACE INTO addresses VALUES (?, ?)", addresses.items())
            for save in saves:
                self._db.execute("REPLACE INTO states VALUES (?, ?)", (save.station, save.state.model_dump_json()))
                if save.config is not None:
                    config = save.config.model_dump_json()
                    self._db.execute("REPLACE INTO configs VALUES (?, ?)", (save.station, config))
