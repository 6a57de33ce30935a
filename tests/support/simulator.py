"""The production state machine on a simulated network. A seed replays exactly."""

import heapq
import itertools
import random
from collections import Counter

from cellcache_agent._machine.events import Configured, Received, Save, Stored, Tick
from cellcache_agent._machine.station import Station
from cellcache_coordinator._scenario import Analysis, Scenario
from cellcache_coordinator._tally import Tally
from cellcache_services import Policy
from cellcache_services._messages import Message
from cellcache_services._views import Rules


class Simulator:
    def __init__(self, network, demand, seed=0, loss=0.0, delay_s=0.02, rules=None):
        self.network, self.demand, self.loss, self.delay_s = network, demand, loss, delay_s
        self.random = random.Random(seed)
        self.now, self.epoch = 0.0, 0
        self.stations, self.disk, self.reports = {}, {}, {}
        self.sent = Counter()
        self.placements = []  # after each save that changed something
        self._analysis = Analysis(network, demand, rules or Rules())
        self._queue, self._order = [], itertools.count()

    def configure(self, **policy):
        self.epoch += 1
        self.scenario = Scenario(self.epoch, "r", Policy(**policy), self._analysis)
        for name in self.network.ids:
            self.stations.setdefault(name, Station(name, Stored()))
            self._handle(name, Configured(self.scenario.config_for(name)))

    def crash(self, name):
        del self.stations[name]

    def restart(self, name):
        self.stations[name] = Station(name, self.disk[name])
        self._handle(name, Configured(self.scenario.config_for(name)))

    def placement(self):
        return {name: self.disk[name].wanted for name in self.stations if name in self.disk}

    def status(self):
        tally = Tally(self.scenario)
        tally.set_alive({name.encode().hex() for name in self.stations})
        tally.fold(f"{name.encode().hex()} {report.model_dump_json()}" for name, report in self.reports.items())
        return tally.status(self.now)

    def run(self, seconds):
        end = self.now + seconds
        while self._queue and self._queue[0][0] <= end:
            self.now, _, name, event = heapq.heappop(self._queue)
            self._handle(name, event)
        self.now = end

    def settle(self, limit_s=120):
        for _ in range(limit_s):
            self.run(1)
            if (status := self.status()).state == "converged":
                return status
        raise AssertionError(f"not converged after {limit_s} s")

    def _handle(self, name, event):
        station = self.stations.get(name)
        if station is None or (isinstance(event, Tick) and station.wake_at > self.now):
            return
        due = station.wake_at
        for instruction in station.handle(event, self.now):
            if isinstance(instruction, Save):
                self.disk[name] = instruction.state
                self.placements.append(self.placement())
            elif isinstance(instruction, Message):
                assert instruction.header.version == self.disk[name].version, "announced before it was saved"
                self._send(instruction)
            else:
                self.reports[name] = instruction
        if station.wake_at != due or isinstance(event, Tick):
            self._schedule(station.wake_at, name, Tick())

    def _send(self, message):
        for recipient in message.to:
            self.sent[message.body.kind] += 1
            if self.random.random() >= self.loss:
                delay = self.random.uniform(0, self.delay_s)
                self._schedule(self.now + delay, recipient, Received(message.header, message.body))

    def _schedule(self, time, name, event):
        heapq.heappush(self._queue, (time, next(self._order), name, event))
