"""The translation of a CDNI trigger's URLs and URL patterns into ids and patterns of keys. No I/O.

A key has no scheme, and has a host only if that host has an origin of its own. The default origin's items are served
under every other host. A star can reach from the host into the path, so a pattern cannot be cut at its first slash.
Instead it is matched against each way in which a URL can begin, and what is left of it is a pattern of paths.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from itertools import pairwise

from cellcache._model.keys import with_host
from cellcache._model.selection import Pattern

_URL = re.compile(r"[^/]*?://(?:[^/?#]*@)?([^/?#]*)([^#]*).*", re.DOTALL)
_TOKEN = re.compile(r"\$[$*?]|.", re.DOTALL)
_AUTHORITY = re.compile(r"[^/]*?://([^/]*)(/?)")
_PORT = re.compile(r":[0-9]+(?=/|\*|$)")


def id_of(url: str, hosts: Collection[str]) -> str:
    """Return the item id for a URL. As at a door, the host counts only if it has an origin of its own."""
    if (found := _URL.fullmatch(url)) is None:
        return url.partition("#")[0]
    return with_host(_own_host(found[1], hosts), "/" + found[2].removeprefix("/"))


def _own_host(authority: str, hosts: Collection[str]) -> str:
    return next((each for each in (authority.lower(), authority.lower().rpartition(":")[0]) if each in hosts), "")


def patterns_of_keys(pattern: Pattern, hosts: Collection[str]) -> list[Pattern]:
    """Return patterns that together match the keys of the URLs that this one matches; none if it matches no URL."""
    text = pattern.text
    if text.startswith("/"):
        return [pattern]
    authority = _AUTHORITY.match(text)
    is_one_host = authority is not None and not {*authority[1]} & {*"*?"}
    if authority and "*" not in authority[1] and not authority[2]:
        text += "/"  # an empty path is the same as `/` (RFC 3986, 6.2.3)
    matcher = _Matcher(_TOKEN.findall(text))
    start = matcher.after({0}, "http://") | matcher.after({0}, "https://")  # the scheme does not count (RFC 8007, 4.8)

    after_host = {}
    for host in sorted(hosts):
        ports = [port for port in {":80", ":443", *_PORT.findall(text)} if host + port not in hosts]
        after_host[host] = set().union(*(matcher.after(start, host + port) for port in ("", *ports)))
    if not (authority and is_one_host and _own_host(authority[1], hosts)):
        after_host[""] = matcher.after_any_host(start)
    return [
        Pattern(with_host(host, f"/{rest}"), pattern.case_sensitive, pattern.with_query)
        for host, places in after_host.items()
        for rest in matcher.rests(matcher.after(places, "/"))
    ]


class _Matcher:
    """A matcher for the beginning of a URL. Its state is the set of places that it may have reached in the pattern."""

    def __init__(self, tokens: list[str]) -> None:
        # A run of stars matches what one does, and would take quadratic time.
        self._tokens = [token for before, token in pairwise(["", *tokens]) if not before == token == "*"]

    def after(self, places: set[int], text: str) -> set[int]:
        """Return the places that are reached after `text`. Letter case is ignored, as in a scheme or a host."""
        for character in text:
            tokens = {at: self._tokens[at] for at in self._past_stars(places) if at < len(self._tokens)}
            fitting = (character,) if character == "/" else (character, "?")
            places = {at + (token != "*") for at, token in tokens.items() if token == "*" or token.lower() in fitting}
        return places

    def after_any_host(self, places: set[int]) -> set[int]:
        """Return the places that are reached after any host: one or more characters, up to the pattern's next slash."""
        reached = set()
        for at in places:
            while at < len(self._tokens) and self._tokens[at] not in ("/", "$?"):
                reached.add(at + (self._tokens[at] != "*"))
                at += 1
        return reached

    def _past_stars(self, places: Iterable[int]) -> set[int]:
        """Return the places and those just past any stars at them, since a star may match nothing."""
        reached = set(places)
        for at in sorted(reached):
            while at < len(self._tokens) and self._tokens[at] == "*" and at + 1 not in reached:
                reached.add(at := at + 1)
        return reached

    def rests(self, places: set[int]) -> list[str]:
        """Return the rest of the pattern at each place. Skip places before the last star, which matches all they do."""
        last_star = max((at for at in places if self._tokens[at : at + 1] == ["*"]), default=0)
        return ["".join(self._tokens[at:]) for at in sorted(places) if at >= last_star]
