"""Describes what a station holds of one object, for `ctl why`."""

from __future__ import annotations

from cellcache_agent._http import encodings, fields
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
    parts = sorted(filter(None, (fields.part_of(each.headers) for each in held.values())))
    if not parts:
        return None
    spans = [parts[0][:2]]
    for first, end, _ in parts:
        if first > spans[-1][1]:
            spans.append((first, end))
        spans[-1] = (spans[-1][0], max(end, spans[-1][1]))
    latest = max(held.values(), key=lambda each: each.born)
    return StoredSlices(
        count=len(held),
        size=sum(map(store.size_of, held)),
        object_size=max(length or 0 for _, _, length in parts),
        age_s=now - latest.born,
        fresh_s=latest.expires - now,
        spans=tuple(spans),
    )
