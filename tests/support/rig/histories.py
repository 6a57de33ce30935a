"""A seeded history of users, changes and faults on the rig, and the promises that must hold throughout."""

import asyncio
import gzip
import math
import os
from collections import Counter
from contextlib import ExitStack, contextmanager, nullcontext, suppress

from cellcache._model.slices import Slice, object_of
from cellcache_agent._http.messages import TransportError
from cellcache_agent._peers.peers import SHUNNED_S
from cellcache_agent._peers.relay import CHECKED_REQUEST_HEADER, REQUEST_HEADER
from cellcache_agent._station.invalidations import REPAIRED_WITHIN_S
from cellcache_services._wire.messages import Relayed
from tests.support.rig.origin import Page, body_of
from tests.support.rig.sites import Rig, overlapping
from tests.support.simulator import Violation

ALGORITHMS = ("adaptive",) * 4 + ("hashed-sieve", "qlru-hs", "multi-lru-all", "lru", "robr", "popular")
_FILM, _CAPACITY, _SPOOL, _STEPS = 600_000, 1_250_000, 700_000, 40
_ITEMS = (*((f"/film{n}", _FILM) for n in range(4)), *((f"/page{n}", 2000) for n in range(4)))
_ORIGIN_TIMEOUT_S, _SLICE = 3, 280_000
#: A lookup, a relay that trickles, a revalidation and a resumed body can each take their time in turn.
_ENDS_WITHIN_S = 5 * _ORIGIN_TIMEOUT_S
_SETTLES_WITHIN_S = 60


def require(holds, complaint):
    if not holds:
        raise Violation(complaint)


