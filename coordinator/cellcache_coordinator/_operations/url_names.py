"""Turns the URLs by which an operator names items into ids, as a door would. No I/O."""

from __future__ import annotations

import re
from collections.abc import Container
from dataclasses import replace

from cellcache._model.selection import Pattern, Selection, prefix_of
from cellcache._model.slices import object_of
from cellcache_coordinator._monitor.network_state import NetworkState
from cellcache_coordinator._operations.trigger_urls import id_of, patterns_of_keys

_URL = re.compile(r"https?://[^/]", re.IGNORECASE)


class UrlNames:
    """The hosts that have origins of their own, at one moment. Every other host is served by the default origin."""

    def __init__(self, state: NetworkState) -> None:
        self._scenario, self._keys, self._serves = state.scenario, state.scenario.shared.keys, state.has_origin
        self.hosts = state.setups.flag_hosts() | self._keys.names.keys()

    def _at_a_door(self, text: str) -> str:
        return self._keys.with_key_host(id_of(text, self.hosts)) if self._serves and _URL.match(text) else text

    def id_for(self, item: str) -> str:
        """Return an item's id. A URL stays as it is if the demand or a rule has it so. It may be slow.

        A slice's id stands for its whole object.
        """
        item = object_of(item)
        as_written, at_a_door = self._scenario.id_for(item), self._at_a_door(item)
        return as_written if at_a_door == item or self._scenario.has(as_written) else self._scenario.id_for(at_a_door)

    def all_ids_for(self, item: str, held: Container[str]) -> list[str]:
        """Return the id of a URL at a door, and the same text as a plain name if that is known or `held`."""
        at_a_door = self._at_a_door(item := object_of(item))
        is_a_name = at_a_door != item and (item in held or self._scenario.has(self._scenario.id_for(item)))
        return [self._scenario.id_for(each) for each in (at_a_door, item)[: 1 + is_a_name]]

    def prefixes_for(self, text: str) -> list[str]:
        """Return the prefix of keys for a prefix of ids or URLs, and also the text as it is if the demand has it so."""
        at_a_door, as_written = prefix_of(self._at_a_door(text)), self._keys.with_key_host(prefix_of(text))
        if at_a_door == as_written:
            return [at_a_door]
        demand, selection = self._scenario.inputs.demand, Selection(prefixes=[as_written])
        urls = (name for name in demand.names(range(len(demand))) if "://" in name)
        is_used = as_written in self._scenario.rules.banned_prefixes or any(name in selection for name in urls)
        return [at_a_door, as_written] if is_used else [at_a_door]

    def patterns_for(self, glob: str) -> list[Pattern]:
        """Return the patterns of keys for an operator's pattern. One that begins with `*` matches at every host."""
        pattern = Pattern(glob if glob.startswith(("/", "*")) or "://" in glob else f"/{glob}", case_sensitive=True)
        return self.with_key_hosts(patterns_of_keys(pattern, self.hosts)) if "://" in glob else [pattern]

    def with_key_hosts(self, patterns: list[Pattern]) -> list[Pattern]:
        return list(dict.fromkeys(replace(each, text=self._keys.with_key_host(each.text)) for each in patterns))
