"""The `coordinator` and `agent` commands."""

import signal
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
    redis_url: Annotated[
        str | None, _setting("The URL of Redis 7 or later, or of Valkey.", "redis://127.0.0.1:6379/0")
    ] = None
    secret: Annotated[
        str | None, _setting("The cluster secret, or @FILE. A value given as a flag is visible in ps.")
    ] = None
    read_token: Annotated[
        str | None, _setting("The token that reads need, or @FILE. Required unless --host is loopback.")
    ] = None
    tls_cert: Annotated[Path | None, _setting("Serve HTTPS with this certificate.")] = None
    tls_key: Annotated[Path | None, _setting("The private key of --tls-cert.")] = None
    tls_ca: Annotated[
        Path | None, _setting("Also trust this certificate authority for peers, Redis and the origin.")
    ] = None
    max_connections: Annotated[
        int | None, _setting("The connections that the API may have at once, and the doors too.", "32768")
    ] = None
    max_connections_each: Annotated[
        int | None, _setting("The connections that one address may have, unless it is a trusted proxy.", "2048")
    ] = None
    log_level: Annotated[str | None, _setting("The log level: debug, info, warning or error.", "info")] = None
    log_format: Annotated[str | None, _setting("The log format: text or json.", "text")] = None


@dataclass(frozen=True)
class ContentOptions:
    """The flags of an agent that serves content."""

    origin: Annotated[
        str | None, _setting("Fetch and serve real content from this URL, unless `ctl apply` sets a default host.")
    ] = None
    public_url: Annotated[
        str | None, _setting("The URL at which redirected users reach this agent.", "the advertised URL")
    ] = None
    fill_rate: Annotated[str | None, _setting("Limit fills to this many bytes a second, such as 10MB.")] = None
    fill_window: Annotated[str | None, _setting("Fill only in this window of local time, such as 01:00-05:30.")] = None
    default_ttl: Annotated[
        float | None, _setting("Seconds that a copy stays fresh if the origin gives no lifetime.", "3600")
    ] = None
    origin_timeout: Annotated[
        float | None, _setting("Give up on the origin after this many seconds of silence.", "15")
    ] = None
    stream_timeout: Annotated[
        float | None, _setting("The same for what no cache keeps: long polls, uploads and event streams.", "300")
    ] = None
    route: Annotated[
        list[str] | None, _setting("[HOST][/PREFIX]=URL: fetch the matching requests from another origin.")
    ] = None
    door: Annotated[
        list[str] | None,
        _setting("[STATION=][HOST:]PORT: open a door for players. With http:// before HOST, it has no TLS."),
    ] = None
    door_url: Annotated[
        list[str] | None, _setting("[STATION=]URL: the door's public URL, to which neighbours may redirect users.")
    ] = None
    trusted_proxy: Annotated[list[str] | None, _setting("Trust X-Forwarded-For from this address or range.")] = None
    reach_table: Annotated[
        Path | None, _setting("A CSV file of client addresses and the stations that they reach.")
    ] = None
    reach_token: Annotated[
        str | None, _setting("The token with which a controller updates the reach table, or @FILE.")
    ] = None
    page_origin: Annotated[
        str | None, _setting("Make fills ask for the CORS headers that pages of this web origin need.")
    ] = None
    stale_if_down: Annotated[
        float | None, _setting("Seconds past expiry that a door may serve a copy while the origin is down.", "3600")
    ] = None
    spool_size: Annotated[
        str | None, _setting("The disk space for shared downloads that are not kept in the cache.", "2GB")
    ] = None
    slice_size: Annotated[
        str | None, _setting("Fetch and keep larger objects in slices of this size, the same at every site.", "1MiB")
    ] = None
    memory_cache: Annotated[str | None, _setting("The memory for hot responses of up to 2MiB.", "64MiB")] = None
    door_cert: Annotated[
        list[str] | None,
        _setting("Serve HTTPS at the doors with this certificate. Repeat it for more names. SIGHUP reloads them."),
    ] = None
    door_key: Annotated[list[str] | None, _setting("The private key of each --door-cert, in the same order.")] = None
    stop_notice: Annotated[
        float | None, _setting("Seconds after SIGTERM for which /readyz fails while the doors stay open.", "0")
    ] = None
    stop_timeout: Annotated[
        float | None, _setting("Seconds that responses then have to finish, before they are cut.", "30")
    ] = None
    access_log: Annotated[
        Path | None, _setting("Append a line to this file for each response. --demand can read the file.")
    ] = None
    keep_retired: Annotated[str | None, _setting("How long to keep the files of a removed station.", "24h")] = None


def coordinator(
    common: Common,
    port: Annotated[int | None, _setting("The port to listen on; 0 picks a free one.", "8000")] = None,
    token: Annotated[str | None, _setting("The operator's token, or @FILE.")] = None,
    cdn_id: Annotated[str | None, _setting("This network's CDN provider id, for CDNI triggers.", "AS0:0")] = None,
) -> None:
    """Run the REST API, the monitor and the dashboard. Each flag is also a CELLCACHE_* variable."""
    _outlast_sighup()
    from cellcache_coordinator._service import run
    from cellcache_coordinator._settings import CoordinatorSettings

    run(_settings(CoordinatorSettings, **asdict(common), port=port, token=token, cdn_id=cdn_id))


def agent(
    common: Common,
    content: ContentOptions,
    stations: Annotated[str | None, _setting("The ids of the stations to run, separated by commas.")] = None,
    shard: Annotated[
        str | None, _setting("INDEX/COUNT: run this share of the stations that no agent lists in --stations.")
    ] = None,
    coordinator_url: Annotated[
        str | None,
        _setting("The URL of the coordinator to register with. Several are tried in turn.", "http://127.0.0.1:8000"),
    ] = None,
    advertise_url: Annotated[
        str | None, _setting("The URL at which other agents reach this one.", "host and port")
    ] = None,
    port: Annotated[int | None, _setting("The port to listen on; 0 picks a free one.", "8100")] = None,
    state: Annotated[
        Path | None, _setting("The folder for the agent's inventory and cached files.", "cellcache-agent")
    ] = None,
) -> None:
    """Run one or more stations. Each flag is also a CELLCACHE_* variable."""
    _outlast_sighup()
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


def _outlast_sighup() -> None:
    """Ignore a reload that comes during the start, which reads the certificates anyway."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)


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