class History:
    #: The demand, further flags of the agents, and the requests through the pipeline that one user's may take.
    _demand, _flags, _most_parts = _ITEMS, (), 1

    def __init__(self, seed):
        self.rig, self.counts = Rig(seed), Counter()
        self._random, self._origin, self._sites = self.rig.random, self.rig.origin, self.rig.sites
        self._algorithm, self._tasks, self._faults = self._random.choice(ALGORITHMS), [], {}
        #: By path: the oldest version that a user may still get, and why.
        self._oldest = {}
        #: Purges by epoch, and invalidations by time, that have yet to take effect: (epoch or time, path, version).
        self._purges, self._invalidations = [], []
        #: When a site's agent, links or files were last at fault; and when any agent or link was.
        self._at_fault, self._divided_at = dict.fromkeys("abc", -math.inf), -math.inf
        self._relays, self.rig.links.watch = Counter(), self._count_relay

    async def run(self):
        for path, size in _ITEMS:
            headers = {"cache-control": self._random.choice(["max-age=3600"] * 3 + ["max-age=1"])}
            self._origin.pages[path] = Page(size, headers=headers, has_validator=self._random.random() < 0.8)
        rule = self._random.choice(["no-cache", "max-age=0", "private"])
        self._origin.pages["/own"] = Page(headers={"cache-control": rule}, wait_s=0.3, is_personal=True)
        flags = {"spool_size": _SPOOL, "origin_timeout": _ORIGIN_TIMEOUT_S, **dict(self._flags)}
        await self.rig.start(overlapping(_CAPACITY, True, self._demand), self._algorithm, **flags)
        steps = {self._user: 10, self._crowd: 2, self._stalled_users: 2, self._put: 2, self._purge: 1}
        steps |= {self._toggle_fault: 4, self._damage_file: 1} | await self._more_steps()
        for step in self._random.choices([*steps], [*steps.values()], k=_STEPS):
            step()
            await self._watch(self._random.expovariate(5))
        await self._wait_for_users()
        await self._settle()

    async def _more_steps(self):
        return {}

    # Users

    def _begin(self, coroutine):
        self._tasks.append(asyncio.create_task(coroutine))

    def _door(self):
        return self._random.choice("abc")

    def _path(self):
        return self._random.choice(_ITEMS)[0]

    def _user(self):
        headers = self._random.choice([{}] * 4 + [{"x_reach": self._door()}, {"range": "bytes=1000-"}])
        self._begin(self._get(self._door(), self._path(), **headers))

    def _crowd(self):
        door, path = self._door(), self._random.choice(["/own", self._path()])
        for _ in range(4):
            self._begin(self._get(door, path, after_s=0.1 * self._random.random()))

    def _stalled_users(self):
        door = self._door()
        for number, (path, _) in enumerate(self._random.sample(_ITEMS[:4], 4)):
            self._begin(self._get(door, path, 0.1 * number, self._random.uniform(0.5, 3), x_reach=door))

    async def _get(self, door, path, after_s=0, stall_s=0, **headers):
        await asyncio.sleep(after_s)
        user, oldest = str(next(self.rig.numbers)), self._oldest.get(path, (1, ""))
        got = await self._request(door, path, "GET", stall_s, x_user=user, **headers)
        if got and got.status in (200, 206):
            self._check_body(path, user, headers, got, *oldest)
        relays = self._relays[user]
        require(relays <= 2 * self._most_parts, f"a request for {path} was relayed {relays} times")

    def _count_relay(self, headers):
        if relayed := headers.get(REQUEST_HEADER) or headers.get(CHECKED_REQUEST_HEADER):
            asked = Relayed.model_validate_json(relayed)
            self._relays[user := asked.headers.get("x-user")] += 1
            self.counts.update(["second relay"] * (user is not None and self._relays[user] == 2))

    async def _request(self, door, path, method, stall_s=0, **headers):
        """Returns None if the door is down."""
        try:
            async with asyncio.timeout(_ENDS_WITHIN_S * self._most_parts + stall_s):
                response = await self.rig.open(door, path, method, **headers)
                await asyncio.sleep(stall_s)
                got = await self.rig.finish(response)
        except TimeoutError:
            raise Violation(f"a request for {path} at {door} did not end") from None
        except TransportError:
            return self.counts.update(["refused"])
        self.counts[("hit" if got.is_hit else got.status) if got.is_whole else "cut"] += 1
        return got

    def _check_body(self, path, user, asked, got, oldest, why):
        page = self._origin.pages[path]
        first = int(asked["range"].removeprefix("bytes=").removesuffix("-")) if got.status == 206 else 0
        if page.is_personal:
            is_own = f"for {user}".encode().startswith(got.body) and got.cookies == [f"user={user}"]
            return require(is_own, f"user {user} got another's answer: {got.body}, {got.cookies}")
        for version in range(page.version, 0, -1):
            true = body_of(path + asked.get("accept_language", "") * page.has_languages, version, page.size)
            if "content-encoding" in got.headers:
                require("accept_encoding" in asked, f"{path} came compressed to a client that cannot take that")
                true = gzip.compress(true, 1, mtime=0)
            true = true[first:]
            if true == got.body if got.is_whole else true.startswith(got.body):
                return require(version >= oldest, f"version {version} of {path} outlived {why}")
        raise Violation(f"{len(got.body)} bytes that the origin never sent were served as {path}")

    # Changes

    def _put(self):
        async def put(door, path):
            if (got := await self._request(door, path, "PUT")) and got.status == 204:
                self._invalidations.append((self.rig.now, path, int(got.headers["x-version"])))

        self._begin(put(self._door(), self._path()))

    def _purge(self):
        """Of an object whose old version is on its way from the origin, and which is soon asked for again."""

        async def purge(door, path):
            page = self._origin.pages[path]
            page.wait_s = self._random.choice([0, 2])
            self._begin(self._get(door, path))
            await asyncio.sleep(0.05)
            page.wait_s, page.version = 0, page.version + 1
            self._purges.append((self._order_purge(path), path, page.version))
            await self._get(door, path, after_s=1.5)

        self._begin(purge(self._door(), self._path()))

    def _order_purge(self, path):
        return self.rig.coordinator.purge(path)

    # Faults

    def _toggle_fault(self):
        """At most three at a time, so that there is something left to go wrong."""
        one, other = self._random.sample("abc", 2)
        rig = self.rig
        faults = {
            ("agent", one): lambda: self._killed(one),
            ("link", one, other): lambda: _among(rig.links.cut, (one, other), (other, one)),
            ("trickle", one): lambda: _among(rig.links.trickling, *((each, one) for each in "abc")),
            ("backhaul", one): lambda: _among(rig.links.cut, (one, "origin")),
            ("registration", one): lambda: _among(rig.links.cut, (one, "coordinator")),
            ("disk", one): lambda: _set(self._sites[one].disk, "limit_bytes", self._random.choice([0, _FILM])),
            ("summary", one): lambda: self._summary_frozen(one),
            ("origin", "slow"): lambda: _set(self._origin, "wait_s", self._random.choice([1.5, 1000])),
            ("origin", "fails"): lambda: _set(self._origin, *self._random.choice([("error", 503), ("cuts", True)])),
            ("redis",): lambda: _set(rig.redis, *self._random.choice([("is_up", False), ("loses_replies", True)])),
            ("coordinator",): lambda: _set(rig.coordinator, "is_up", False),
        }
        name = self._random.choice([*self._faults] if self._random.random() < len(self._faults) / 3 else [*faults])
        self._note_faults()
        if name in self._faults:
            return self._faults.pop(name).close()
        self._faults[name] = ExitStack()
        self._faults[name].enter_context(faults[name]())
        return self.counts.update([name[0]])

    @contextmanager
    def _killed(self, name):
        self._sites[name].kill()
        yield
        self._sites[name].start()

    def _summary_frozen(self, name):
        """Its neighbours go on believing what it held before, and a user asks for something that it has dropped."""
        if not (cache := self._sites[name].cache):
            return nullcontext()
        for path in sorted(self._sites[name].held)[:2]:
            cache.invalidate(path)
            self._begin(self._get(self._door(), object_of(path), after_s=0.1))
        return _set(cache.summariser, "catch_up", lambda most: True)

    def _damage_file(self):
        """Of a film, while a user is reading it."""

        async def damage(path):
            await asyncio.sleep(0.05)
            with suppress(FileNotFoundError):
                self._random.choice([overwrite, overwrite, os.unlink])(path)

        site = self._sites[self._door()]
        if films := site.cache and sorted(item for item in site.held if "film" in item):
            self._at_fault[site.name] = math.inf  # until a neighbour next reads it, which may be never
            film = self._random.choice(films)
            self._begin(self._get(site.name, object_of(film), stall_s=0.2, x_reach=site.name))
            self._begin(damage(site.path_of(film)))

    # Promises

    async def _watch(self, seconds):
        await asyncio.sleep(seconds)
        self._note_faults()
        self._note_changes()
        for task in self._tasks:
            if task.done():
                task.result()
        self._tasks = [task for task in self._tasks if not task.done()]
        for site in self._sites.values():
            require((used := site.disk.used_bytes()) <= _CAPACITY + _SPOOL, f"{site.name} overran its disk: {used:,}")
            self._check_blame(site)

    def _note_faults(self):
        names = [name for kind, *some in self._faults if kind in ("agent", "link", "trickle") for name in some]
        for name in names + [name for name, site in self._sites.items() if not site.cache]:
            self._at_fault[name] = max(self._at_fault[name], self.rig.now)
            self._divided_at = self.rig.now

    def _note_changes(self):
        due = [(each, "a finished purge") for each in self._purges if self.rig.coordinator.is_done(each[0])]
        for each in self._invalidations:
            if self.rig.now > max(each[0], self._divided_at) + REPAIRED_WITHIN_S:
                due.append((each, "its invalidation"))
        for (_, path, version), why in due:
            self._oldest[path] = max(self._oldest.get(path, (1, "")), (version, why))

    def _check_blame(self, site):
        for url, until in site.agent.content.invalidations._peers._shunned_until.items() if site.agent else ():
            excused_until = self._at_fault[url.removeprefix("http://")[0]] + _ENDS_WITHIN_S
            require(until - SHUNNED_S <= excused_until, f"{site.name} blamed {url}, which was healthy")

    async def _wait_for_users(self):
        while self._tasks:
            await self._watch(0.2)

    async def _settle(self):
        """All faults end but full disks, which the others must work around."""
        for name in [name for name in self._faults if name[0] != "disk"]:
            self._faults.pop(name).close()
        deadline = self.rig.now + _SETTLES_WITHIN_S
        while unsettled := self._unsettled():
            require(self.rig.now < deadline, f"the network did not settle: {unsettled}")
            await self._watch(0.5)
        for door in "abc":
            for path in sorted(self._oldest):
                self._begin(self._get(door, path, x_reach=door))
        await self._wait_for_users()
        await self._check_sharing()

    def _unsettled(self):
        if not (self.rig.is_connected() and all(site.cache for site in self._sites.values())):
            return "a station has not heard of its neighbours"
        if not self.rig.coordinator.is_done(self.rig.coordinator.scenario.epoch):
            return "a purge is not finished"
        if any(self.rig.now <= max(each[0], self._divided_at) + REPAIRED_WITHIN_S for each in self._invalidations):
            return "an invalidation is not due"
        for name, site in self._sites.items():
            content, cache = site.agent.content, site.cache
            reported = self.rig.redis.ledger.accounts[name].holdings.held
            checks = {
                "owes an invalidation": content.invalidations._log.owed,
                "has a download under way": cache._filler.downloads._by_key or cache.contents.filling,
                "has files that are no item's": site.disk.used_bytes() != cache.store.bytes - site.lost_bytes(),
                "claims what its full disk cannot store": site.disk.limit_bytes == 0
                and cache.policy.admitted.keys() - site.held,
                "has not reported what it holds": reported != cache.contents.tracked.holdings.held,
                "is not believed to hold what it does": cache.has_summaries
                and any(len(self.rig.believers(name, path)) != 2 * (path in site.held) for path in self._items()),
                "shuns a neighbour": len(content.invalidations._peers.by_agent("abc")) < 3,
            }
            if found := [complaint for complaint, is_so in checks.items() if is_so]:
                return f"{name} {found[0]}"
        return None

    def _items(self):
        return [path for path, _ in _ITEMS]

    async def _check_sharing(self):
        """Where stations use each other's copies, an object that one holds does not come from the origin again."""
        if self._algorithm in ("adaptive", "qlru-hs", "multi-lru-all"):
            await self._get("a", "/new", x_reach="a")
            await self._watch(1.1)
            if "/new" in self._sites["a"].held:
                await self._get("b", "/new")
                await self._watch(0.2)
                require(self._origin.asked["/new"] == 1, "a neighbour's object was fetched from the origin again")


