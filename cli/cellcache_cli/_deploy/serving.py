"""`coordinator` and `agent`."""

from collections import Counter
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from cellcache import InputError
from cellcache_cli._output import warn

if TYPE_CHECKING:
    from pydantic_settings import BaseSettings

Settings = TypeVar("Settings", bound="BaseSettings")


def _setting(help: str, default: str | bool = False) -> Any:
    return typer.Option(help=help, show_default=default)


@dataclass(frozen=True)
class Common:
    """The flags that both services take."""

    host: Annotated[str | None, _setting("The address to listen on.", "127.0.0.1")] = None
    redis_url: Annotated[str | None, _setting("Redis 7 or later, or Valkey.", "redis://127.0.0.1:6379/0")] = None
    secret: Annotated[str | None, _setting("The cluster secret, or @FILE. A flag's value shows in ps.")] = None
    read_token: Annotated[str | None, _setting("Reads need it, or @FILE. Required off loopback.")] = None
    tls_cert: Annotated[Path | None, _setting("Serve HTTPS with this certificate.")] = None
    tls_key: Annotated[Path | None, _setting("Its private key.")] = None
    tls_ca: Annotated[Path | None, _setting("Trust this authority for peers, Redis and the origin.")] = None
    log_level: Annotated[str | None, _setting("debug, info, warning or error.", "info")] = None
    log_format: Annotated[str | None, _setting("text or json.", "text")] = None


@dataclass(frozen=True)
class ContentOptions:
    """The flags of an agent that serves content."""

    origin: Annotated[str | None, _setting("Fetch and serve real content from this URL.")] = None
    public_url: Annotated[str | None, _setting("Where users are redirected to.", "the advertised URL")] = None
    fill_rate: Annotated[str | None, _setting("The most bytes a second for filling, as in 10MB.")] = None
    fill_window: Annotated[str | None, _setting("Fill only then, local time, as in 01:00-05:30.")] = None
    default_ttl: Annotated[float | None, _setting("Seconds of freshness if the origin gives none.", "3600")] = None
    origin_timeout: Annotated[float | None, _setting("Seconds of silence from the origin.", "15")] = None
    route: Annotated[list[str] | None, _setting("[HOST][/PREFIX]=URL: another origin, for these requests.")] = None
    door: Annotated[list[str] | None, _setting("[STATION=][HOST:]PORT: a reverse proxy for players.")] = None
    door_url: Annotated[list[str] | None, _setting("[STATION=]URL: where neighbours may redirect users to.")] = None
    trusted_proxy: Annotated[list[str] | None, _setting("An address or range whose X-Forwarded-For counts.")] = None
    reach_table: Annotated[Path | None, _setting("CSV: client addresses, and the stations that they reach.")] = None
    reach_token: Annotated[str | None, _setting("Lets a controller update that table; or @FILE.")] = None
    page_origin: Annotated[str | None, _setting("Fills ask for the CORS headers of this site's pages.")] = None
    stale_if_down: Annotated[float | None, _setting("Seconds that a door serves stale with no origin.", "3600")] = None
    spool_size: Annotated[str | None, _setting("Disk for shared downloads that are not kept.", "2GB")] = None
    access_log: Annotated[Path | None, _setting("Append a line for each answer; --demand reads it.")] = None
    keep_retired: Annotated[str | None, _setting("How long a removed station's files stay.", "24h")] = None


def coordinator(
    common: Common,
    port: Annotated[int | None, _setting("0 picks a free one.", "8000")] = None,
    token: Annotated[str | None, _setting("The operator's token, or @FILE.")] = None,
    cdn_id: Annotated[str | None, _setting("This network's CDN provider id, for CDNI triggers.", "AS0:0")] = None,
) -> None:
    """Run the REST API, the monitor and the dashboard. Each flag is also a CELLCACHE_* variable."""
    from cellcache_coordinator._service import run
    from cellcache_coordinator._settings import CoordinatorSettings

    run(_settings(CoordinatorSettings, **asdict(common), port=port, token=token, cdn_id=cdn_id))


def agent(
    common: Common,
    content: ContentOptions,
    stations: Annotated[str | None, _setting("The ids to run, separated by commas.")] = None,
    shard: Annotated[str | None, _setting("INDEX/COUNT: run this part of the stations nobody names.")] = None,
    coordinator_url: Annotated[
        str | None, _setting("Where to register; several are tried in turn.", "http://127.0.0.1:8000")
    ] = None,
    advertise_url: Annotated[str | None, _setting("How other agents reach this one.", "host and port")] = None,
    port: Annotated[int | None, _setting("0 picks a free one.", "8100")] = None,
    state: Annotated[Path | None, _setting("The folder for the inventory.", "cellcache-agent")] = None,
) -> None:
    """Run one or more stations. Each flag is also a CELLCACHE_* variable."""
    from cellcache_agent._service import run
    from cellcache_agent._settings import AgentSettings

    urls = {"coordinator_url": coordinator_url, "advertise_url": advertise_url}
    own = {"stations": stations, "shard": shard, "port": port, "state": state}
    settings = _settings(AgentSettings, **asdict(common), **asdict(content), **urls, **own)
    for flag, targets in (
        ("--route", [each.host + each.prefix for each in settings.route]),
        ("--door-url", [each.station or "the station" for each in settings.door_url]),
    ):
        for target in (target for target, times in Counter(targets).items() if times > 1):
            warn(f"{flag} was given more than once for {target or 'every request'}; only the last counts")
    run(settings)


def _settings(kind: type[Settings], **flags: Any) -> Settings:
    from pydantic import ValidationError

    try:
        return kind(**{name: value for name, value in flags.items() if value is not None})
    except ValidationError as invalid:
        problems = []
        for error in invalid.errors():
            place = "".join(f"--{n.replace('_', '-')} or CELLCACHE_{n.upper()}: " for n in map(str, error["loc"][:1]))
            problems.append(place + error["msg"].removeprefix("Value error, "))
        raise InputError("; ".join(problems)) from None
