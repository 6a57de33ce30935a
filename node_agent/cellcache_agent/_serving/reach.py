"""Which other stations may serve a user, and how to send the user to one."""

from __future__ import annotations

import random
import re
from collections.abc import Iterable, Mapping
from urllib.parse import quote, unquote

from cellcache_agent._host import Host
from cellcache_agent._serving import http_rules
from cellcache_agent._serving.neighbours import Sighting
from cellcache_agent._serving.reach_table import ReachTable
from cellcache_agent._serving.request import REDIRECTED, Entrance, UserRequest, marked
from cellcache_services._wire.messages import LookupAnswer


class Reach:
    """Works a user's stations out from a header, the table of addresses, or the policy."""

    def __init__(self, host: Host, table: ReachTable) -> None:
        self._host, self._table = host, table

    def others(self, request: UserRequest) -> tuple[list[str], bool]:
        """Live neighbours, and whether the user is known to reach them. No other name leads anywhere."""
        station = self._host.stations.get(request.station)
        if station is None or request.redirected or request.entrance is Entrance.NEIGHBOUR:
            return [], True
        peers = station.peers.by_id
        named: Iterable[str] | None
        if request.reach is not None:
            named = (name if name in peers else unquote(name) for name in map(str.strip, request.reach.split(",")))
        elif (listed := self._table.stations_of(request.client)) is not None:
            named = (name for cell in listed for name in ([cell] if cell in peers else re.split(r"[,;|\s]+", cell)))
        elif request.entrance is Entrance.DOOR and station.config.policy.unknown_reach == "neighbours":
            return [peer.id for peer in station.peers.live() if peer.mapped], False
        else:
            named = ()
        known = filter(None, map(peers.get, dict.fromkeys(named)))
        return [peer.id for peer in known if peer.mapped and not peer.dead], True

    def likely_holders(self, request: UserRequest, sightings: Mapping[str, Sighting]) -> tuple[list[str], bool]:
        """Like `others`, in random order, so that holders share the load."""
        others, within_reach = self.others(request)
        if sightings:
            others = [name for name in others if name in sightings and sightings[name].found.held]
        elif others:
            may_hold = set(self.all_who_may_hold(request.station, request.item))
            others = [name for name in others if name in may_hold]
        random.shuffle(others)
        return others, within_reach

    def all_who_may_hold(self, station: str, item: str) -> list[str]:
        """Under a plan, the neighbours that want it. Under an online policy they do not say."""
        if (own := self._host.stations.get(station)) is None:
            return []
        if own.config.policy.follows_requests():
            online = own.config.policy.online()
            return [] if online and online.single and not online.hashed else [peer.id for peer in own.peers.live()]
        return [peer.id for peer in own.peers.live() if peer.wants(item)]


def redirect_to(station: str, agent: LookupAnswer, request: UserRequest) -> dict[str, str] | None:
    """The headers of a 307 to a holder. None if the request would not survive it, and is better relayed."""
    headers = {"cache-control": "no-store", "content-length": "0"}
    if request.entrance is Entrance.DOOR:
        # Browsers drop credentials on the way to another host, and hide the page's origin from it.
        fragile = request.host or not request.headers.keys().isdisjoint(("origin", "cookie"))
        if fragile or http_rules.has_credentials(request.headers) or station not in agent.doors:
            return None
        return headers | {"location": agent.doors[station] + marked(request.written)}
    # An agent of the first release unescapes the whole id, and knows the mark only as the whole query.
    as_written = agent.protocol > 1 or (not ({*request.written} & {*"%?"}) and request.written == request.item)
    rest = marked(request.written) if as_written else f"{quote(request.item, safe='')}?{REDIRECTED}"
    headers["location"] = f"{agent.public_url}/v1/stations/{quote(station, safe='')}/content/{rest}"
    return headers | ({"access-control-allow-origin": "*"} if "origin" in request.headers else {})
