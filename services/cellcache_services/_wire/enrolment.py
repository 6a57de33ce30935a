"""The messages between agents and the coordinator."""

from typing import Self

from pydantic import ConfigDict, Field, model_validator

from cellcache._seeds import stable_hash
from cellcache_services._wire.config import Site
from cellcache_services._wire.documents import EncodedDocument
from cellcache_services._wire.features import Level
from cellcache_services._wire.messages import Address, Count, Frozen
from cellcache_services._wire.released import ReleasedConfig

#: Any limit makes pydantic check that a text is valid Unicode. JSON can spell half a character, and Redis cannot.
_VALID_TEXT = ConfigDict(str_max_length=2**31)


class Shard(Frozen):
    """One of `count` equal parts of the stations that no agent asks for by name."""

    index: Count
    count: Count

    @model_validator(mode="after")
    def _check_index(self) -> Self:
        if self.index >= self.count:
            raise ValueError("a shard's index runs from 0 to one less than the count")
        return self

    def includes(self, station: str) -> bool:
        return shard_of(station, self.count) == self.index


def shard_of(station: str, count: int) -> int:
    return stable_hash(station) % count


class Known(Frozen):
    """The terms that the agent's `configured` stations run: their digest, and two of their fields."""

    terms: str
    network: str
    draws: str


class Registration(Frozen):
    """An agent's registration: its identity, the stations that it asks to run, and the data that it already has."""

    model_config = _VALID_TEXT

    protocol: int = Field(1, ge=1, description="The latest protocol that the agent speaks")
    process: str = Field(pattern=r"^[0-9a-f]{1,32}$")
    url: Address
    public_url: Address | None = None
    stations: tuple[str, ...] = ()
    shard: Shard | None = None
    leaving: tuple[str, ...] = Field(
        (), description="Stations of its former shard, which it runs until their new agent asks for them"
    )
    epoch: int = Field(0, ge=0, lt=10**12)
    revision: str = ""
    configured: tuple[str, ...] = Field((), description="The stations that already run `epoch`")
    known: Known | None = None
    network_level: Level | None = Field(None, description="The feature level at which the configured stations run")
    kept: dict[str, str] = Field(default_factory=dict, description="The digest of each part of the agent's backup")
    kept_at: float = Field(0, description="When the scenario in the agent's backup was last changed")
    wait_s: float = Field(
        0, ge=0, le=5, description="Seconds that the coordinator may wait for a change before it answers"
    )

    @property
    def knows_slices(self) -> bool:
        """False for a released agent. It leaves `network_level` out, where a later one sends at least a null."""
        return "network_level" in self.model_fields_set

    def asks_for(self, station: str) -> bool:
        return station in self.stations or (self.shard is not None and self.shard.includes(station))


class ReleasedAgent(Frozen):
    """What the coordinator knows of the flags of an agent that does not check its neighbours' settings."""

    process: str
    hosts: tuple[str, ...]  # those that its `--route` flags name


class Assignment(Frozen):
    """The coordinator's answer: the agent's stations, and what it lacks of their configurations."""

    #: The stations to run, each with the highest incarnation reported for it. None until there is a network.
    stations: dict[str, Count] | None
    refused: dict[str, str] = Field(default_factory=dict)  # with the reason
    addresses: dict[str, Address] = Field(default_factory=dict)
    #: Beside the addresses: the neighbours that a released agent runs, if it routes any host.
    released: dict[str, ReleasedAgent] | None = None
    #: True if Redis has lost something that the agent's backup has.
    wants_backup: bool = False
    #: The protocol that coordinator and agent both speak. It decides which group of fields below is used.
    protocol: int = 1
    #: The coordinator's own feature level. That of the network is in each site.
    coordinator_level: Level | None = None

    #: The terms and sites, for the stations that do not run the current epoch yet.
    terms: EncodedDocument | None = None
    sites: tuple[Site, ...] = ()
    #: The parts of the scenario that differ from the agent's backup, if it is one of the few that keep one.
    backup_parcels: dict[str, EncodedDocument] = Field(default_factory=dict)

    # The configurations and the backup under protocol 1.
    configs: tuple[ReleasedConfig, ...] = ()
    backup: dict[str, str] = Field(default_factory=dict)


class Backup(Frozen):
    """A copy of the scenario, from which an empty Redis is restored."""

    model_config = _VALID_TEXT

    parts: dict[str, str]
