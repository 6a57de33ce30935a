"""What an agent keeps on disk: its stations' states and configurations, addresses, and perhaps a backup."""

from __future__ import annotations

import sqlite3
from dataclasses import dataclass, field
from pathlib import Path

from cellcache_agent._machine.events import Save, Stored
from cellcache_agent._storage.database import open_database
from cellcache_services._wire.enrolment import StationConfig

FORMAT = 1
_SCHEMA = """
CREATE TABLE IF NOT EXISTS states (station TEXT PRIMARY KEY, state TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS configs (station TEXT PRIMARY KEY, config TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS addresses (station TEXT PRIMARY KEY, url TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS backup (part TEXT PRIMARY KEY, content TEXT NOT NULL);
"""


@dataclass
class Changes:
    saves: list[Save] = field(default_factory=list)
    addresses: dict[str, str] = field(default_factory=dict)
    backup: dict[str, str] = field(default_factory=dict)
    #: A retired station keeps its state, in case it comes back.
    retired: dict[str, Stored] = field(default_factory=dict)


class Inventory:
    """One connection, used by one thread at a time. The attributes are what was found at the start."""

    def __init__(self, folder: Path) -> None:
        self._db, _ = open_database(folder / "inventory.sqlite", FORMAT, _SCHEMA, self._read)

    def _read(self, db: sqlite3.Connection) -> None:
        self.states = {name: Stored.model_validate_json(text) for name, text in db.execute("SELECT * FROM states")}
        self.configs = [StationConfig.model_validate_json(text) for _, text in db.execute("SELECT * FROM configs")]
        self.addresses: dict[str, str] = dict(db.execute("SELECT * FROM addresses"))
        self.backup: dict[str, str] = dict(db.execute("SELECT * FROM backup"))

    def write(self, changes: Changes) -> None:
        """One transaction."""
        with self._db as db:
            db.executemany("REPLACE INTO addresses VALUES (?, ?)", changes.addresses.items())
            db.executemany("REPLACE INTO backup VALUES (?, ?)", changes.backup.items())
            for save in changes.saves:
                db.execute("REPLACE INTO states VALUES (?, ?)", (save.station, save.state.model_dump_json()))
                if save.config is not None:
                    db.execute("REPLACE INTO configs VALUES (?, ?)", (save.station, save.config.model_dump_json()))
            db.executemany("DELETE FROM configs WHERE station = ?", [(name,) for name in changes.retired])