class HostsHistory(History):
    """The origins come from a file. The preferred one comes and goes, and purges are of every kind."""

    async def _more_steps(self):
        self._mirror, self._version = None, 0
        for path, _ in _ITEMS:
            self._origin.pages[path].headers["surrogate-key"] = f"all {path}"
        await self.rig.reach(self._set_hosts())
        return {self._toggle_mirror: 3, self._purge: 3}

    def _set_hosts(self):
        host = f"default: true, origins: ['http://mirror', 'http://origin'], content_version: {self._version}"
        return self.rig.coordinator.set_hosts(f"[{{{host}, stale_if_error: 0}}]")

    def _toggle_mirror(self):
        self._mirror = self._mirror.kill() if self._mirror else self.rig.add_origin("mirror", self._origin)[1]
        self.counts.update(["mirror"])

    def _order_purge(self, path):
        self.counts.update([kind := self._random.choice(["soft", "tag", "version"])])
        if kind == "version":
            self._version += 1
            return self._set_hosts()
        coordinator = self.rig.coordinator
        return coordinator.purge(path, soft=True) if kind == "soft" else coordinator.purge(tags=[path])


def _slices_of(path):
    return [(Slice.at(first, _SLICE).id_in(path), min(_SLICE, _FILM - first)) for first in range(0, _FILM, _SLICE)]


