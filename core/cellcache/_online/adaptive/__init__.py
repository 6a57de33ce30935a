"""`adaptive`: a negotiated part and a part that follows requests, in one cache.

A plan knows what steady demand wants and nothing of what is new. An ordinary cache is the reverse. Hence:

1. A request *earns* at a station only if no other station in the user's reach has the item.
2. A station learns how fast each kind of item earns, by how often and how lately it was asked for (`earnings`).
3. The negotiated plan adds a *promise* to its items: the requests that the learnt demand expects of them.
   The station also learns how far promises are kept.
4. It keeps whatever earns most for its size (`keeping`). So the split between the two parts is never set.
5. A miss is kept by the one station in reach that bids most. The download passes through it, so that fill is free.
6. Any other fill must be expected to earn its price in hits, and a planned item gives way only to firm evidence.
7. A sudden hit is kept after a few requests, whatever items like it have earned.

`book`, `earnings` and `keeping` are the one source of these rules: agents run them as they are, and `player`
compiles them for a replay. So they use nothing but numbers and indexing.
"""
