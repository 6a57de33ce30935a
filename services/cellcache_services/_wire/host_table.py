"""Finds the origins and the settings that apply to a URL.

A setting comes from the first of these that has it: the first matching rule, its host, the network's key rules, and
the agent's flags. The flags `--origin` and `--route` give the hosts that the file does not name.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fnmatch import translate
from functools import cached_property
from typing import Any, NamedTuple
from urllib.parse import unquote

from cellcache._model.keys import NO_RULES, KeyRules, split_host, target_of, with_host
from cellcache._model.slices import object_of
from cellcache_services._wire.documents import digest_of
from cellcache_services._wire.hosts import ALTERNATIVES, Host, Rule, Settings, StoredHosts

#: An origin's URL, by the host and the path prefix that lead to it. An empty part matches any.
FlagRoutes = Mapping[tuple[str, str], str]
BYPASSED = "a rule bypasses the cache for it"
_NO_SETTINGS = Settings()


@dataclass(frozen=True, eq=False)
class Behaviour:
    """How the URLs of one rule are fetched and cached."""

    #: The host as it stands in keys, and as metrics and logs name it.
    host: str
    label: str
    origins: tuple[str, ...]
    keys: KeyRules
    settings: Settings = _NO_SETTINGS
    #: The host's entry in the file, or None if the agent's flags give the origin.
    entry: Host | None = None
    #: The rule's place in its host's list, counted from 1, or 0 if no rule matches. A flag's prefix is rule 1.
    rule: int = 0
    #: It rises whenever another host becomes the default.
    generation: int = 0

    @cached_property
    def digest(self) -> str:
        """Two sites may answer for each other only if this is equal.

        It covers all that decides which body a request gets. So flags and a file that say the same agree.
        """
        own, version = self.settings, self.entry.content_version if self.entry else 0
        fetched = (self.host, self.origins, own.host_header, version, self.generation, bool(own.bypass))
        return digest_of(repr((fetched, self.keys, own.cookies, own.ignore_cookies)))

    @property
    def is_plain_flag(self) -> bool:
        """True if a flag with no prefix gives the origin. Only then can a released agent be known to agree."""
        return self.entry is None and not self.rule and bool(self.origins)

    @cached_property
    def filters_cookies(self) -> bool:
        return not self.settings.bypass and (self.settings.cookies, self.settings.ignore_cookies) != (None, None)

    def cookie_matters(self, cookie: str) -> bool:
        """Return whether a cookie, given as `name=value`, can make a difference to the response."""
        is_listed = self._listed_cookies.match(cookie.partition("=")[0].strip()) is not None
        return not self.filters_cookies or is_listed == (self.settings.cookies is not None)

    @cached_property
    def _listed_cookies(self) -> re.Pattern[str]:
        names = self.settings.cookies or self.settings.ignore_cookies or ()
        return re.compile("|".join(translate(name.replace("[", "[[]")) for name in names) or "(?!)")


class _Match(NamedTuple):
    """The paths to which a behaviour applies."""

    prefixes: tuple[str, ...]
    suffixes: tuple[str, ...]
    behaviour: Behaviour


class HostTable:
    """The hosts of the file and of one agent's flags. A host's rules are prepared when it is first asked for."""

    def __init__(
        self, stored: StoredHosts | None = None, key_rules: KeyRules = NO_RULES, routes: FlagRoutes | None = None
    ) -> None:
        self.stored, self.key_rules, self._routes = stored, key_rules, routes or {}
        self._entries = {host.key_host: host for host in stored.hosts} if stored else {}
        #: The host in keys for each name that has its own origins. It is empty for a name of the default host.
        self.names = {host: host for host, _ in self._routes if host}
        self.names |= {name: key for key, host in self._entries.items() for name in host.names}
        self._matches: dict[str, list[_Match]] = {}

    @property
    def has_origins(self) -> bool:
        return bool(self._entries or self._routes)

    def all_origins(self) -> set[str]:
        """Return the URLs of the file, and those of the flags that it does not overrule."""
        lists = (each for host in self._entries.values() for each in (host.origins, *(r.origins for r in host.rules)))
        flag_hosts = {"", *self.names.values()} - self._entries.keys()
        of_flags = {
            url.rstrip("/") for (host, _), url in self._routes.items() if flag_hosts and host in {"", *flag_hosts}
        }
        return of_flags.union(*filter(None, lists))

    def name_in(self, authority: str) -> str:
        """Return the name that a `Host` header asks for, or nothing if no host has that name."""
        if (authority := authority.lower()) in self.names:
            return authority
        name = (authority if authority.endswith("]") else authority.rpartition(":")[0] or authority).removesuffix(".")
        return name if name in self.names else ""

    def behaviour_for(self, host: str, target: str) -> Behaviour:
        """Return the behaviour for a request target at a host as it stands in keys. It may have no origins."""
        if (matches := self._matches.get(host)) is None:
            if host and self.names.get(host) != host:
                return Behaviour(host, "unknown", (), self.key_rules)
            matches = self._matches[host] = self._of_file(host) if host in self._entries else self._of_flags(host)
        path = path_of(target)
        lower = path.lower()
        for prefixes, suffixes, behaviour in matches:
            if path.startswith(prefixes) and lower.endswith(suffixes):
                return behaviour
        raise AssertionError("the last match takes every path")

    def behaviour_of(self, item: str) -> Behaviour:
        host, name = split_host(object_of(item))
        return self.behaviour_for(self.names.get(host, host), name if name.startswith("/") else target_of(name))

    def key_of(self, item: str) -> str:
        """Return an id's key, by the rules of its host and path. All names of a host give the same key."""
        if not self._entries:
            return self.key_rules.key_of(item)
        item = self.with_key_host(item)
        return self.behaviour_of(NO_RULES.key_of(item)).keys.key_of(item) if "?" in item else NO_RULES.key_of(item)

    def with_key_host(self, text: str) -> str:
        """Return a URL, or the beginning of one, with its host as it stands in keys."""
        host, rest = split_host(text)
        return with_host(self.names[host], rest) if self.names.get(host, host) != host else text

    def may_change(self, item: str) -> bool:
        """Return False if the rules surely leave this id's key as it is."""
        return self.key_rules.may_change(item) or (bool(self._entries) and ("?" in item or "://" in item))

    def _of_flags(self, host: str) -> list[_Match]:
        routes = [(own, prefix, url) for (own, prefix), url in self._routes.items() if own in ("", host)]
        routes.sort(key=lambda route: (not route[0], -len(route[1])))
        return [
            _Match((prefix,), ("",), Behaviour(host, host or "default", urls, self.key_rules, rule=len(prefix[:1])))
            for prefix, urls in (*((prefix, (url.rstrip("/"),)) for _, prefix, url in routes), ("", ()))
        ]

    def _of_file(self, host: str) -> list[_Match]:
        entry, matches = self._entries[host], []
        for place, rule in enumerate(entry.rules, 1):
            prefixes, suffixes = tuple(map(path_of, rule.prefix)), tuple(path_of(each).lower() for each in rule.suffix)
            matches.append(_Match(prefixes or ("",), suffixes or ("",), self._behaviour(entry, rule, place)))
        return [*matches, _Match(("",), ("",), self._behaviour(entry, None, 0))]

    def _behaviour(self, entry: Host, rule: Rule | None, place: int) -> Behaviour:
        own = Settings.model_construct(None, **_inherited(entry, rule))
        generation = self.stored.default_generation if self.stored and entry.default else 0
        origins, keys = (rule and rule.origins) or entry.origins, _key_rules(own, self.key_rules)
        return Behaviour(entry.key_host, entry.label, origins, keys, own, entry, place, generation)


def path_of(target: str) -> str:
    """Return the path that rules are matched with. It is unescaped twice, since some origins do that."""
    path = target.partition("?")[0]
    return unquote(unquote(path)) if "%" in path else path


def _inherited(entry: Host, rule: Rule | None) -> dict[str, Any]:
    given = {name: value for name in Settings.model_fields if (value := getattr(rule, name, None)) is not None}
    replaced = {name for pair in ALTERNATIVES if given.keys() & pair for name in pair}
    return {name: getattr(entry, name) for name in Settings.model_fields.keys() - replaced} | given


def _key_rules(own: Settings, network: KeyRules) -> KeyRules:
    if own.query is not None or own.ignore_query is not None:
        network = replace(network, only=own.query, ignore=own.ignore_query or ())
    return replace(
        network,
        check=network.check if own.check_query is None else own.check_query,
        sort=network.sort if own.sort_query is None else own.sort_query,
        drop_cookies=network.drop_cookies and not own.bypass and (own.cookies, own.ignore_cookies) == (None, None),
    )
