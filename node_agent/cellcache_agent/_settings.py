"""The agent's settings."""

import csv
import re
from datetime import time
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator
from pydantic_settings import NoDecode

from cellcache._units import byte_count
from cellcache_services._settings import ServiceSettings
from cellcache_services._wire.enrolment import Shard
from cellcache_services._wire.messages import Address


class AgentSettings(ServiceSettings):
    port: int = Field(8100, ge=0, le=65535)
    coordinator_url: Annotated[tuple[Address, ...], NoDecode] = ("http://127.0.0.1:8000",)
    advertise_url: Address | None = None
    stations: Annotated[tuple[str, ...], NoDecode] = ()
    shard: Annotated[Shard | None, NoDecode] = None
    state: Path = Path("cellcache-agent")
    origin: Address | None = None
    public_url: Address | None = None
    fill_rate: float | None = Field(None, ge=1)
    fill_window: Annotated[tuple[time, time] | None, NoDecode] = None
    default_ttl: float = Field(3600, ge=0, le=1e10)
    origin_timeout: float = Field(15, gt=0, le=3600)

    @field_validator("fill_rate", mode="before")
    @classmethod
    def _read_rate(cls, value: object) -> object:
        return byte_count(value.removesuffix("/s"), "it") if isinstance(value, str) else value

    @field_validator("fill_window", mode="before")
    @classmethod
    def _split_window(cls, value: object) -> object:
        if isinstance(value, str) and not re.fullmatch(r"\d\d:\d\d-\d\d:\d\d", value):
            raise ValueError("write a window like 01:00-05:30")
        return value.split("-") if isinstance(value, str) else value

    @field_validator("stations", "coordinator_url", mode="before")
    @classmethod
    def _split_list(cls, value: object) -> object:
        # Read as a CSV row, so that an id with a comma can be quoted.
        return [name for name in next(csv.reader([value]), []) if name] if isinstance(value, str) else value

    @field_validator("shard", mode="before")
    @classmethod
    def _split_shard(cls, value: object) -> object:
        if not isinstance(value, str):
            return value
        index, _, count = value.partition("/")
        if not (index.isdecimal() and count.isdecimal()):
            raise ValueError("write a shard as INDEX/COUNT, such as 0/4")
        return {"index": index, "count": count}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.stations and not self.shard:
            raise ValueError("say what to run: --stations a,b by name, or --shard 0/1 for every station")
        if self.host in ("0.0.0.0", "::") and not self.advertise_url:
            raise ValueError(f"with host {self.host}, give --advertise-url: the address that other agents use")
        return self
