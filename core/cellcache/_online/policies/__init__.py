"""The registry. An online policy is a module of this package with a `POLICY`, and a line here."""

from types import MappingProxyType

#: It plans as well as follows requests, so it is no `OnlinePolicy`. Its rules are in `_online/adaptive/`.
ADAPTIVE = "adaptive"
#: Every online policy's name, and what it does.
POLICIES = MappingProxyType(
    {
        "lru": "the user asks one station, which runs LRU",
        "multi-lru-one": "any station in reach may serve, and one updates",
        "multi-lru-all": "any station in reach may serve, and all update",
        "qlru": "every station in reach runs qLRU by itself",
        "qlru-dh": "qLRU that values only the one copy that makes a hit",
        "qlru-dd": "qLRU that values a copy by the delay it saves",
        "qlru-hs": "qLRU that values a copy by the delay it saves for each byte",
        "gdsize-all": "every station in reach runs greedy-dual-size by itself",
        "sieve": "the user asks one station, which runs SIEVE",
        "s3-fifo": "the user asks one station, which runs S3-FIFO",
        "lfu": "the user asks one station, which runs LFU",
        "hashed-lru": "the item's hash picks one station in reach, which runs LRU",
        "hashed-sieve": "the item's hash picks one station in reach, which runs SIEVE",
        "gdsf-all": "every station in reach runs greedy-dual-size with counts by itself",
        ADAPTIVE: "a negotiated part and a part that follows requests; it learns the demand and the reach",
    }
)
