"""The rig: its sites, each with an agent and a disk, and the users at their doors."""

import asyncio
import errno
import itertools
import os
import random
import shutil
import tempfile
import time
from contextlib import closing
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

from cellcache import Demand, Network
from cellcache_agent._http.messages import TransportError
from cellcache_agent._peers.relay import RELAY_PATH
from cellcache_agent._service import Agent, Environment
from cellcache_agent._settings import AgentSettings
from cellcache_agent._store.disk import Disk, Space
from cellcache_agent._store.inventory import Inventory
from cellcache_agent._types import Clock
from cellcache_coordinator._scenario.analysis import Analysis
from cellcache_coordinator._scenario.building import NO_ITEM
from cellcache_coordinator._scenario.inputs import PlanningInputs
from cellcache_services import Policy
from cellcache_services._credentials import Credential
from cellcache_services._http.connection import Address
from cellcache_services._wire.enrolment import Registration
from cellcache_services._wire.hearsay import RequestBatch
from cellcache_services._wire.jobs import Rules
from cellcache_services._wire.messages import PROTOCOL, Batch, Invalidation, Lookup, Notice
from tests.support.rig.control import Coordinator, Redis
from tests.support.rig.links import Links
from tests.support.rig.loop import Process, VirtualLoop
from tests.support.rig.origin import Origin

TIMINGS = {"heartbeat_s": 1.0, "suspect_s": 2.0, "dead_s": 2.5, "turn_s": 0.02}
_SECRET = "cluster-secret"
_IN_MEMORY = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None  # syncs cost nothing there


@cache
def overlapping(capacity, in_bytes=False, items=(), stations="abc"):
    """Stations that all cover all users."""
    return analysis_of(Network.from_regions([(stations, 1)], capacity=capacity, capacity_in_bytes=in_bytes), items)


def analysis_of(network, items=()):
    """With a demand of these (path, size), falling in popularity; or none."""
    in_bytes = network.capacity_in_bytes
    if not items:
        return Analysis(
            PlanningInputs(network, Demand.from_weights({NO_ITEM: 1}, {NO_ITEM: 1})), Rules(absent={NO_ITEM: 0})
        )
    weights = {path: size / rank**0.3 if in_bytes else rank**-0.3 for rank, (path, size) in enumerate(items, 1)}
    return Analysis(PlanningInputs(network, Demand.from_weights(weights, dict(items))), Rules())


@cache
def _settings(**flags):
    return AgentSettings(secret=_SECRET, stations=("any",), **{"origin": "http://origin"} | flags)


class LimitedDisk(Disk):
    """With a `limit_bytes`, the content files can take only so much."""

    limit_bytes, _abandoned = None, ()

    def file_bytes(self):
        return sum(entry.stat().st_size for entry in os.scandir(self.folder))

    def used_bytes(self):
        """With the files that were removed and are still open."""
        removed = {file.st_ino: file.st_size for file in self._open_files(only_removed=True).values()}
        return self.file_bytes() + sum(removed.values())

    def process_died(self):
        """The kernel would close its files. Here they stay open until they are collected, and must not count."""
        self._abandoned = {*self._abandoned, *self._open_files()}

    def _open_files(self, only_removed=False):
        found = {}
        for descriptor in map(int, os.listdir("/proc/self/fd")):
            try:
                file = os.fstat(descriptor)
            except OSError:  # the listing's own
                continue
            if only_removed and file.st_nlink:
                continue
            if os.readlink(f"/proc/self/fd/{descriptor}").startswith(self.folder + "/"):
                found[descriptor, file.st_ino] = file
        return {key: file for key, file in found.items() if key not in self._abandoned}

    def _check(self, size):
        if self.limit_bytes is not None and self.file_bytes() + size > self.limit_bytes:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def write(self, file, piece):
        self._check(len(piece))
        return super().write(file, piece)

    def space(self):
        return Space(0, 0)  # as under a quota, only trying tells

    def try_file(self, size):
        self._check(size)


class _Connection(NamedTuple):
    peer: Address
    local: tuple
    backlog: None = None


