"""Cache keys: the rules that decide whether two requests are for the same item.

An item's *key* is its request target, with its escapes, in the one spelling that RFC 3986 (6.2.2) gives it, without
a player's `CMCD` parameter, and after the operator's rules for queries. An *id* is a name that a demand, a pin or a
purge uses for it: the target in any spelling, or a plain name such as `news`, which stands for `/news`. With several
origins, either may begin with `http://host`. A slice's key is its object's key with the slice's bytes.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Protocol
from urllib.parse import quote, unquote

import numpy as np

from cellcache._errors import InputError
from cellcache._model.demand import Demand
from cellcache._model.slices import SLICE_MARK, object_of, split_slice

_ALLOWED = r"A-Za-z0-9\-._~!$&'()*+,;=:@/?"
#: Matches anything in a target that has another spelling: a special character, a needless or lower-case escape, or a
#: dot segment.
IRREGULAR = re.compile(
    rf"[^{_ALLOWED}%]|%(?![0-9A-F]{{2}})|%(?:[46][1-9A-F]|[57][0-9A]|3[0-9]|2[DE]|5F|7E)|/\.\.?(?![^/?])"
)
_ESCAPE_OR_ODD = re.compile(rf"%([0-9A-Fa-f]{{2}})|[^{_ALLOWED}]")
_MARK_OF_A_SLICE = re.compile(r"#(?=bytes=[0-9]+-[0-9])")
_HOST = re.compile(r"https?://([^/?#]+)(?=/)", re.IGNORECASE)
#: Most paths have nothing to escape, and need no closer look.
_PLAIN_PATH = re.compile(r"/[\w.~-][\w.~/-]*", re.ASCII)
_KEPT_IN_PATHS = "/:@!$&'()*+,;=~"
#: A player reports its buffer and bitrate in this query parameter (CTA-5004), so it differs on every request.
_CMCD = "CMCD="
#: Query parameters by which origins and CDNs commonly sign a URL, in lower case.
_SIGNATURES = frozenset(
    "signature x-amz-signature x-goog-signature sig token __token__ hdnts hdnea hmac md5 auth_key verify".split()
)


def split_host(item: str) -> tuple[str, str]:
    """Split an id or a key into its host (empty if it names none) and the rest."""
    found = None if item.startswith("/") else _HOST.match(item)
    return (found[1].lower(), item[found.end() :]) if found else ("", item)


def with_host(host: str, target: str) -> str:
    return f"http://{host}{target}" if host else target


def target_of(name: str) -> str:
    """Return the target to request from the origin. A plain name has a query only if it ends like `?name=value`."""
    is_target = name.startswith("/")
    path, mark, query = name.removeprefix("/").partition("?")
    if not (is_target or "=" in query):
        path, mark, query = name, "", ""
    return f"/{_quoted(path, _KEPT_IN_PATHS + '%' * is_target)}{mark}{_quoted(query, _KEPT_IN_PATHS + '%?')}"


def _quoted(text: str, safe: str = "") -> str:
    return quote(text, safe, errors="surrogatepass")


def plain_name_of(key: str) -> str | None:
    """Return the plain name that stands for this key, or None if there is none."""
    if _PLAIN_PATH.fullmatch(key):
        return key[1:]
    if not key.startswith("/") or SLICE_MARK in key:
        return None
    path, mark, query = key[1:].partition("?")
    name = unquote(path) + mark + query
    return name if name and target_of(name) == key and not split_host(name)[0] else None


def normal(target: str) -> str:
    if IRREGULAR.search(target):
        target = without_dots(respelled(target))
    return target[:-1] if target.find("?") == len(target) - 1 else target


def without_slice_marks(text: str) -> str:
    """Return many ids, joined, with a plain character for each slice's `#`. `IRREGULAR` then finds only spellings."""
    return _MARK_OF_A_SLICE.sub("_", text)


def respelled(text: str) -> str:
    """Return the text with a character escaped if and only if it must be."""
    return _ESCAPE_OR_ODD.sub(_one_respelled, text)


def _one_respelled(found: re.Match[str]) -> str:
    return quote(bytes.fromhex(found[1]), "") if found[1] else _quoted(found[0])


def without_dots(target: str) -> str:
    """Remove dot segments from the path, as in RFC 3986 (5.2.4). Escaped dots count as dots."""
    path, mark, query = target.partition("?")
    kept: list[str] = []
    for segment in path.split("/")[1:]:
        dots = segment.upper().replace("%2E", ".")
        if dots == "..":
            del kept[-1:]
        elif dots != ".":
            kept.append(segment)
    return "/" + "/".join(kept + [""] * (dots in (".", ".."))) + mark + query


