"""The production state machine and monitor on a simulated network. A seed replays exactly.

After every step it checks that no station is overfilled, that nothing announced is lost, that no copy goes back
to an older one, and that every move is made on its neighbours' latest moves.
"""

import heapq
import itertools
import random
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from cellcache_agent._machine.events import Configured, Received, Save, Stored, Tick
from cellcache_agent._machine.station import Station
from cellcache_coordinator._monitor.network_state import NetworkState
from cellcache_coordinator._scenario.scenario import Analysis, Scenario
from cellcache_services import Policy
from cellcache_services._wire.enrolment import Report
from cellcache_services._wire.messages import Message
from cellcache_services._wire.views import Rules

_MONITOR = "the monitor"


class Violation(AssertionError):
    pass


@dataclass
class Machine:
    """Where a station runs. It outlives the station's crashes."""

    disk: Stored = field(default_factory=Stored)
    config: object = None
    station: Station | None = None
    speed: float = 1.0
    paused_until: float = 0.0
    crash_in_next_save: bool = False
    announced: int = 0
    #: The version that its last move made, and who were its neighbours then.
    last_move: tuple = (0, ())


class Simulator:
    def __init__(self, network, demand, seed=0, loss=0.0, delay_s=0.02, rules=None, analysis=None):
        self.analysis = analysis or Analysis(network, demand, rules or Rules())
        self.random = random.Random(seed)
        self.loss, self.delay_s, self.duplication, self.lateness = loss, delay_s, 0.0, 0.0
        self.drift = 0.0  # how much faster or slower a new machine's clock may run
        self.cut = set()  # (sender, recipient)
        self.now, self.epoch = 0.0, 0
        self.machines = defaultdict(Machine)
        self.sent = Counter()
        self.placements = []  # after each save
        self._reports, self._queue, self._order = [], [], itertools.count()

    @property
    def stations(self):
        return {name: machine.station for name, machine in self.machines.items() if machine.station}

    def configure(self, within_s=0.0, rollout=None, **policy):
        self.epoch += 1
        self.scenario = Scenario(self.epoch, "r", Policy(**policy), self.analysis, rollout)
        self._tally = NetworkState(self.scenario)
        self._tally.fold(self._reports)
        for name in self.scenario.network.ids:
            if name not in self.machines:
                speed = 1 + self.random.uniform(-self.drift, self.drift)
                self.machines[name] = Machine(station=Station(name, Stored()), speed=speed)
                self.handle(name, Configured(self.scenario.config_for(name)))
            elif within_s:
                self._schedule(self.random.uniform(0, within_s), name, Configured(self.scenario.config_for(name)))
            else:
                self.handle(name, Configured(self.scenario.config_for(name)))

    def crash(self, name):
        machine = self.machines[name]
        machine.station, machine.crash_in_next_save = None, False
        if machine.disk.version < machine.announced:
            raise Violation(f"{name} announced version {machine.announced}, and lost it in a crash")

    def restart(self, name):
        """From its own disk; the current configuration follows a little later."""
        machine = self.machines[name]
        machine.station, machine.paused_until = Station(name, machine.disk), 0.0
        self.handle(name, Configured(machine.config))
        if machine.config.epoch < self.epoch:
            self._schedule(self.random.random(), name, Configured(self.scenario.config_for(name)))

    def placement(self):
        return {
            name: machine.disk.wanted for name, machine in self.machines.items() if machine.station and machine.config
        }

    def status(self):
        self._tally.set_alive({name.encode().hex() for name in self.stations})
        return self._tally.status(self.now)

    def run(self, seconds):
        end = self.now + seconds
        while self._queue and self._queue[0][0] <= end:
            self.now, _, name, event = heapq.heappop(self._queue)
            if name is _MONITOR:
                self._reports.append(event)
                self._tally.fold([event])
            elif (paused_s := self.machines[name].paused_until - self.now) > 0:
                self._schedule(paused_s + 1e-9, name, event)
            else:
                self.handle(name, event)
        self.now = end

    def settle(self, limit_s=120):
        for _ in range(limit_s):
            self.run(1)
            if (status := self.status()).stations_settled == len(self.stations):
                return status
        raise Violation(f"not converged after {limit_s} s")

    def handle(self, name, event):
        machine = self.machines[name]
        station, clock = machine.station, self.now * machine.speed
        if station is None or (isinstance(event, Tick) and station.wake_at > clock):
            return
        peer = station.peers.by_id.get(event.header.sender) if isinstance(event, Received) else None
        due, copy = station.wake_at, peer and peer.copy_of
        instructions = station.handle(event, clock)
        if copy and peer.copy_of < copy:
            raise Violation(f"{name} replaced its copy {copy} of {peer.id} with the older {peer.copy_of}")
        dies = machine.crash_in_next_save and any(isinstance(each, Save) for each in instructions)
        for instruction in instructions[: self.random.randint(0, len(instructions)) if dies else None]:
            self._carry_out(name, machine, instruction)
        if dies:
            self.crash(name)
        elif station.wake_at != due or isinstance(event, Tick):
            crowded = self.random.random() < self.lateness
            self._schedule(max(0, station.wake_at / machine.speed - self.now) + 1e-9, name, Tick(crowded))

    def _carry_out(self, name, machine, instruction):
        if isinstance(instruction, Save):
            machine.config = instruction.config or machine.config
            self._check_save(name, machine, instruction)
            machine.disk = instruction.state
            self.placements.append(self.placement())
        elif isinstance(instruction, Message):
            machine.announced = max(machine.announced, instruction.header.version)
            for recipient in instruction.to:
                self.sent[instruction.body.kind] += 1
                if (name, recipient) not in self.cut and self.random.random() >= self.loss:
                    self._transmit(recipient, Received(instruction.header, instruction.body))
        elif isinstance(instruction, Report):
            # An agent's reports reach Redis in order, though those of two incarnations may cross.
            self._schedule(0, _MONITOR, f"{name.encode().hex()} {instruction.model_dump_json()}")

    def _check_save(self, name, machine, save):
        config, state = machine.config, save.state
        sizes = (
            dict(zip(config.items, config.sizes, strict=True)) if config.capacity_in_bytes else defaultdict(lambda: 1)
        )
        if sum(sizes[item] for item in state.wanted if item not in config.pinned) > config.capacity:
            raise Violation(f"{name} is over its capacity")
        if state.epoch < machine.disk.epoch:
            raise Violation(f"{name} went back to an older epoch")
        if save.config is None and state.moves > machine.disk.moves:
            for peer in machine.station.peers.live():
                version, neighbours = self.machines[peer.id].last_move
                if name in neighbours and (peer.copy_of or (0, 0))[1] < version:
                    raise Violation(f"{name} moved without knowing of {peer.id}'s move")
            machine.last_move = (state.version, tuple(machine.station.peers.by_id))

    def _transmit(self, recipient, event):
        for _ in range(1 + (self.random.random() < self.duplication)):
            late = self.random.random() < self.lateness
            self._schedule(self.random.uniform(0, 4 if late else self.delay_s), recipient, event)

    def _schedule(self, delay_s, name, event):
        heapq.heappush(self._queue, (self.now + delay_s, next(self._order), name, event))
