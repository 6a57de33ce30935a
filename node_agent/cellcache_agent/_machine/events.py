"""What goes into a station and what comes out. Times are seconds on the caller's monotonic clock."""

from dataclasses import dataclass

from cellcache_services._wire.enrolment import Report, StationConfig
from cellcache_services._wire.messages import Body, Count, Frozen, Header, Message


@dataclass(frozen=True, slots=True)
class Received:
    header: Header
    body: Body


@dataclass(frozen=True, slots=True)
class Tick:
    """Due at the station's `wake_at`. An early or extra one does no harm."""

    #: Its agent has enough claims open, so a turn that is due should wait a little.
    crowded: bool = False


@dataclass(frozen=True, slots=True)
class Configured:
    config: StationConfig


@dataclass(frozen=True, slots=True)
class Wanted:
    """Under an online policy, requests decide what a station wants."""

    items: tuple[str, ...]


Event = Received | Tick | Configured | Wanted


class Stored(Frozen):
    """What a station keeps across a restart, besides its configuration."""

    incarnation: Count = 0
    version: Count = 0
    clock: Count = 0
    epoch: Count = 0
    moves: Count = 0
    turns: Count = 0  # taken in this epoch
    wanted: tuple[str, ...] = ()
    tau: float = 0
    reason: str = "new"


@dataclass(frozen=True, slots=True)
class Save:
    """Must be on disk before any later instruction of this station is carried out."""

    station: str
    state: Stored
    config: StationConfig | None  # None if unchanged


#: A `Message` is to be sent and a `Report` written to Redis. Either may be lost.
Instruction = Save | Message | Report
