"""Users who ask a live network for content."""

import http.client
import threading
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote, urlsplit

import numpy as np

_own = threading.local()


def fetch(url, headers=None):
    """Follows a redirect. The standard library's client is several times quicker than httpx."""
    parts, connections = urlsplit(url), vars(_own).setdefault("connections", {})
    kept = connections.pop(parts.netloc, None)
    connection = kept or http.client.HTTPConnection(parts.netloc, timeout=30)
    try:
        connection.request("GET", url.partition(parts.netloc)[2], headers=headers or {})
        response = connection.getresponse()
    except ConnectionError:
        if kept is None:
            raise
        connection.close()
        return fetch(url, headers)  # the server had closed an idle connection
    body, connections[parts.netloc] = response.read(), connection
    return fetch(response.headers["location"], headers) if response.status == 307 else (response, body)


def content_url(agent_url, station, item):
    return f"{agent_url}/v1/stations/{quote(station, safe='')}/content/{quote(item, safe='')}"


def drawn_requests(network, demand, count, seed=0):
    """Each an item and the stations in reach, of which the first is asked."""
    random, (regions, shares) = np.random.default_rng(seed), zip(*network.regions(), strict=True)
    items = demand.names(random.choice(len(demand), count, p=demand.popularity).tolist())
    places = random.choice(len(regions), count, p=shares)
    return [(item, random.permutation(regions[place]).tolist()) for item, place in zip(items, places, strict=True)]


def ask(bed, requests, expected_body, threads=4):
    """Whether each was a hit. Every body must be exact."""
    agent_of = {station: agent.url for agent in bed.agents for station in agent.stations}

    def one(request):
        item, (home, *others) = request
        response, body = fetch(content_url(agent_of[home], home, item), {"X-Reach": ",".join(others)})
        assert (response.status, body) == (200, expected_body(item))
        return response.headers["x-cache"] == "HIT"

    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(one, requests))