class Site:
    def __init__(self, rig, name, flags):
        self.name, self.disk, self.agent, self.process = name, LimitedDisk(rig.folder / name), None, None
        self._rig, self._settings = rig, _settings(**flags).model_copy(update={"state": rig.folder / name})

    @property
    def cache(self):
        """None until it is configured."""
        return self.agent and self.agent.content.caches.by_station.get(self.name)

    @property
    def held(self):
        return set(self.cache.store.rows)

    @property
    def station(self):
        return self.agent.host.stations[self.name]

    def path_of(self, item):
        return Path(self.disk.folder, self.cache.store.entry(item).file)

    def lost_bytes(self):
        """Of items whose files have gone without the store's knowing yet."""
        return sum(row[0] for item, row in self.cache.store.rows.items() if not self.path_of(item).exists())

    def start(self):
        rig, name = self._rig, self.name
        url, client = f"http://{name}:8100", rig.links.client(name)
        identity = Registration(protocol=PROTOCOL, process=f"{next(rig.numbers):x}", url=url, stations=(name,))
        clock = Clock(rig.loop.wall, rig.loop.time)
        coordinator = rig.coordinator.client(rig.links, name)
        to_origin = rig.links.client(name, self._settings.origin_timeout)
        environment = Environment(clock, rig.random, self.disk, to_origin, client, coordinator, rig.redis)
        inventory, secret = Inventory(self._settings.state), Credential("secret", _SECRET)
        self.agent = Agent(self._settings, identity, secret, inventory, environment, {(name, 80): name})
        self.process = Process()
        for loop in self.agent.loops:
            self.process.spawn(loop()).add_done_callback(self._loop_ended)
        rig.links.servers[name, 80] = (self.process, self._door)
        rig.links.servers[name, 8100] = (self.process, self._api)

    def _loop_ended(self, task):
        if not task.cancelled() and task.exception():
            self._rig.loop.errors.append(task.exception())

    def kill(self):
        """As SIGKILL does: what was not written is lost."""
        if self.agent:
            self.process.kill()
            self.disk.process_died()
            content = self.agent.content
            for owner in (self.agent.host._inventory, content.invalidations._writer, content.invalidations._log):
                if owner._db:
                    owner._db.close()
            self.agent = None

    def from_memory(self, target, fields):
        """The fields and the body with which the door's shortcut answers a GET, or None."""
        if (
            response := self.agent.shortcut(_Connection(Address("192.0.2.1", 1), (self.name, 80)), target, fields)
        ) is None:
            return None
        status, *lines = response[0].removesuffix(b"\r\n\r\n").split(b"\r\n")
        assert status == b"HTTP/1.1 200 OK"
        return [tuple(line.split(b": ", 1)) for line in lines], response[1]

    async def _door(self, scope, receive, send):
        target = scope["raw_path"] + b"?" * bool(scope["query_string"]) + scope["query_string"]
        if scope["method"] != "GET" or not (answer := self.from_memory(target, scope["headers"])):
            return await self.agent.doors(scope, receive, send)
        await send({"type": "http.response.start", "status": 200, "headers": answer[0]})
        return await send({"type": "http.response.body", "body": answer[1]})

    async def _api(self, scope, receive, send):
        """The routes for other agents, without FastAPI, which would take longer to set up than a history to run."""
        content, status, reply = self.agent.content, 204, None
        if scope["path"] == RELAY_PATH:
            return await content.relay_route(scope, receive, send)
        body = (await receive())["body"]
        match scope["path"].removeprefix("/v1/"):
            case "messages":
                self.agent.host.receive(Batch.model_validate_json(body))
            case "lookups":
                status, reply = 200, await content.lookups.answer(Lookup.model_validate_json(body))
            case "notices":
                content.reports.receive_notice(Notice.model_validate_json(body))
            case "hearsay":
                status, reply = 200, content.reports.receive_batch(RequestBatch.model_validate_json(body))
            case "invalidations":
                status = 204 if await content.invalidations.receive(Invalidation.model_validate_json(body)) else 409
        await send({"type": "http.response.start", "status": status, "headers": []})
        return await send({"type": "http.response.body", "body": reply.model_dump_json().encode() if reply else b""})


@dataclass
class Received:
    """What a user got. `is_whole` is False if the connection was cut."""

    status: int
    headers: dict
    cookies: list
    body: bytes
    is_whole: bool
    head_s: float
    total_s: float

    @property
    def text(self):
        return self.body.decode()

    @property
    def is_hit(self):
        return self.headers.get("x-cache") == "HIT"


