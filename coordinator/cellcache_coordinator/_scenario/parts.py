"""The texts that a scenario is stored as."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, TypeVar

from cellcache._model.keys import KeyRules
from cellcache_services._wire.config import Purges
from cellcache_services._wire.documents import Document, digest_of
from cellcache_services._wire.jobs import Rules
from cellcache_services._wire.policy import Policy, policy_from
from cellcache_services._wire.views import Keys

Parsed = TypeVar("Parsed")
#: By the name of their field in the scenario's hash.
Texts = Mapping[str, str]
#: The fields that agents keep a backup of.
KEPT = ("network", "demand", "policy", "rules", "purges", "rollout", "keys", "forecast", "reach", "sizes", "changed_at")


def rules_in(stored: Texts) -> Rules:
    return Rules.model_validate_json(stored.get("rules") or "{}")


def policy_in(stored: Texts) -> Policy:
    return policy_from(stored.get("policy") or "{}")


def keys_in(stored: Texts) -> KeyRules:
    return KeyRules(**dict(Keys.model_validate_json(stored.get("keys") or "{}")))


def purges_in(stored: Texts) -> Purges:
    return Purges.model_validate_json(stored.get("purges") or "{}")


class Part:
    """One text. It may have a hundred megabytes, so it is hashed, parsed and compressed only once."""

    def __init__(self, text: str, parsed: object = None) -> None:
        self.text, self.digest = text, digest_of(text)
        self._parsed: Any = parsed

    def parsed(self, parse: Callable[[bytes], Parsed]) -> Parsed:
        if self._parsed is None:
            self._parsed = parse(self.text.encode())
        found: Parsed = self._parsed
        return found

    @cached_property
    def document(self) -> Document:
        return Document.of(self.text.encode())


#: In a backup, it stands for a part that the scenario lacks.
BLANK = Part("")


class RecentParts:
    """Two of each name: the one in force, and the one before it or being tried."""

    def __init__(self) -> None:
        self._parts: dict[str, deque[Part]] = defaultdict(lambda: deque(maxlen=2))

    def of(self, name: str, text: str, parsed: object = None) -> Part:
        recent = self._parts[name]
        part = next((part for part in list(recent) if part.text == text), None) or Part(text, parsed)
        if part not in list(recent)[-1:]:
            recent.append(part)
        return part

    def copy(self) -> RecentParts:
        twin = RecentParts()
        twin._parts.update({name: parts.copy() for name, parts in list(self._parts.items())})
        return twin

    def text_with(self, name: str, digest: str | None) -> str | None:
        return next((part.text for part in list(self._parts[name]) if part.digest == digest), None)
