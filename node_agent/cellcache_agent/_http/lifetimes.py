"""The lifetimes that an operator's rules give to responses. No I/O and no clock.

A rule changes how long a response is used, and never who may have it. So it lengthens only the lifetime of a response
that was made for nobody in particular, and it has no effect on one that is `private` or `no-store`.
"""

from __future__ import annotations

import re
from typing import TypeVar

from cellcache_agent._http import http_rules
from cellcache_agent._http.fields import Headers
from cellcache_agent._types import Metadata
from cellcache_services._wire.host_table import Behaviour

#: Pages and the answers of APIs change without a new name, as films and images do not.
_DOCUMENT_TYPE = re.compile(r"text/html|application/xhtml\+xml|(application|text)/([\w.-]+\+)?json", re.IGNORECASE)
_Stored = TypeVar("_Stored", bound=Metadata)


def guess_s(behaviour: Behaviour, headers: Headers, agents_default_s: float) -> float:
    """Return the lifetime of a success for which the origin gives none."""
    if behaviour.settings.default_ttl is not None:
        return behaviour.settings.default_ttl
    return 0 if behaviour.entry and _DOCUMENT_TYPE.match(headers.get("content-type", "")) else agents_default_s


def ruled_lifetime_s(behaviour: Behaviour, status: int, headers: Headers) -> float | None:
    """Return the lifetime that a rule sets for a response, or None if none does."""
    own = behaviour.settings
    if status in (200, 203, 206):
        if own.ttl is not None:
            return own.ttl
        lifetime_s = own.default_ttl
    else:
        lifetime_s = own.error_ttl.get(status) if own.error_ttl else None
    return lifetime_s if lifetime_s is None or http_rules.stated_lifetime_s(headers, 0) is None else None


def ruled(arrived: Metadata, behaviour: Behaviour, now: float, is_anonymous: bool, most_s: float) -> Metadata:
    """Give a response that arrives `now` the lifetime of its rule, but no more than `most_s`."""
    lifetime_s = ruled_lifetime_s(behaviour, arrived.status, arrived.headers)
    is_live_playlist = arrived.expires < arrived.born
    if lifetime_s is None or (is_live_playlist and behaviour.settings.ttl is None):
        return arrived
    expires = now + max(0, min(lifetime_s, most_s))
    return arrived.model_copy(
        update={"born": now, "expires": expires if is_anonymous else min(expires, arrived.expires)}
    )


def shortened(stored: _Stored, behaviour: Behaviour) -> _Stored:
    """Return a copy with no more than its rule's lifetime, since the rule may be newer than the copy."""
    lifetime_s = ruled_lifetime_s(behaviour, stored.status, stored.headers)
    if lifetime_s is None or stored.expires <= stored.born + lifetime_s:
        return stored
    return stored.model_copy(update={"expires": stored.born + lifetime_s})


def may_serve_on_error(stored: Metadata, behaviour: Behaviour, now: float, default_s: float) -> bool:
    """Return whether a stale copy is still young enough to stand in for a failing origin."""
    if (ruled_s := behaviour.settings.stale_if_error) is None:
        return http_rules.may_serve_stale(stored, now, "stale-if-error", default_s)
    return not http_rules.forbids_stale(stored.headers) and stored.born <= stored.expires > now - ruled_s
