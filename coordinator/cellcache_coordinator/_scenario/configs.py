"""The configuration that each agent is sent: only what it lacks, in the protocol that it speaks."""

from __future__ import annotations

import base64
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import compress
from threading import Lock
from typing import Any

import numpy as np

from cellcache._model.slices import object_of
from cellcache._randomised.lottery import Lottery
from cellcache_coordinator._scenario.parts import BLANK, Part
from cellcache_coordinator._scenario.scenario import Scenario
from cellcache_coordinator._scenario.seal import SEAL, BackupSealer
from cellcache_services._wire.config import Purges, Site
from cellcache_services._wire.documents import Document, EncodedDocument
from cellcache_services._wire.enrolment import Registration
from cellcache_services._wire.items import ItemSet
from cellcache_services._wire.released import ReleasedConfig, Start

_KEEPERS = 16
_MAX_INLINE_BYTES, _REMEMBERED_BYTES = 2**16, 2**25


class DocumentEncoder:
    """An encoder of documents for agents. It remembers recent ones, so that the next can be sent as a patch."""

    def __init__(self) -> None:
        self._recent: OrderedDict[str, Document] = OrderedDict()
        self._bytes, self._lock = 0, Lock()
        self._patch = lru_cache(64)(Document.patch_from)

    def encode(self, document: Document, known_digest: str | None) -> EncodedDocument:
        base = self._recent.get(known_digest or "")
        patch = base and self._patch(document, base)
        self.remember(document)
        if len(data := patch or document.packed) > _MAX_INLINE_BYTES:
            return EncodedDocument(digest=document.digest)
        return EncodedDocument(
            digest=document.digest, data=base64.b64encode(data).decode(), base=patch and known_digest
        )

    def remember(self, document: Document) -> None:
        with self._lock:
            if document.digest in self._recent:
                self._recent.move_to_end(document.digest)
            elif document.can_be_patched:
                self._recent[document.digest], self._bytes = document, self._bytes + len(document.packed)
            while self._bytes > _REMEMBERED_BYTES or len(self._recent) > 1_000:
                self._bytes -= len(self._recent.popitem(last=False)[1].packed)


def find_document(scenario: Scenario, digest: str) -> Document | None:
    for document in (scenario.shared.document, scenario.shared.catalog.document):
        if document.digest == digest:
            return document
    if part := next((part for part in scenario.backup.values() if part.digest == digest), None):
        return part.document
    return document if (document := scenario.shared_without_slices.document).digest == digest else None


def has_slices_by_mistake(agent: Registration, scenario: Scenario) -> bool:
    """Return whether a released agent runs terms with slices. It may have found them in its state folder."""
    has_usual_terms = agent.known is not None and agent.known.terms == scenario.shared.document.digest
    return has_usual_terms and scenario.inputs.has_slices and not agent.knows_slices


