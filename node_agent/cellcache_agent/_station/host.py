"""Runs this agent's stations: feeds them events and carries out their instructions, saves first."""

from __future__ import annotations

import asyncio
import heapq
import sqlite3
from collections import defaultdict, deque
from collections.abc import Awaitable, Callable, Mapping, Sequence

from cellcache_agent._control.reporter import Reporter
from cellcache_agent._machine import rules
from cellcache_agent._machine.events import (
    Configured,
    Decided,
    Event,
    Instruction,
    Leaving,
    Received,
    Refused,
    Report,
    Save,
    Stored,
    Think,
    Tick,
)
from cellcache_agent._machine.station import Station
from cellcache_agent._metrics import MESSAGES, SAVES, SILENT, STATIONS
from cellcache_agent._peers.outbox import Letter, Outbox
from cellcache_agent._store.inventory import Inventory, InventoryChanges, by_name
from cellcache_agent._types import Clock
from cellcache_agent._waiting import sleep_until
from cellcache_services._http.health import Outage, Pulse
from cellcache_services._wire.config import StationConfig
from cellcache_services._wire.documents import Document
from cellcache_services._wire.enrolment import ReleasedAgent
from cellcache_services._wire.items import ItemSet
from cellcache_services._wire.messages import Batch, Header, Message

MAX_INBOX = 200_000
_MAX_STEP = 2_000  # events between two chances for the HTTP server to run
_TICK, _CROWDED = Tick(), Tick(crowded=True)
_NO_CHANGES = InventoryChanges()
# With many more, claims wait in the inbox until they lapse, and renewing them only adds to it.
_MAX_CLAIMS = 32
_MOST_ROUNDS_AHEAD = 1_000
_GOODBYE_S, _LONGEST_WAIT_S = 0.15, 2.0


