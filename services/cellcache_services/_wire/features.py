"""The level that each feature needs. Other code asks for a feature, and only this file compares levels.

A release that adds features raises the level by one. A process that announces no level is a released one, and its
level is the protocol that it speaks. The network's level is the lowest among its stations' agents.
"""

from enum import Enum
from typing import Annotated

from pydantic import Field

Level = Annotated[int, Field(ge=1, lt=2**15)]


class Feature(Enum):
    """Something that an agent can do from a certain level on."""

    NEWER_POLICIES = 2, "adaptive and the newer online policies"
    KEY_RULES = 2, "key rules"
    PREFIX_PURGES = 2, "purges by prefix or pattern"
    PREFIX_BANS = 2, "bans by prefix"
    NEIGHBOUR_FILLS = 3, "fills from a neighbour's copy"
    WEIGHTED_HASHING = 3, "hashing weighted by capacity"
    HOSTS = 3, "hosts and their rules"
    TAG_PURGES = 3, "purges by tag"
    SOFT_PURGES = 3, "soft purges"
    SUMMARIES = 3, "routing by summaries"
    PROBING = 3, "failure detection by probes"
    LINKS = 3, "links between sites"
    SLICES = 3, "slices of large objects"
    VARIANTS = 3, "variants and compressed bodies"

    def __init__(self, level: int, description: str) -> None:
        self.level, self.description = level, description

    def works_at(self, level: int) -> bool:
        return level >= self.level


#: The level of this release.
FEATURE_LEVEL = max(feature.level for feature in Feature)


def level_of(announced: int | None, protocol: int) -> int:
    """Return the level at which this release can work with a process, whether or not it announced a level."""
    return min(announced or protocol, FEATURE_LEVEL)
