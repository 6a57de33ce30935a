"""`origin` and `traffic`: made-up content and made-up users, for trying a network out."""

import time
from contextlib import suppress
from typing import Annotated

import typer

from cellcache_cli._ctl.connection import Session
from cellcache_cli._options import Inputs, Seed, Stations
from cellcache_cli._output import print_facts, print_json, progress_line

_ADDRESS_AGE_S = 30


def origin(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: int = 8080,
    size: Annotated[int, typer.Option(min=1, max=10**8, help="Bytes of every item.")] = 20_000,
) -> None:
    """Serve made-up bytes for any item."""
    import hashlib

    import uvicorn
    from starlette.responses import Response
    from starlette.types import Receive, Scope, Send

    async def serve(scope: Scope, receive: Receive, send: Send) -> None:
        body = hashlib.shake_128(scope["raw_path"]).digest(size)
        headers = {"ETag": f'"{body[:8].hex()}"', "Cache-Control": "max-age=3600"}
        await Response(body, 200, headers, "application/octet-stream")(scope, receive, send)

    uvicorn.run(serve, host=host, port=port, lifespan="off", access_log=False, timeout_keep_alive=75)


def traffic(
    stations: Stations,
    inputs: Inputs,
    session: Session,
    requests: Annotated[int | None, typer.Option(min=1, help="Stop after so many.", show_default="at Ctrl-C")] = None,
    rate: Annotated[float, typer.Option(min=0.01, help="The most requests a second.")] = 50,
    seed: Seed = 0,
) -> None:
    """Ask a live network's agents for items, as its users would."""
    from collections import Counter
    from itertools import count, islice
    from urllib.parse import quote

    import httpx
    import numpy as np

    from cellcache_services import ApiError
    from cellcache_services._settings import trusted

    demand, network = inputs.read_demand(), inputs.read_network(stations, default_capacity=0)
    (regions, shares), random = zip(*network.regions(), strict=True), np.random.default_rng(seed)
    by_region, by_item = np.cumsum(shares), np.cumsum(demand.popularity)
    agents: dict[str, tuple[str | None, float]] = {}
    outcomes, began = Counter[str](), time.monotonic()
    users = httpx.Client(follow_redirects=True, trust_env=False, verify=trusted(session.tls_ca))
    with session.client() as client, users, progress_line() as show, suppress(KeyboardInterrupt):
        client.status()
        for number in islice(count(), requests):
            time.sleep(max(0.0, began + number / rate - time.monotonic()))
            region, rank = (int(np.searchsorted(ends, random.random() * ends[-1])) for ends in (by_region, by_item))
            reach = random.permutation(regions[region]).tolist()
            home, *others, item = (quote(name, safe="") for name in (*reach, *demand.names([rank])))
            outcome = "failed"
            with suppress(ApiError):
                if agents.get(home, (None, 0.0))[1] < time.monotonic():
                    url = client.station(reach[0]).agent
                    agents[home] = (url, time.monotonic() + _ADDRESS_AGE_S * bool(url))
            with suppress(httpx.HTTPError, KeyError):
                answer = users.get(
                    f"{agents[home][0]}/v1/stations/{home}/content/{item}", headers={"X-Reach": ",".join(others)}
                )
                outcome = {"HIT": "hits", "MISS": "misses"}[answer.raise_for_status().headers["x-cache"]]
            outcomes[outcome] += 1
            show(f"{number + 1:,} requests, {outcomes['hits']:,} hits, {outcomes['failed']:,} failed")
    facts = {"requests": outcomes.total(), **{name: outcomes[name] for name in ("hits", "misses", "failed")}}
    return (
        print_json(facts)
        if session.as_json
        else print_facts({name.capitalize(): value for name, value in facts.items()})
    )