class Host:
    """Gives the stations' state machines a clock, a disk and a network."""

    def __init__(self, inventory: Inventory, outbox: Outbox, reporter: Reporter, clock: Clock) -> None:
        self._clock = clock
        self.stations: dict[str, Station] = {}
        #: Whether a coordinator has said which stations to run. Until then, none counts as retired.
        self.knows_its_stations = False
        #: The states that are on disk. Only these may be shown.
        self.saved = inventory.states
        self.addresses = inventory.addresses
        self.backup = inventory.backup
        self.released: dict[str, ReleasedAgent] = {}
        self.pulse, self.disk = Pulse("the control loop"), Outage("the disk")
        #: Called before a station gets a configuration. If that ends an online policy, it returns the admitted items.
        self.on_configured: Callable[[StationConfig], ItemSet | None] = lambda config: None
        #: Awaited before that, for work that would take too long in one go.
        self.before_configuring: Callable[[StationConfig], Awaitable[None]] | None = None
        self._inventory, self._outbox, self.reporter = inventory, outbox, reporter
        self._inbox: deque[tuple[str, Event]] = deque()
        self._pending: list[Instruction] = []
        self._unsaved = InventoryChanges()
        self._timers: list[tuple[float, str]] = []
        self._busy: set[str] = set()
        self._slow_thinkers: asyncio.Queue[Station] = asyncio.Queue()
        self._wake = asyncio.Event()
        outbox.on_refused = lambda letter: self.post(letter.message.header.sender, Refused(letter.to))
        STATIONS.set_function(lambda: len(self.stations))
        SILENT.set_function(lambda: sum(peer.dead for s in self.stations.values() for peer in s.peers.by_id.values()))

    @property
    def overloaded(self) -> bool:
        return len(self._inbox) > MAX_INBOX

    async def prepare(self, configs: Sequence[StationConfig]) -> None:
        for config in configs:
            if self.before_configuring:
                await self.before_configuring(config)

    def configure(self, config: StationConfig, reported_incarnation: int = 0) -> None:
        """Start a station or pass it a new configuration. Restart it if another process has run it since."""
        name = config.station
        running = self.stations.get(name)
        if running is None or running.state.incarnation < reported_incarnation:
            # Without a saved incarnation, use the time: it is higher than any that the neighbours remember.
            unknown = Stored(incarnation=int(self._clock.wall()))
            stored = running.state if running else self._unsaved.retired.pop(name, self.saved.get(name, unknown))
            if config.epoch < stored.epoch:
                return
            self.stations[name] = Station(name, stored, reported_incarnation)
        elif config.epoch < running.state.epoch:
            return
        self.reporter.policy = config.policy
        self.reporter.messages.begin(config.epoch)
        self.reporter.speak(config.terms.protocol)
        self.post(name, Configured(config, self.on_configured(config)))

    def post(self, name: str, event: Event) -> None:
        self._handle(name, event)
        self._wake.set()

    def keep(self, backup: Mapping[str, Document]) -> None:
        self.backup |= backup
        self._unsaved.backup |= backup
        if self._unsaved != _NO_CHANGES:
            self._wake.set()

    def retire(self, name: str) -> None:
        self._unsaved.retired[name] = by_name(self.stations.pop(name).state)
        self.reporter.forget(name)
        self._busy.discard(name)
        self._wake.set()

    def learn_addresses(self, addresses: Mapping[str, str]) -> None:
        news = {name: url for name, url in addresses.items() if self.addresses.get(name) != url}
        self.addresses |= news
        self._unsaved.addresses |= news

    def receive(self, batch: Batch) -> None:
        senders = {}
        for message in batch.messages:
            event, sender = Received(_with_near_horizon(message.header), message.body), message.header.sender
            for name in message.to:
                station = self.stations.get(name)
                if station and (peer := station.peers.by_id.get(sender)):
                    self._inbox.append((name, event))
                    if peer.latest is None or message.header.incarnation >= peer.latest.incarnation:
                        senders[sender] = batch.reply_to
        self.learn_addresses(senders)
        self._wake.set()

    async def run(self) -> None:
        try:
            await self._run()
        except asyncio.CancelledError:
            await self._say_goodbye()
            raise

    async def _say_goodbye(self) -> None:
        """Tell the neighbours that this is no crash. A station whose state is not on disk must not show it."""
        for name, station in self.stations.items():
            if (saved := self.saved.get(name)) and saved.clock == station.state.clock:
                for instruction in station.handle(Leaving(), self._clock.monotonic()):
                    if isinstance(instruction, Message):
                        self._route(instruction)
        await self._outbox.flush(_GOODBYE_S)

    async def _run(self) -> None:
        while True:
            await self._wait()
            self.pulse.beat()
            for _ in range(min(len(self._inbox), _MAX_STEP)):
                self._handle(*self._inbox.popleft())
            now = self._clock.monotonic()
            while self._timers and self._timers[0][0] <= now:
                due, name = heapq.heappop(self._timers)
                if (station := self.stations.get(name)) and station.wake_at == due:
                    self._handle(name, _TICK if len(self._busy) < _MAX_CLAIMS else _CROWDED)
            await self._carry_out()

    async def _wait(self) -> None:
        if self._inbox or self._pending:
            return await asyncio.sleep(0)
        self._wake.clear()
        # The event loop's timers are whole milliseconds, and an early one would wake it for nothing.
        delay_s = self._timers[0][0] - self._clock.monotonic() + 0.001 if self._timers else _LONGEST_WAIT_S
        return await sleep_until(self._wake, min(max(0.001, delay_s), _LONGEST_WAIT_S))

    def _handle(self, name: str, event: Event) -> None:
        if station := self.stations.get(name):
            due = station.wake_at
            instructions = station.handle(event, self._clock.monotonic())
            self._pending += instructions
            (self._busy.add if station.busy else self._busy.discard)(name)
            if station.wake_at != due or isinstance(event, Tick):
                heapq.heappush(self._timers, (station.wake_at, name))
            if any(isinstance(instruction, Think) for instruction in instructions):
                self._think(station)

    def _think(self, station: Station) -> None:
        if rules.decides_quickly(station.config):
            self._handle(station.name, _decided(station.question()))
        else:
            self._slow_thinkers.put_nowait(station)

    async def think(self) -> None:
        """Makes the slow decisions in a thread, one at a time, so that heartbeats and users never wait for them."""
        while True:
            station = await self._slow_thinkers.get()
            decided = await asyncio.to_thread(_decided, station.question())
            if self.stations.get(station.name) is station:
                self.post(station.name, decided)

    async def _save(self, changes: InventoryChanges) -> None:
        """Write the changes, retrying until the disk works.

        Meanwhile the stations fall silent, and their neighbours cover for them. That does not count as a stall: held
        items are still served, and a restart would not repair the disk.
        """
        while True:
            try:
                await asyncio.to_thread(self._inventory.write, changes)
                break
            except sqlite3.Error as error:
                self.disk.began(error)
                self.pulse.beat()
                await asyncio.sleep(1)
        self.disk.ended()
        self.saved |= {save.station: save.state for save in changes.saves}
        SAVES.inc(len(changes.saves))

    async def _carry_out(self) -> None:
        instructions, self._pending, changes = self._pending, [], self._unsaved
        changes.saves = [instruction for instruction in instructions if isinstance(instruction, Save)]
        if changes != _NO_CHANGES:
            self.saved |= changes.retired
            self._unsaved = InventoryChanges()
            await self._save(changes)
        for instruction in instructions:
            if isinstance(instruction, Message):
                self._route(instruction)
            elif isinstance(instruction, Report) and instruction.standing.station in self.stations:
                self.reporter.submit(instruction)

    def _route(self, message: Message) -> None:
        MESSAGES.labels(message.body.kind).inc(len(message.to))
        text = message.model_dump_json(exclude={"to"}).encode()
        self.reporter.messages.add_message(message, len(text))
        event = Received(message.header, message.body)
        remote: dict[str, list[str]] = defaultdict(list)
        for name in message.to:
            if name in self.stations:
                self._inbox.append((name, event))
            elif url := self.addresses.get(name):
                remote[url].append(name)
        for url, names in remote.items():
            self._outbox.send(url, Letter(tuple(names), message, text))


def _with_near_horizon(header: Header) -> Header:
    """Stations run every round up to the horizon, so a wrong one would keep them busy for ever.

    A true one that is cut short here comes again with the sender's later rounds.
    """
    farthest = header.round + _MOST_ROUNDS_AHEAD
    return header if header.horizon <= farthest else header.model_copy(update={"horizon": farthest})


def _decided(question: rules.Question) -> Decided:
    return Decided(question.view, question.answer())
