"""One station's side of the protocol.

A best response raises the network's hit probability by exactly what the station gains, so moves made one at
a time must end in an equilibrium. Two neighbours that move at once may undo each other for ever. Hence:

1. A station that sees a gain *claims* its live neighbours. Each grants at once, unless it holds an earlier
   ticket itself; then it grants after its own move. Tickets are Lamport times, so nobody waits in a circle.
2. A grant carries the granter's placement. The granter cannot change that without a grant from the claimant,
   which the claimant withholds until it is done. So the move is computed on placements that are current.
3. The move is saved, and only then announced.
4. A neighbour silent for `dead_s` counts as holding nothing and is not asked. A claim lapses after
   `suspect_s`, which is shorter, so nobody moves on the grant of a neighbour that has since given it up.
5. Every message carries the sender's version. Whoever has an older copy asks for the new one.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from cellcache._seeds import stable_hash
from cellcache_agent._machine import rules
from cellcache_agent._machine.claims import Claims
from cellcache_agent._machine.events import Configured, Event, Instruction, Received, Save, Stored, Wanted
from cellcache_agent._machine.neighbourhood import Neighbourhood
from cellcache_agent._machine.peers import Peer, Peers
from cellcache_agent._machine.rounds import Rounds
from cellcache_services._wire.enrolment import Report, StationConfig
from cellcache_services._wire.messages import Announce, Ask, Body, Claim, Grant, Header, Heartbeat, Message, Offer

_HEARTBEAT, _UNHEARD, _ASK = Heartbeat(), Heartbeat(hears_you=False), Ask()


class Station:
    """Its first event must be `Configured`."""

    config: StationConfig

    def __init__(self, name: str, stored: Stored, reported_incarnation: int = 0) -> None:
        self.name = name
        incarnation = max(stored.incarnation, reported_incarnation) + 1
        self.state = stored.model_copy(update={"incarnation": incarnation})
        self.peers = Peers()
        self._claims = Claims(name)
        self._clock = stored.clock
        self._now = self._beat_at = self._turn_at = self._stirred_at = math.inf
        self._reported: tuple[object, ...] = ()
        self._out: list[Instruction] = []

    @property
    def wake_at(self) -> float:
        return min(self._beat_at, self._turn_at)

    @property
    def claiming(self) -> bool:
        return self._claims.own is not None

    @property
    def quiet_since(self) -> float | None:
        """When a negotiation last went on here or next door; None while this station has one to come."""
        return None if self._reported[-1] is None or self._claims.own else self._stirred_at

    def handle(self, event: Event, now: float) -> list[Instruction]:
        if now > self._beat_at and now - self._beat_at > self.config.policy.heartbeat_s:
            self.peers.excuse(now - self._beat_at, now)
            self._beat_at = now
        self._now, self._out = now, []
        if isinstance(event, Received):
            self._receive(event.header, event.body)
        elif isinstance(event, Configured):
            self._configure(event.config)
        elif isinstance(event, Wanted):
            self._commit(rules.Choice(event.items, "follows requests"))
            self._reconsider()
        else:
            self._tick(event.crowded)
        return self._out

    def _configure(self, config: StationConfig) -> None:
        if config.epoch < self.state.epoch:
            return
        self.config, self._configured_at = config, self._now
        self._random = np.random.default_rng(stable_hash(config.policy.seed, self.name, config.epoch, self.state.turns))
        self._rounds = Rounds()
        self._neighbourhood = Neighbourhood(config)
        self.peers.replace(config.neighbours, self._now)
        for peer in self.peers.live():
            self._neighbourhood.update(peer.id, peer.wanted, peer.tau)

        choice = rules.opening(config, self._neighbourhood, self.state)
        if config.epoch > self.state.epoch:
            self.state = self.state.model_copy(update={"epoch": config.epoch, "moves": 0, "turns": 0})
        self._commit(choice, config)
        self._release()
        self._beat_at = self._now + config.policy.heartbeat_s
        self._turn_at = math.inf
        self._reconsider()

    def _receive(self, header: Header, body: Body) -> None:
        peer = self.peers.by_id.get(header.sender)
        if peer is None or (peer.latest and header.incarnation < peer.latest.incarnation):
            return
        if isinstance(body, Heartbeat) and not body.hears_you:
            peer.heard_at = self._now
            return
        self._clock = max(self._clock, header.clock)
        before, was_dead = peer.latest, peer.dead
        peer.hear(header, self._now)
        learnt = isinstance(body, Offer) and peer.learn(header, body)
        if learnt or was_dead or isinstance(body, Claim):
            self._stirred_at = self._now
        if learnt or was_dead:
            self._neighbourhood.update(peer.id, peer.wanted, peer.tau)
        returned = was_dead or before is None or header.incarnation > before.incarnation
        if returned:
            self._welcome(peer)
        moved_on = header.epoch == self.state.epoch and self._rounds.follow(header)
        if learnt or returned or moved_on or _progress(before) != _progress(peer.latest):
            self._reconsider()

        if isinstance(body, Ask):
            self._send([peer], self._announcement())
        elif isinstance(body, Claim) and not self._claims.defer(peer.id, header.incarnation, body):
            self._grant(peer.id, header.incarnation, body.attempt)
        elif isinstance(body, Grant) and (claim := self._claims.own):
            if (body.claimant_incarnation, body.attempt) == (self.state.incarnation, claim.attempt):
                claim.granted.add(peer.id)
                self._move_if_granted()
        elif isinstance(body, Heartbeat) and peer.outdated:
            self._send([peer], _ASK)

    def _welcome(self, peer: Peer) -> None:
        self._send([peer], self._announcement())
        if claim := self._claims.own:
            claim.granted.discard(peer.id)  # it has forgotten any grant, and the ticket it was given for
            self._send([peer], claim.message())

    def _tick(self, crowded: bool) -> None:
        if self._now >= self._beat_at:
            self._beat()
        if self._now >= self._turn_at and crowded:
            self._turn_at = self._now + self._random.random() * self.config.policy.heartbeat_s
        elif self._now >= self._turn_at:
            self._turn_at = math.inf
            self._take_turn()

    def _beat(self) -> None:
        policy = self.config.policy
        self._beat_at = self._now + policy.heartbeat_s
        silent_since, everyone = self._now - policy.dead_s, self.peers.by_id.values()
        self._send([peer for peer in everyone if peer.heard_at > silent_since], _HEARTBEAT)
        self._send([peer for peer in everyone if peer.heard_at <= silent_since], _UNHEARD)
        for peer in self.peers.bury(silent_since):
            self._neighbourhood.update(peer.id, ())
            self._stirred_at = self._now
            self._reconsider()
        self._move_if_granted()
        if claim := self._claims.own:
            self._send([peer for peer in self.peers.live() if peer.id not in claim.granted], claim.message())
        elif self._reported[-1] is None:
            self._reconsider()  # what it was waiting for may have timed out

    def _reconsider(self) -> None:
        if self._turn_at == math.inf:
            timed = self.config.policy.algorithm != "rrbr" and rules.negotiates(self.config)
            self._turn_at = self._now + timed * self._random.exponential() * self.config.policy.turn_s

    def _take_turn(self) -> None:
        if self._claims.own:
            return None
        in_step = self._in_step()
        if in_step is None:
            return self._report(settled=False)
        gain = rules.still_annealing(self.config, self.state) or (
            rules.negotiates(self.config) and rules.improvement(self._neighbourhood, self.state) is not None
        )
        self._report(settled=not gain)
        if self.config.policy.algorithm != "rrbr":
            return self._claim() if gain else None

        rounds = self._rounds
        if gain:
            rounds.ask_for_another()
        if rounds.my_turn(in_step):
            if gain:
                return self._claim()
            rounds.finished += 1
            self._reconsider()
        if (rounds.finished, rounds.horizon) != self._told_all:
            self._send_all(_HEARTBEAT)
        return None

    def _in_step(self) -> list[Peer] | None:
        """The live neighbours in our epoch; None if our view is not fit to decide on.

        Stations in different epochs chase different goals, so the older epoch holds still. The newer one
        waits a while for it to catch up, and for ever if it would otherwise answer half of a plan.
        """
        patient = self._now < self._configured_at + self.config.policy.dead_s
        in_step = []
        for peer in self.peers.live():
            if peer.latest is None or peer.outdated or peer.latest.epoch > self.state.epoch:
                return None
            if peer.latest.epoch == self.state.epoch:
                in_step.append(peer)
            elif patient or (self.config.start and peer.latest.epoch < self.config.start.epoch):
                return None
        return in_step

    def _claim(self) -> None:
        self._clock += 1
        claim = self._claims.begin(self._clock, self._now + self.config.policy.suspect_s)
        self._send(self.peers.live(), claim.message())
        self._move_if_granted()

    def _move_if_granted(self) -> None:
        claim = self._claims.own
        if claim is None:
            return
        if self._now >= claim.expires_at:
            self._claim()
        elif all(peer.dead or peer.id in claim.granted for peer in self.peers.by_id.values()):
            self._rounds.finished += self.config.policy.algorithm == "rrbr"
            choice = rules.move(self.config, self._neighbourhood, self.state, self._random)
            moved = choice is not None and self._differs(choice)
            self.state = self.state.model_copy(
                update={"moves": self.state.moves + moved, "turns": self.state.turns + 1}
            )
            if choice and moved:
                self._commit(choice)
            self._release()
            self._turn_at = math.inf if rules.still_annealing(self.config, self.state) else self._now
            self._reconsider()

    def _differs(self, choice: rules.Choice) -> bool:
        return set(choice.wanted) != set(self.state.wanted) or choice.tau != self.state.tau

    def _commit(self, choice: rules.Choice, config: StationConfig | None = None) -> None:
        self._clock, self._stirred_at = self._clock + 1, self._now
        change: dict[str, object] = {"clock": self._clock}
        if self._differs(choice):
            change |= choice._asdict() | {"version": self.state.version + 1}
        self.state = self.state.model_copy(update=change)
        self._out.append(Save(self.name, self.state, config))
        self._send_all(self._announcement())
        self._report(settled=False)

    def _release(self) -> None:
        for claimant, (incarnation, attempt) in self._claims.end().items():
            self._grant(claimant, incarnation, attempt)

    def _grant(self, claimant: str, incarnation: int, attempt: int) -> None:
        if peer := self.peers.by_id.get(claimant):
            self._send(
                [peer],
                Grant(wanted=self.state.wanted, tau=self.state.tau, claimant_incarnation=incarnation, attempt=attempt),
            )

    def _announcement(self) -> Announce:
        return Announce(wanted=self.state.wanted, tau=self.state.tau)

    def _send_all(self, body: Body) -> None:
        self._told_all = (self._rounds.finished, self._rounds.horizon)
        self._send(self.peers.live(), body)

    def _send(self, peers: Iterable[Peer], body: Body) -> None:
        if to := tuple(peer.id for peer in peers):
            self._clock += 1
            header = Header(
                sender=self.name,
                epoch=self.state.epoch,
                incarnation=self.state.incarnation,
                version=self.state.version,
                clock=self._clock,
                round=self._rounds.finished,
                horizon=self._rounds.horizon,
            )
            self._out.append(Message(to=to, header=header, body=body))

    def _report(self, settled: bool) -> None:
        view = self.peers.digest() if settled else None
        if (news := (self.state.epoch, self.state.version, view)) != self._reported:
            self._reported = news
            self._out.append(Report(station=self.name, settled_on=view, **dict(self.state)))


def _progress(header: Header | None) -> tuple[int, int, int] | None:
    return (header.epoch, header.round, header.horizon) if header else None
