"""`ctl replay`: ask a live network's agents for items, as its users would."""

import re
import signal
import time
from collections import Counter, deque
from contextlib import suppress
from itertools import islice
from typing import TYPE_CHECKING, Annotated
from urllib.parse import unquote

import typer

import cellcache
from cellcache_cli._ctl.connection import Session
from cellcache_cli._options import FileOptions, Seed
from cellcache_cli._output import CommandFailure, label_of, print_facts, print_json, progress_line, warn

if TYPE_CHECKING:
    import httpx

    from cellcache_services import Client

_ADDRESS_AGE_S, _PATIENCE_S = 30, 60
_ENDLESS = 2**62
_CONTENT_ROUTE = re.compile(r"/v1/stations/([^/]+)/content/.*")


def replay(
    files: FileOptions,
    session: Session,
    trace: Annotated[
        str | None,
        typer.Argument(
            help="A trace or an access log, or a folder or glob pattern of them.",
            show_default="draws from the live demand",
        ),
    ] = None,
    requests: Annotated[int | None, typer.Option(min=1, help="Stop after this many requests.")] = None,
    rate: Annotated[float | None, typer.Option(min=0.01, help="Send at most this many requests a second.")] = None,
    connections: Annotated[
        int, typer.Option(min=1, max=64, help="The number of concurrent requests. With 1, their order is kept exactly.")
    ] = 1,
    seed: Seed = 0,
    inside: Annotated[
        bool, typer.Option("--inside", help="Reach agents at their --advertise-url, not at their --public-url.")
    ] = False,
) -> None:
    """Send requests to the agents and count the hits. Requests are assigned to stations as in `simulate`."""
    from multiprocessing.pool import AsyncResult, ThreadPool  # unlike an executor, it does not wait for stuck requests

    import httpx

    from cellcache._online.placing import named_requests
    from cellcache_services._settings import trusted

    traffic = None if trace is None else cellcache.Traffic.read(trace, **files.reading())
    users = httpx.Client(trust_env=False, timeout=_PATIENCE_S, verify=trusted(session.tls_ca))
    outcomes, open_requests = Counter[str](), deque[AsyncResult[str]]()
    with session.client() as client, users, ThreadPool(connections) as pool, progress_line() as show:
        asked = named_requests(client.network(), traffic or cellcache.Traffic.generate(client.demand(), _ENDLESS), seed)
        addresses, began = _Addresses(client, inside), time.monotonic()
        with suppress(KeyboardInterrupt):
            signal.signal(signal.SIGTERM, signal.default_int_handler)
            for number, (item, reach) in enumerate(islice(asked, requests)):
                time.sleep(max(0.0, began + number / rate - time.monotonic()) if rate else 0)
                open_requests.append(pool.apply_async(_ask, (users, addresses, item, reach)))
                if len(open_requests) >= connections:
                    outcomes[open_requests.popleft().get()] += 1
                    show(f"{outcomes.total():,} requests, {outcomes['hits']:,} hits")
            outcomes.update(request.get() for request in open_requests)
    hits, misses = outcomes.pop("hits", 0), outcomes.pop("misses", 0)
    for reason, count in outcomes.most_common():
        warn(f"{count:,} requests failed: {reason}")
    if not hits + misses:
        raise CommandFailure("no request was answered; do the agents have an --origin with these items?")
    counts = {"hits": hits, "misses": misses, "failed": outcomes.total()}
    facts = {"requests": sum(counts.values()), **counts, "hit_ratio": hits / (hits + misses)}
    labelled = {label_of(name): value for name, value in facts.items()}
    return print_json(facts) if session.as_json else print_facts(labelled)


class _Addresses:
    """A cache of the agents' addresses. It keeps the last known address while the coordinator is unreachable."""

    def __init__(self, client: "Client", inside: bool) -> None:
        self._client, self._inside = client, inside
        self._known: dict[str, tuple[str | None, float]] = {}

    def of(self, station: str) -> str | None:
        from cellcache_services import ApiError

        url, good_until = self._known.get(station, (None, 0.0))
        if good_until < time.monotonic():
            with suppress(ApiError):
                view = self._client.station(station, item_limit=0)
                url = view.agent if self._inside else view.public_url or view.agent
            self._known[station] = (url, time.monotonic() + _ADDRESS_AGE_S * bool(url))
        return url

    def redirected(self, location: str) -> str:
        """Return the URL to follow for a redirect. Its public address may be unreachable from inside the network."""
        route = _CONTENT_ROUTE.search(location) if self._inside else None
        return f"{self.of(unquote(route[1]))}{route[0]}" if route else location


def _ask(users: "httpx.Client", addresses: _Addresses, item: str, reach: list[str]) -> str:
    """Request an item, and return `hits`, `misses` or the reason for the failure."""
    import httpx

    from cellcache._model.keys import target_of
    from cellcache._model.slices import split_slice
    from cellcache_services._transport import path_segment

    if (agent := addresses.of(reach[0])) is None:
        return "no agent runs the station"
    item, part = split_slice(item)
    item = target_of(item) if item.startswith("/") else path_segment(item)
    home, *others = map(path_segment, reach)
    url, headers = f"{agent}/v1/stations/{home}/content/{item}", {"X-Reach": ",".join(others)}
    headers |= {"Range": f"bytes={part.span}"} if part else {}
    try:
        for _ in range(2):  # a request is redirected at most once
            with users.stream("GET", url, headers=headers) as answer:
                deque(answer.iter_raw(), maxlen=0)
            if not answer.has_redirect_location:
                break
            url = addresses.redirected(answer.headers["location"])
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        return f"the agent did not answer ({type(error).__name__})"
    if not answer.is_success:
        return f"the agent answered {answer.status_code}"
    return "hits" if answer.headers.get("x-cache") == "HIT" else "misses"
