"""Pins, bans, purges and drains, as the REST API takes and shows them."""

from datetime import datetime
from typing import Annotated, Literal, Self

from pydantic import AwareDatetime, ConfigDict, Field, model_validator

from cellcache_services._wire.messages import Frozen, Item

MAX_TARGETS, MAX_PREFIXES = 100_000, 100
Action = Literal["pin", "unpin", "ban", "unban", "purge", "drain", "undrain"]
JobState = Literal["running", "done", "superseded", "scheduled", "partly done", "failed"]
_Moment = Annotated[AwareDatetime | None, Field(description="RFC 3339, or seconds since 1970")]


class Pin(Frozen):
    """One that is only for some stations, or for some time."""

    job: str
    items: tuple[str, ...]
    stations: tuple[str, ...] = Field((), description="None means all")
    start: float | None = Field(None, description="Null once it has begun")
    end: float | None = None


class Rules(Frozen):
    """The pins, bans and drains that are in force."""

    pinned: tuple[str, ...] = Field((), description="Every station holds these")
    banned: tuple[str, ...] = Field((), description="No station holds these")
    drained: tuple[str, ...] = Field((), description="These stations hold nothing")
    absent: dict[str, float] = Field(default_factory=dict, description="Items that cannot be kept, and since when")
    pins: tuple[Pin, ...] = ()
    banned_prefixes: tuple[str, ...] = ()

    def ever_pinned(self) -> list[str]:
        """Anywhere, now or later."""
        return list(dict.fromkeys([*self.pinned, *(item for pin in self.pins for item in pin.items)]))


class JobRequest(Frozen):
    """Asks for a job: the action, and the items or stations that it is for."""

    model_config = ConfigDict(extra="forbid", json_schema_extra={"examples": [{"action": "purge", "target": "news"}]})

    action: Action
    target: Item | None = Field(None, description="An item; for drain and undrain, a station")
    targets: tuple[Item, ...] = Field((), max_length=MAX_TARGETS, description="Several")
    prefixes: tuple[Item, ...] = Field((), max_length=MAX_PREFIXES, description="Every item that begins so")
    stations: tuple[str, ...] = Field((), description="pin, unpin: only at these")
    start: _Moment = None
    end: _Moment = None

    @property
    def named(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.targets if self.target is None else (self.target, *self.targets)))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.named or self.prefixes):
            raise ValueError("give a target, targets or prefixes")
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
    """A job, and how far it has got."""

    id: str
    created: float
    epoch: int
    action: Action
    target: str = Field(description="Of several, the first. A prefix ends in *")
    state: JobState = Field(description="One that is partly done or has failed is still tried, and may yet be done")
    done: int
    total: int
    stations: dict[str, str] = Field(description="By station: done, pending, down, or failed and why")
    matched: int = Field(0, description="The copies that a purge, ban or drain dropped, or that a pin has in place")
    summary: str = Field("", description="The outcome so far, in a sentence")
    reasons: tuple[str, ...] = Field((), description="Why it is not done")
    down: int = Field(0, description="Stations that will do it when they return")
    start: float | None = None
    end: float | None = None


class Jobs(Frozen):
    """A list of jobs."""

    jobs: list[Job] = Field(description="The newest first, without their stations")
