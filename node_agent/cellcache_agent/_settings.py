"""The agent's settings."""

import csv
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator
from pydantic_settings import NoDecode

from cellcache_services._enrolment import Shard
from cellcache_services._messages import Address
from cellcache_services._settings import ServiceSettings


class AgentSettings(ServiceSettings):
    port: int = Field(8100, ge=0, le=65535)
    coordinator_url: Address = "http://127.0.0.1:8000"
    advertise_url: Address | None = None
    stations: Annotated[tuple[str, ...], NoDecode] = ()
    shard: Annotated[Shard | None, NoDecode] = None
    state: Path = Path("cellcache-agent")

    @field_validator("stations", mode="before")
    @classmethod
    def _split_stations(cls, value: object) -> object:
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
