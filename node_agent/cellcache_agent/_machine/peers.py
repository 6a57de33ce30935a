"""What a station believes about its neighbours, and when it gives one up for dead."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from cellcache_services._wire.enrolment import Neighbour, view_token
from cellcache_services._wire.messages import Header, Offer


@dataclass(slots=True)
class Peer:
    id: str
    earlier: bool
    heard_at: float
    #: When it last showed that it hears us too. A link that works one way only is no use, and counts as down.
    linked_at: float
    dead: bool = False
    latest: Header | None = None
    #: Our copy of its placement, and the (incarnation, version) of that copy.
    wanted: tuple[str, ...] = ()
    tau: float = 0.0
    copy_of: tuple[int, int] | None = None
    token: int = 0

    @property
    def outdated(self) -> bool:
        """Our copy is missing, or older than the version it last mentioned."""
        return self.latest is None or self.copy_of != (self.latest.incarnation, self.latest.version)

    def hear(self, header: Header, now: float) -> None:
        self.heard_at = self.linked_at = now
        self.dead = False
        latest = self.latest
        if latest is None or (header.incarnation, header.clock) > (latest.incarnation, latest.clock):
            self.latest = header

    def learn(self, header: Header, offer: Offer) -> bool:
        """Keep the placement if it is newer than our copy."""
        stamp = (header.incarnation, header.version)
        if self.copy_of is not None and stamp <= self.copy_of:
            return False
        self.wanted, self.tau = offer.wanted, offer.tau
        self.copy_of, self.token = stamp, view_token(self.id, *stamp)
        return True


class Peers:
    def __init__(self) -> None:
        self.by_id: dict[str, Peer] = {}

    def replace(self, neighbours: Iterable[Neighbour], now: float) -> None:
        """A neighbour that was never heard counts as alive until it has had as long as any other to speak."""
        known, self.by_id = self.by_id, {}
        for neighbour in neighbours:
            peer = self.by_id[neighbour.id] = known.get(neighbour.id) or Peer(neighbour.id, False, now, now)
            peer.earlier = neighbour.earlier

    def live(self) -> list[Peer]:
        return [peer for peer in self.by_id.values() if not peer.dead]

    def excuse(self, seconds: float, now: float) -> None:
        """We were not listening for this long, so that silence is not theirs."""
        for peer in self.by_id.values():
            peer.heard_at, peer.linked_at = min(now, peer.heard_at + seconds), min(now, peer.linked_at + seconds)

    def bury(self, silent_since: float) -> list[Peer]:
        buried = [peer for peer in self.live() if peer.linked_at <= silent_since]
        for peer in buried:
            peer.dead = True
        return buried

    def digest(self) -> str:
        combined = 0
        for peer in self.live():
            combined ^= peer.token
        return f"{combined:x}"