class SlicesHistory(History):
    """Films are sliced, and change with no warning. Pages have languages, and are compressed.

    The demand names one film whole, one by its slices, and two not at all.
    """

    _demand, _flags = (_ITEMS[0], *_slices_of("/film1"), *_ITEMS[4:]), (("slice_size", _SLICE),)
    _most_parts = 2 * len(_slices_of("/film")) - 1  # a later slice may be tried twice

    async def _more_steps(self):
        for path, size in _ITEMS:
            page, chance = self._origin.pages[path], self._random.random
            page.has_languages, page.compresses = chance() < (0.2 if size == _FILM else 0.6), size < _FILM
            page.honours_conditions, page.honours_ranges = chance() < 0.5, chance() < 0.9
        return {self._user: 16, self._change_unannounced: 3}

    def _user(self):
        choose, path = self._random.choice, self._path()
        headers = choose([{}, {"range": f"bytes={choose([0, 5, _SLICE, 2 * _SLICE + 5]) if 'film' in path else 5}-"}])
        headers |= choose([{}, {"accept_encoding": "gzip"}]) | choose([{}, *({"accept_language": x} for x in "xy")])
        self._begin(self._get(self._door(), path, stall_s=choose([0, 0, 1]), **headers))

    def _change_unannounced(self):
        """While a user has had only its first slice."""

        async def change(path):
            self._begin(self._get(self._door(), path, stall_s=1, range="bytes=0-"))
            await asyncio.sleep(0.5)
            self._origin.pages[path].version += 1

        self._begin(change(self._random.choice(_ITEMS[:4])[0]))

    def _items(self):
        return super()._items() + [item for path, _ in _ITEMS[:4] for item, _ in _slices_of(path)]

    def _check_blame(self, site):
        super()._check_blame(site)
        if store := site.cache and site.cache.store:
            self.counts.update(
                ["slice"] * bool(store.slices) + ["variants"] * any(store.entries(i)[1:] for i in store.rows)
            )


@contextmanager
def _set(owner, name, value):
    before = getattr(owner, name)
    setattr(owner, name, value)
    yield
    setattr(owner, name, before)


@contextmanager
def _among(pairs, *some):
    pairs.update(some)
    yield
    pairs.difference_update(some)


def overwrite(path, keeps_its_times=False):
    before = path.stat()
    while path.stat().st_ctime_ns == before.st_ctime_ns:  # the rig's clock is quicker than the kernel's
        with path.open("r+b") as file:
            file.write(b"!" * before.st_size)
    if keeps_its_times:
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def history(seed, kind=History):
    """Raises Violation if a promise is broken. Returns how often each kind of response and fault came up."""
    played = kind(seed)
    played.rig.run(played.run())
    return played.counts
