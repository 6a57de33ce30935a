"""Pins, bans, purges and drains, as the REST API takes and shows them."""

from datetime import datetime
from typing import Annotated, Literal, Self

from pydantic import AwareDatetime, ConfigDict, Field, model_validator

from cellcache_services._wire.messages import Frozen, Item

MAX_TARGETS, MAX_PREFIXES, MAX_TAGS = 100_000, 100, 1_000
Action = Literal["pin", "unpin", "ban", "unban", "purge", "drain", "undrain"]
JobState = Literal["running", "done", "superseded", "scheduled", "partly done", "failed"]
_Moment = Annotated[AwareDatetime | None, Field(description="A time in RFC 3339 format, or in seconds since 1970")]


class Pin(Frozen):
    """A pin that is limited to some stations or to a period of time."""

    job: str
    items: tuple[str, ...]
    stations: tuple[str, ...] = Field((), description="The stations that the pin applies to; empty means all")
    start: float | None = Field(None, description="When the pin begins; null once it has begun")
    end: float | None = None


class Rules(Frozen):
    """The pins, bans and drains that are in force."""

    pinned: tuple[str, ...] = Field((), description="The items that every station holds")
    banned: tuple[str, ...] = Field((), description="The items that no station may hold")
    drained: tuple[str, ...] = Field((), description="The stations that are drained and hold nothing")
    absent: dict[str, float] = Field(default_factory=dict, description="Items that cannot be kept, and since when")
    pins: tuple[Pin, ...] = ()
    banned_prefixes: tuple[str, ...] = ()

    def ever_pinned(self) -> list[str]:
        """Return the items that are pinned at any station, now or in the future."""
        return list(dict.fromkeys([*self.pinned, *(item for pin in self.pins for item in pin.items)]))


class JobRequest(Frozen):
    """A request for a job: the action, and the items or stations that it applies to."""

    model_config = ConfigDict(extra="forbid", json_schema_extra={"examples": [{"action": "purge", "target": "news"}]})

    action: Action
    target: Item | None = Field(None, description="The item to act on; for drain and undrain, the station")
    targets: tuple[Item, ...] = Field((), max_length=MAX_TARGETS, description="Several items or stations to act on")
    prefixes: tuple[Item, ...] = Field(
        (), max_length=MAX_PREFIXES, description="Act on every item whose id has one of these prefixes"
    )
    patterns: tuple[Item, ...] = Field(
        (), max_length=MAX_PREFIXES, description="purge: every item that matches one of these, with `*` and `?`"
    )
    tags: tuple[Annotated[str, Field(pattern=r"^[!-+\--~]{1,1024}$")], ...] = Field(
        (), max_length=MAX_TAGS, description="purge: every copy with one of these in `Surrogate-Key` or `Cache-Tag`"
    )
    soft: bool = Field(False, description="purge: keep the copies, but have the origin confirm each before it is used")
    stations: tuple[str, ...] = Field((), description="pin, unpin: act only at these stations")
    start: _Moment = None
    end: _Moment = None

    @property
    def named(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.targets if self.target is None else (self.target, *self.targets)))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.patterns or self.tags or self.soft) and self.action != "purge":
            raise ValueError("only a purge takes patterns or tags, or can be soft")
        if not (self.named or self.prefixes or self.patterns or self.tags):
            raise ValueError("give a target, targets or prefixes; or for a purge, patterns or tags")
        if self.prefixes and self.action.endswith("drain"):
            raise ValueError("stations are drained by name, not by prefix")
        if self.stations and not self.action.endswith("pin"):
            raise ValueError("only a pin or an unpin can name stations")
        if (self.start or self.end) and self.action != "pin":
            raise ValueError("only a pin has a start and an end")
        now = datetime.now().astimezone()
        if self.end and self.end <= max(self.start or now, now):
            raise ValueError("the end must be after the start, and still to come")
        return self


class Job(Frozen):
    """A job and its progress."""

    id: str
    created: float
    epoch: int
    action: Action
    target: str = Field(description="The job's target, or the first of several. A prefix ends in *")
    state: JobState = Field(
        description="The job's state. A partly done or failed job is still retried, and may yet finish"
    )
    done: int
    total: int
    stations: dict[str, str] = Field(
        description="The progress at each station: done, pending, down, or failed with the reason"
    )
    matched: int = Field(
        0,
        description="The copies that a purge, ban or drain dropped, or that a pin has in place. "
        "A station's slices and variants of one URL count as one",
    )
    summary: str = Field("", description="The outcome so far, in a sentence")
    reasons: tuple[str, ...] = Field((), description="The reasons why the job is not done")
    down: int = Field(0, description="The number of stations that are down, and will do the job when they return")
    start: float | None = None
    end: float | None = None
    soft: bool = Field(False, description="True for a purge that marks copies as stale, and drops none")


class Jobs(Frozen):
    """A list of jobs."""

    jobs: list[Job] = Field(description="The jobs, newest first, without their progress by station")
