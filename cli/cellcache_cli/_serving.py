"""`coordinator` and `agent`."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from cellcache import InputError

if TYPE_CHECKING:
    from pydantic_settings import BaseSettings

Settings = TypeVar("Settings", bound="BaseSettings")


def _setting(help: str, default: str | bool = False) -> Any:
    return typer.Option(help=help, show_default=default)


@dataclass(frozen=True)
class Common:
    host: Annotated[str | None, _setting("The address to listen on.", "127.0.0.1")] = None
    redis_url: Annotated[str | None, _setting("Redis 7 or later, or Valkey.", "redis://127.0.0.1:6379/0")] = None
    secret: Annotated[str | None, _setting("The cluster secret. Prefer the variable: flags show in ps.")] = None
    log_level: Annotated[str | None, _setting("debug, info, warning or error.", "info")] = None


def coordinator(
    common: Common,
    port: Annotated[int | None, _setting("0 picks a free one.", "8000")] = None,
    token: Annotated[str | None, _setting("The operator's token. Prefer the variable.")] = None,
) -> None:
    """Run the REST API, the monitor and the dashboard. Each flag is also a CELLCACHE_* variable."""
    from cellcache_coordinator._service import run
    from cellcache_coordinator._settings import CoordinatorSettings

    run(_settings(CoordinatorSettings, **asdict(common), port=port, token=token))


def agent(
    common: Common,
    stations: Annotated[str | None, _setting("The ids to run, separated by commas.")] = None,
    shard: Annotated[str | None, _setting("INDEX/COUNT: run this part of the stations nobody names.")] = None,
    coordinator_url: Annotated[str | None, _setting("Where to register.", "http://127.0.0.1:8000")] = None,
    advertise_url: Annotated[str | None, _setting("How other agents reach this one.", "host and port")] = None,
    port: Annotated[int | None, _setting("0 picks a free one.", "8100")] = None,
    state: Annotated[Path | None, _setting("The folder for the inventory.", "cellcache-agent")] = None,
) -> None:
    """Run one or more stations. Each flag is also a CELLCACHE_* variable."""
    from cellcache_agent._service import run
    from cellcache_agent._settings import AgentSettings

    urls = {"coordinator_url": coordinator_url, "advertise_url": advertise_url}
    run(_settings(AgentSettings, **asdict(common), **urls, stations=stations, shard=shard, port=port, state=state))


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
