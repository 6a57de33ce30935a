"""The files of a station that this agent no longer runs stay for a while, in case it comes back."""

from __future__ import annotations

import logging
import time
from collections.abc import Container

from cellcache_agent._storage.disk_store import DiskStore, Index


def tend_retired(index: Index, running: Container[str], grace_s: float) -> None:
    now = time.time()
    for name in [name for name in index.retired if name in running]:
        index.mark_retired(name, None)
    for name in [name for name, rows in index.rows.items() if rows and name not in running]:
        if name not in index.retired:
            index.mark_retired(name, now)
        if now >= index.retired[name] + grace_s:
            store = DiskStore(index, name, lambda item: None)
            logging.getLogger("cellcache").info("removing the %d files of the retired %r", len(store.rows), name)
            store.remove(list(store.rows))
            index.mark_retired(name, None)
