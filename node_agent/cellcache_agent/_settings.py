"""The agent's settings."""

import csv
import re
from datetime import time
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, FilePath, IPvAnyNetwork, SecretStr, ValidationInfo, field_validator, model_validator
from pydantic_settings import NoDecode

from cellcache._model.slices import DEFAULT_SLICE_BYTES, LEAST_SLICE_BYTES, MOST_SLICE_BYTES
from cellcache._units import byte_count, seconds_of
from cellcache_services._settings import ServiceSettings
from cellcache_services._wire.enrolment import Shard
from cellcache_services._wire.messages import Address, Frozen


class Door(Frozen):
    """The address at which one station listens for users."""

    station: str | None = None
    host: str | None = None
    port: int = Field(ge=0, le=65535)
    #: `http://` if it is to have no TLS although the agent has certificates.
    scheme: str = ""

    @property
    def is_plain(self) -> bool:
        return bool(self.scheme)


class DoorUrl(Frozen):
    """The URL to which one station's users can be redirected."""

    station: str | None = None
    url: Address


class Route(Frozen):
    """The origin of the requests with this host and prefix."""

    host: str = ""
    prefix: str = ""
    url: Address


#: The pattern and the usage text of each setting that is parsed from a string.
_FORMS = {
    "door": (
        r"(?:(?P<station>.+)=)?(?P<scheme>http://)?(?:\[?(?P<host>[\w.:-]+)]?:)?(?P<port>\d+)",
        "[STATION=][http://][HOST:]PORT",
    ),
    "door_url": (r"(?:(?P<station>.+)=)?(?P<url>https?://.+?)/?", "[STATION=]URL"),
    "route": (
        r"(?=[^=])(?P<host>[a-z0-9.:\[\]-]+)?(?P<prefix>/[^=]*)?=(?P<url>.+)",
        "[HOST][/PREFIX]=URL, in lower case",
    ),
}


def _listed(value: object) -> object:
    # Read as a CSV row, so that an id with a comma can be quoted.
    return [name for name in next(csv.reader([value]), []) if name] if isinstance(value, str) else value


class AgentSettings(ServiceSettings):
    """The agent's settings, read from flags or else from `CELLCACHE_*` variables."""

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
    stream_timeout: float = Field(300, gt=0, le=86_400)
    door: Annotated[tuple[Door, ...], NoDecode] = ()
    door_url: Annotated[tuple[DoorUrl, ...], NoDecode] = ()
    door_cert: Annotated[tuple[FilePath, ...], NoDecode] = ()
    door_key: Annotated[tuple[FilePath, ...], NoDecode] = ()
    route: Annotated[tuple[Route, ...], NoDecode] = ()
    trusted_proxy: Annotated[tuple[IPvAnyNetwork, ...], NoDecode] = ()
    reach_table: Path | None = None
    reach_token: SecretStr | None = None
    page_origin: str | None = Field(None, pattern=r"^https?://[A-Za-z0-9._\-\[\]:]+$")
    stale_if_down: float = Field(3600, ge=0, le=1e10)
    spool_size: float = Field(2e9, ge=0)
    slice_size: int = DEFAULT_SLICE_BYTES
    memory_cache: float = Field(64 * 2**20, ge=0)
    stop_notice: float = Field(0, ge=0, le=3600)
    stop_timeout: float = Field(30, ge=0, le=86_400)
    access_log: Path | None = None
    keep_retired: float = Field(86_400, ge=0)

    @property
    def routes(self) -> dict[tuple[str, str], str]:
        """The URL of each origin, keyed by the host and the prefix that lead to it."""
        default = {("", ""): self.origin} if self.origin else {}
        return default | {(each.host, each.prefix): each.url for each in self.route}

    @property
    def poll_s(self) -> float:
        """The silence that is allowed in a poll or a stream, which is never less than in any other request."""
        return max(self.stream_timeout, self.origin_timeout)

    @field_validator("fill_rate", "spool_size", "slice_size", "memory_cache", mode="before")
    @classmethod
    def _read_bytes(cls, value: object) -> object:
        return byte_count(value.removesuffix("/s"), "it") if isinstance(value, str) else value

    @field_validator("slice_size")
    @classmethod
    def _check_slice_size(cls, size: int) -> int:
        if size and not LEAST_SLICE_BYTES <= size <= MOST_SLICE_BYTES:
            raise ValueError("a slice has from 64KiB to 8MiB, and 0 keeps every object whole")
        return size

    @field_validator("keep_retired", mode="before")
    @classmethod
    def _read_duration(cls, value: object) -> object:
        return seconds_of(value, "it") if isinstance(value, str) else value

    @field_validator("fill_window", mode="before")
    @classmethod
    def _split_window(cls, value: object) -> object:
        if isinstance(value, str) and not re.fullmatch(r"\d\d:\d\d-\d\d:\d\d", value):
            raise ValueError("write a window like 01:00-05:30")
        return value.split("-") if isinstance(value, str) else value

    @field_validator("stations", "coordinator_url", "trusted_proxy", "door_cert", "door_key", mode="before")
    @classmethod
    def _split_list(cls, value: object) -> object:
        return _listed(value)

    @field_validator(*_FORMS, mode="before")
    @classmethod
    def _read_forms(cls, value: object, info: ValidationInfo) -> object:
        (pattern, form), texts = _FORMS[info.field_name or ""], _listed(value)
        if not isinstance(texts, list):
            return texts
        found = [re.fullmatch(pattern, text, re.DOTALL) for text in texts]
        if None in found:
            raise ValueError(f"write {texts[found.index(None)]!r} as {form}")
        return [{name: part for name, part in each.groupdict().items() if part} for each in found if each]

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
        if len(self.door_cert) != len(self.door_key):
            raise ValueError("give one --door-key for each --door-cert, in the same order")
        if self.door_cert and all(door.is_plain for door in self.door):
            raise ValueError("--door-cert needs a --door that does not begin with http://")
        for station in [door.station for door in self.door] + [door.station for door in self.door_url]:
            if station is None and len(self.stations) > 1:
                raise ValueError("with several stations, name each door's: --door STATION=PORT")
            if station is not None and station not in self.stations and not self.shard:
                raise ValueError(f"a door is for {station!r}, which is not among the --stations")
        return self
