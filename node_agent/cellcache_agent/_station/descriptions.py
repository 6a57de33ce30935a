"""Describes what a station holds of one object, for `ctl why`."""

from __future__ import annotations

from cellcache_agent._http import encodings, slicing
from cellcache_agent._store.store import Store
from cellcache_services._wire.messages import StoredCopy, StoredSlices


def copy_in(store: Store, item: str, now: float) -> StoredCopy | None:
    if (latest := store.lookup(item)) is None:
        return None
    entries = store.entries(item)
    return StoredCopy(
        size=store.size_of(item),
        age_s=now - latest.born,
        fresh_s=latest.expires - now,
        variants=len(entries),
        is_compressed=any(encodings.coding_of(each.headers) != encodings.IDENTITY for each in entries),
    )


def slices_in(store: Store, key: str, now: float) -> StoredSlices | None:
    held = {item: entries[0] for item in store.slices.get(key, ()) if (entries := store.trusted_entries(item))}
    if not held:
        return None
    latest = max(held.values(), key=lambda each: each.born)
    version = slicing.version_in(latest.headers, latest.size)
    return StoredSlices(
        size=sum(map(store.size_of, held)),
        object_size=version.length if version else 0,
        age_s=now - latest.born,
        fresh_s=latest.expires - now,
    )
