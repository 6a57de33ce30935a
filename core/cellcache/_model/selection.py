"""Selecting the items of a purge, a pin or a ban: by name, by key prefix or by pattern."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass

from cellcache._model.keys import IRREGULAR, NO_RULES, Keying, respelled, split_host, target_of, with_host
from cellcache._model.slices import object_of

_PIECES = re.compile(r"\$[$*?]|[*?]|[^$*?]+|\$")
_NOT_IN_AN_ESCAPE = "(?<!%)(?<!%.)"


@dataclass(frozen=True)
class Pattern:
    """A pattern as in RFC 8007 (5.2.4): `*` is any text, `?` is one character, and `$` escapes them and itself.

    An escape such as `%20` is one character. Neither wildcard matches the `?` that begins a query.
    """

    text: str
    case_sensitive: bool = False
    with_query: bool = False

    def compiled(self) -> re.Pattern[str]:
        parts = [""]
        for piece in _PIECES.findall(self.text):
            if piece == "*":
                parts.append("")
            else:
                parts[-1] += "(?:%[0-9A-F]{2}|[^%/?])" if piece == "?" else re.escape(respelled(_unescaped(piece)))
        # Each part between two stars is an atomic group, so no pattern can cause exponential backtracking.
        middle = "".join(f"(?>[^?]*?{_NOT_IN_AN_ESCAPE}{part})" for part in parts[1:-1])
        whole = parts[0] if len(parts) == 1 else f"{parts[0]}{middle}[^?]*{_NOT_IN_AN_ESCAPE}{parts[-1]}"
        return re.compile(whole, re.DOTALL | (0 if self.case_sensitive else re.IGNORECASE))


def _unescaped(piece: str) -> str:
    return piece[-1] if piece[0] == "$" else piece


def prefix_of(text: str) -> str:
    """Convert a prefix of ids to the matching prefix of keys. A final `/*` is taken to mean the folder."""
    host, name = split_host(text.removesuffix("*") if text.endswith("/*") else text)
    return with_host(host, respelled(name) if name.startswith("/") else target_of(name))


class Selection:
    """A set of items, given by name, prefix or pattern. The prefixes must be key prefixes, as from `prefix_of`.

    It has the slices of every object that it has.
    """

    def __init__(
        self,
        items: Iterable[str] = (),
        prefixes: Iterable[str] = (),
        patterns: Iterable[Pattern] = (),
        rules: Keying = NO_RULES,
    ) -> None:
        self._keys = {rules.key_of(object_of(item)) for item in items}
        self._prefixes, self._rules = tuple(prefixes), rules
        self._patterns = [(each.compiled(), each.with_query) for each in patterns]

    def __bool__(self) -> bool:
        return bool(self._keys or self._prefixes or self._patterns)

    def __contains__(self, item: str) -> bool:
        item = object_of(item)
        is_its_key = item.startswith("/") and "?" not in item and not IRREGULAR.search(item)
        key = item if is_its_key else self._rules.key_of(item)
        if key in self._keys or key.startswith(self._prefixes):
            return True
        return bool(self._patterns) and any(
            pattern.fullmatch(key if with_query else key.partition("?")[0]) for pattern, with_query in self._patterns
        )

    def among(self, items: Iterable[str]) -> list[str]:
        return [item for item in items if item in self] if self else []