def stale_backup(
    agent: Registration, scenario: Scenario, stations: Sequence[str], sealer: BackupSealer
) -> dict[str, Part]:
    """Return the parts that are out of date in the agent's backup.

    Only the agents of a few stations, spread over the network, keep the whole scenario in case Redis loses it.
    """
    network = scenario.network
    if not any(network.numbers[name] % -(-len(network) // _KEEPERS) == 0 for name in stations):
        return {}
    # A part that the scenario lacks is blanked, so that nothing outdated is ever restored.
    parts = dict.fromkeys(agent.kept, BLANK) | scenario.backup
    parts[SEAL] = sealer.seal({name: part.digest for name, part in scenario.backup.items()})
    return {name: part for name, part in parts.items() if agent.kept.get(name) != part.digest}


def news_for(
    agent: Registration,
    scenario: Scenario,
    level: int,
    stations: Sequence[str],
    backup: dict[str, Part],
    encoder: DocumentEncoder,
) -> dict[str, Any]:
    """Return the fields of an `Assignment` that bring these stations and the backup up to date. It may be slow."""
    if agent.protocol == 1:
        configs = tuple(released_config(scenario, name) for name in stations)
        return {"configs": configs, "backup": {name: part.text for name, part in backup.items()}}
    shared = scenario.shared if agent.knows_slices else scenario.shared_without_slices
    terms, known, configured = shared.terms, agent.known, set(agent.configured if agent.known else ())
    # Surroundings from another level may have come through a released process, which drops the fields that it lacks.
    has_surroundings = known and known.network == terms.network and agent.network_level in (None, level)
    sites = tuple(
        scenario.site_for(
            name,
            surroundings=not (has_surroundings and name in configured),
            start=not (name in configured and agent.epoch >= terms.start_epoch),
            drawn=not (known and name in configured and known.draws == terms.draws),
        ).model_copy(update={"feature_level": level})
        for name in stations
    )
    if shared is not scenario.shared:
        sites = tuple(_without_slices(site, scenario) for site in sites)
    return {
        "terms": encoder.encode(shared.document, known.terms if known else None) if sites else None,
        "sites": sites,
        "backup_parcels": {name: encoder.encode(part.document, agent.kept.get(name)) for name, part in backup.items()},
    }


def _without_slices(site: Site, scenario: Scenario) -> Site:
    """Return a site that draws no slice. Its head is the whole catalog, since slices may fill the usual one."""
    catalog, drawn = scenario.shared.catalog, site.drawn
    whole = drawn and ItemSet(drawn.numbers - catalog.slices.numbers, filter(_is_whole, drawn.others))
    return site.model_copy(update={"head": len(catalog), "drawn": whole})


def _is_whole(item: str) -> bool:
    return object_of(item) == item


def _lottery_without_slices(lottery: Lottery) -> Lottery:
    kept = list(map(_is_whole, lottery.names))
    columns: dict[str, Any] = {name: getattr(lottery, name) for name in ("names", "ranks", "chances")}
    columns = {name: tuple(compress(column, kept)) for name, column in columns.items()}
    return replace(lottery, **columns)


def released_config(scenario: Scenario, station: str) -> ReleasedConfig:
    problem, rollout, index = scenario.problem, scenario.rollout, scenario.network.numbers[station]
    site, sizes = scenario.site_for(station, start=False, drawn=False), scenario.demand.sizes
    policy, terms = scenario.policy_in_force, scenario.shared.terms
    head = len(problem.ranks) if scenario.inputs.has_slices else int(problem.head[index])
    ranks = problem.ranks[: 0 if policy.online() else head]
    places = np.flatnonzero(~np.isin(ranks, [scenario.demand.rank(item) or 0 for item in site.pinned]))
    if scenario.inputs.has_slices:
        places = places[np.array(list(map(_is_whole, scenario.demand.names(ranks[places].tolist()))), np.bool_)]
    start = rollout.placement.get(station) if rollout else None
    # A released agent keeps to a placement that it is given only under best response.
    is_given = rollout and rollout.placement and rollout.epoch == scenario.epoch and policy.traits.anneals is not None
    own = {
        "policy": policy.model_copy(update={"algorithm": "robr"}) if terms.planned or is_given else policy,
        "items": tuple(scenario.demand.names(ranks[places].tolist())),
        "popularity": problem.popularity[places].tolist(),
        "sizes": None if sizes is None else sizes[ranks[places]].tolist(),
        "pinned": scenario.pinned_at(index),
        "banned": (*terms.banned, *filter(_is_whole, scenario.analysis.left_out_unnamed)),
        "purges": _purges_by_name(terms.purges, station),
        "start": Start(epoch=rollout.epoch, items=start and tuple(filter(_is_whole, start))) if rollout else None,
        "lottery": _lottery_without_slices(scenario.draws.lottery_for(index)) if scenario.draws else None,
    }
    return ReleasedConfig(**dict(terms) | dict(site) | dict(site.surroundings or {}) | own)


def _purges_by_name(purges: Purges, station: str) -> Purges:
    """Return the purges for a released agent. One that joined after a prefix purge got no names, so it drops all."""
    missed = [each.epoch for each in purges.sweeps if each.named_for is not None and station not in each.named_for]
    return purges.model_copy(update={"forgotten_through": max([purges.forgotten_through, *missed])})