class Rig:
    def __init__(self, seed=0):
        self.random, self.numbers = random.Random(seed), itertools.count(1)
        self.loop, self.folder = VirtualLoop(self.random), Path(tempfile.mkdtemp(prefix="rig-", dir=_IN_MEMORY))
        self.links, self.origin, self.redis = Links(self.random), Origin(), Redis()
        self.coordinator, self.sites, self._outside = Coordinator(self.redis), {}, Process()
        self.links.servers["origin", 80] = (self._outside, self.origin)

    @property
    def now(self):
        return self.loop.time()

    def run(self, coroutine):
        """Runs it to its end, takes the rig down, and raises any error that an agent left unhandled."""
        try:
            return self.loop.run_until_complete(coroutine)
        finally:
            errors = [*self.loop.errors]
            for site in self.sites.values():
                site.kill()
            while tasks := asyncio.all_tasks(self.loop):
                for task in tasks:
                    task.cancel()
                self.loop.run_until_complete(asyncio.wait(tasks, timeout=1))
            self.loop.close()
            shutil.rmtree(self.folder, ignore_errors=True)  # an access log's thread may still write
            if errors:
                raise errors[0] if isinstance(errors[0], BaseException) else AssertionError(errors[0])

    async def start(self, analysis, algorithm, policy=(), **flags):
        """Starts an agent for each station, with these flags, and waits until all have heard of each other."""
        self.coordinator.load(analysis, Policy(algorithm=algorithm, **TIMINGS | dict(policy)))
        for name in analysis.network.ids:
            self.sites[name] = Site(self, name, flags)
            self.sites[name].start()
        await self.until(self.is_connected)

    async def restart(self, name, **flags):
        """With just these flags."""
        self.sites[name].kill()
        self.sites[name] = Site(self, name, flags)
        self.sites[name].start()
        await self.until(lambda: self.sites[name].cache and self.is_connected())

    def add_origin(self, name, origin=None):
        """Starts a server at `http://NAME`, whose `process` can be killed. It may serve an existing origin's pages."""
        origin, process = origin or Origin(), Process()
        self.links.servers[name, 80] = (process, origin)
        return origin, process

    async def reach(self, epoch):
        await self.until(lambda: self.coordinator.is_done(epoch))

    async def set_hosts(self, text):
        await self.reach(self.coordinator.set_hosts(text))

    def is_connected(self):
        stations = [site.agent and site.agent.host.stations.get(site.name) for site in self.sites.values()]
        return all(
            each and all(peer.latest and not peer.dead for peer in each.peers.by_id.values()) for each in stations
        )

    async def until(self, check, within_s=60):
        deadline = self.now + within_s
        while not check():
            assert self.now < deadline, f"still false after {within_s} s"
            await asyncio.sleep(0.1)

    async def until_logged(self, log, lines):
        """An access log is written by a thread, which needs real time."""
        await self.until(lambda: log.read_text().count("\n") == lines or time.sleep(0.02))

    def cut_off(self, name, others=None):
        """Silences its links to these hosts, or to all other sites, as if its agent were stopped."""
        self.links.cut |= {pair for other in others or self.sites for pair in ((name, other), (other, name))}

    async def open(self, door, target, method="GET", **headers):
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        return await self.links.client("user").request(method, f"http://{door}{target}", named)

    async def get(self, door, target, method="GET", **headers):
        began = self.now
        response = await self.open(door, target, method, **headers)
        return await self.finish(response, began)

    async def finish(self, response, began=0):
        pieces, is_whole, head_s = [], True, self.now - began
        with closing(response.body):
            try:
                while piece := await response.body.read(None):
                    pieces.append(piece)
            except TransportError:
                is_whole = False
        body, cookies = b"".join(pieces), [value for _, value in response.personal]
        return Received(response.status, response.headers, cookies, body, is_whole, head_s, self.now - began)

    async def hold(self, door, *targets):
        """Has that station keep these, under a policy that follows requests."""
        for target in targets:
            await self.get(door, target, x_reach=door)
        await self.until(lambda: self.sites[door].held >= {*targets})

    def believers(self, holder, target):
        """The running sites that believe that the holder has it."""
        caches = {name: site.cache for name, site in self.sites.items() if site.cache and name != holder}
        return {name for name, cache in caches.items() if cache.neighbours.holders(cache.key_for(target), [holder])}

    def calls(self, *routes):
        """The requests between sites so far, on these routes."""
        return sum(
            count for (_, to, path), count in self.links.requests.items() if to in self.sites and path[4:] in routes
        )