def without_cmcd(target: str) -> str:
    """Return the target without its `CMCD` query parameter, and otherwise unchanged."""
    path, _, query = target.partition("?")
    if _CMCD not in query:
        return target
    kept = "&".join(each for each in query.split("&") if not each.startswith(_CMCD))
    return f"{path}?{kept}" if kept else path


@dataclass(frozen=True)
class KeyRules:
    """The parts of a request that do not affect the response. Parameters are named exactly, or with `*` and `?`."""

    #: Query parameters that are left out of the key. No pattern matches a well-known signature.
    ignore: tuple[str, ...] = ()
    #: Like `ignore`, but the origin must accept each request before a stored copy is served. This is for signed URLs.
    check: tuple[str, ...] = ()
    #: The order of the parameters makes no difference.
    sort: bool = False
    #: Cookies make no difference, and are not sent to the origin.
    drop_cookies: bool = False
    #: If given, all other parameters are left out of the key, except for well-known signatures.
    only: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        for patterns in (self.ignore, self.check):
            if len(patterns) > 100 or not all(0 < len(each) <= 100 and not {*each} & {*"&="} for each in patterns):
                raise InputError("a rule lists up to 100 names of parameters, of 1 to 100 characters without & or =")

    def key_of(self, item: str) -> str:
        if SLICE_MARK in item and (part := split_slice(item))[1]:
            return part[1].id_in(self.key_of(part[0]))
        host, name = split_host(item)
        path, _, query = without_cmcd(normal(name if name.startswith("/") else target_of(name))).partition("?")
        if query and self.changes_queries:
            kept = [each for each in query.split("&") if not self._leaves_out(each.partition("=")[0])]
            query = "&".join(sorted(kept, key=lambda each: each.partition("=")[0]) if self.sort else kept)
        return with_host(host, f"{path}?{query}" if query else path)

    @property
    def changes_queries(self) -> bool:
        return bool(self.ignore or self.check or self.sort) or self.only is not None

    def _leaves_out(self, name: str) -> bool:
        if name in self.ignore or _matches(name, self.check):
            return True
        is_unwanted = _matches(name, self.ignore) or (self.only is not None and not _matches(name, self.only))
        return is_unwanted and name.lower() not in _SIGNATURES

    def needs_the_origins_consent(self, key: str) -> bool:
        """Return whether the origin must accept a request before a stored copy is served.

        That holds for a key with a well-known signature. Under `check` it holds for every key, or a client could bypass
        the check by leaving the signature out.
        """
        if self.check:
            return True
        query = key.partition("?")[2]
        return bool(query) and any(each.partition("=")[0].lower() in _SIGNATURES for each in query.split("&"))

    def may_change(self, item: str) -> bool:
        """Return False if the rules surely leave this id's key as it is."""
        return ("?" if self.changes_queries else _CMCD) in item


NO_RULES = KeyRules()


class Keying(Protocol):
    """Rules that give each id its key. They may be one set of `KeyRules`, or differ by host and path."""

    def key_of(self, item: str) -> str: ...

    def may_change(self, item: str) -> bool: ...


def merged(demand: Demand, rules: Keying) -> Demand:
    """Merge the items that have the same key.

    The merged item takes the most popular spelling, or the key if the rules changed that spelling's query or host.
    """
    names = demand._names
    if names is None or not _may_merge(names, rules):
        return demand
    places: dict[str, int] = {}
    ids: list[str] = []
    groups = np.empty(len(names), np.int64)
    for rank, name in enumerate(names):
        groups[rank] = places.setdefault(key := rules.key_of(name), len(places))
        if len(places) > len(ids):
            is_changed = rules.may_change(name) and (key != NO_RULES.key_of(name) or without_cmcd(name) != name)
            ids.append(key if is_changed else name)
    if ids == list(names):
        return demand
    sizes = None if demand.sizes is None else np.zeros(len(ids))
    if sizes is not None and demand.sizes is not None:
        np.maximum.at(sizes, groups, demand.sizes)
    return Demand._sorted(ids, np.bincount(groups, demand._weights).astype(np.float64), sizes)


def _may_merge(names: Sequence[str], rules: Keying) -> bool:
    """Return whether any names might share a key. This quick test spares most demands a key for every name."""
    text = "".join(name for name in names if name.startswith("/"))
    return bool(IRREGULAR.search(without_slice_marks(text))) or any(map(rules.may_change, names))


def has_slices(demand: Demand) -> bool:
    return any(SLICE_MARK in name and object_of(name) != name for name in demand._names or ())


def slices_by_object(demand: Demand) -> dict[str, list[int]]:
    """Return the ranks of the demand's slices, in rising order, by their object's key."""
    found: dict[str, list[int]] = {}
    for rank, name in enumerate(demand._names or ()):
        if SLICE_MARK in name and (key := object_of(name)) != name:
            found.setdefault(key, []).append(rank)
    return found


def _matches(name: str, patterns: tuple[str, ...]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)
