"""libCacheSim, as an independent implementation of the orders of eviction."""

import libcachesim
import numpy as np

_RECORD = np.dtype([("time", "<u4"), ("item", "<u8"), ("size", "<u4"), ("next", "<i8")])


def binary_trace(path, items, sizes):
    records = np.zeros(len(items), _RECORD)
    records["item"], records["size"], records["next"] = items + 1, sizes, -1
    records.tofile(path)
    return libcachesim.TraceReader(str(path), libcachesim.TraceType.ORACLE_GENERAL_TRACE)


def lru_miss_ratio(reader, capacity):
    reader.reset()
    return libcachesim.LRU(capacity, hashpower=16).process_trace(reader)[0]


def hits(policy, reader, capacity):
    peer = {"lru": libcachesim.LRU, "sieve": libcachesim.Sieve, "s3-fifo": libcachesim.S3FIFO, "lfu": libcachesim.LFU}
    reader.reset()
    return round(reader.get_num_of_req() * (1 - peer[policy](capacity, hashpower=16).process_trace(reader)[0]))
