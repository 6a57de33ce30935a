"""`compose` and `secrets`: a docker-compose testbed for any site list."""

import os
import secrets as random_secrets
from pathlib import Path
from typing import Annotated, Any

import typer

import cellcache
from cellcache_cli._options import Inputs, Stations
from cellcache_cli._output import note

_HEADER = """\
# Written by `cellcache compose`. Start it with `docker compose up --build`; the dashboard is at
# http://127.0.0.1:{port}/. Secrets are made on the first start, and the dashboard asks for the token:
#   docker compose exec coordinator cat /operator/token
"""
_MOST_AGENTS = 32
_COORDINATOR = "http://coordinator:8000"
_SCENARIO = ["/scenario/network.json", "--demand", "/scenario/demand.json"]


def compose(
    stations: Stations,
    inputs: Inputs,
    out: Annotated[Path, typer.Option(help="The compose file.")] = Path("docker-compose.yml"),
    scenario: Annotated[Path, typer.Option(help="The folder for its network and demand, from the file's.")] = Path(
        "scenario"
    ),
    source: Annotated[Path, typer.Option(help="The clone of cellcache to build the image from.")] = Path(),
    processes: Annotated[
        int | None, typer.Option(min=1, help="Agent containers.", show_default="one a station, up to 32")
    ] = None,
    port: Annotated[int, typer.Option(min=1, max=65535, help="The dashboard's, on this machine only.")] = 8000,
    force: Annotated[bool, typer.Option("--force", help="Replace a file that is there.")] = False,
) -> None:
    """Write a compose file with Redis, the coordinator, agents, an origin and traffic."""
    import yaml

    from cellcache._files.documents import demand_document, network_document
    from cellcache._files.writers import write_bytes
    from cellcache_cli._testbed import as_setting, share_out

    if out.exists() and not force:
        raise cellcache.InputError(f"{out} exists; give another --out, or --force")
    if not (source / "deploy" / "Dockerfile").exists():
        raise cellcache.InputError(f"{source.resolve()} is not a clone of cellcache; give one with --source")
    demand, network = inputs.read_demand(), inputs.read_network(stations)
    folder = out.parent / scenario
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cellcache.InputError(f"cannot make {folder}: {error.strerror}") from None
    write_bytes(folder / "network.json", network_document(network) + b"\n")
    write_bytes(folder / "demand.json", demand_document(demand) + b"\n")
    context, mount = (
        os.path.join(".", os.path.relpath(path, out.parent)).removesuffix("/.") for path in (source, folder)
    )
    size = int(min(20_000, demand.sizes.min())) if demand.sizes is not None else 20_000
    document = _document(
        list(map(as_setting, share_out(network, processes or _MOST_AGENTS))), context, mount, port, size
    )
    text = yaml.safe_dump(document, sort_keys=False, default_flow_style=None, width=110)
    write_bytes(out, (_HEADER.format(port=port) + text).encode())
    note(f"Wrote {out} and {folder}/")


def _healthy(*names: str) -> dict[str, Any]:
    return {name: {"condition": "service_healthy"} for name in names}


def _document(groups: list[str], context: str, mount: str, port: int, item_size: int) -> dict[str, Any]:
    # PyYAML writes an object that is used again as an anchor, which keeps the file short.
    image = {"build": {"context": context, "dockerfile": "deploy/Dockerfile"}, "cap_drop": ["ALL"]}
    probe = "import urllib.request as u; u.urlopen('http://127.0.0.1:8000/readyz')"
    server = image | {
        "restart": "unless-stopped",
        "healthcheck": {"test": ["CMD", "python", "-c", probe], "interval": "5s", "start_period": "90s"},
    }
    settings = {
        "CELLCACHE_HOST": "0.0.0.0",
        "CELLCACHE_PORT": "8000",
        "CELLCACHE_SECRET": "@/cluster/secret",
        "CELLCACHE_READ_TOKEN": "@/cluster/read-token",
        "CELLCACHE_REDIS_URL": "@/cluster/redis-url",
    }
    agent_settings = settings | {
        "CELLCACHE_COORDINATOR_URL": _COORDINATOR,
        "CELLCACHE_ORIGIN": "http://origin:8000",
        "CELLCACHE_STATE": "/state",
    }
    agents = {
        f"agent-{index + 1}": {
            **server,
            "command": [
                "agent",
                f"--stations={group.replace('$', '$$')}",
                f"--shard={index}/{len(groups)}",
                f"--advertise-url=http://agent-{index + 1}:8000",
            ],
            "environment": agent_settings,
            "volumes": [f"agent-{index + 1}:/state", "cluster:/cluster:ro"],
            "depends_on": _healthy("redis"),
        }
        for index, group in enumerate(groups)
    }
    services = {
        "secrets": {
            **image,
            "command": ["secrets", "/cluster", "--token-file", "/operator/token", "--redis-url=redis://redis:6379/0"],
            "volumes": ["cluster:/cluster", "operator:/operator"],
        },
        "redis": {
            "image": "redis:7-alpine",
            "user": "redis",
            "command": ["redis-server", "/cluster/redis.conf", "--bind", "0.0.0.0", "--dir", "/data"],
            "volumes": ["redis:/data", "cluster:/cluster:ro"],
            "restart": "unless-stopped",
            "healthcheck": {"test": ["CMD-SHELL", "redis-cli ping | grep -q NOAUTH"], "interval": "2s"},
            "depends_on": {"secrets": {"condition": "service_completed_successfully"}},
        },
        "coordinator": {
            **server,
            "command": ["coordinator", "--token", "@/operator/token"],
            "environment": settings,
            "volumes": ["cluster:/cluster:ro", "operator:/operator:ro"],
            "ports": [f"127.0.0.1:{port}:8000"],
            "depends_on": _healthy("redis"),
        },
        "origin": {**server, "command": ["origin", "--host=0.0.0.0", "--port", "8000", f"--size={item_size}"]},
        **agents,
        "load": {
            **image,
            "command": [
                "ctl",
                "load",
                *_SCENARIO,
                "--if-empty",
                f"--url={_COORDINATOR}",
                "--token",
                "@/operator/token",
            ],
            "volumes": [f"{mount}:/scenario:ro", "operator:/operator:ro"],
            # Every agent has named its stations by then, so that none starts in another's shard.
            "depends_on": _healthy("coordinator", "origin", *agents),
        },
        "traffic": {
            **image,
            "command": ["ctl", "replay", "--rate=50", f"--url={_COORDINATOR}", "--token", "@/cluster/read-token"],
            "volumes": ["cluster:/cluster:ro"],
            "restart": "unless-stopped",
            "depends_on": {"load": {"condition": "service_completed_successfully"}},
        },
    }
    return {"services": services, "volumes": {name: {} for name in ("cluster", "operator", "redis", *agents)}}


def secrets(
    folder: Annotated[Path, typer.Argument(help="For secret, read-token, redis-url and redis.conf.")],
    token_file: Annotated[
        Path | None, typer.Option(help="For the operator's token.", show_default="FOLDER/token")
    ] = None,
    redis_url: Annotated[str, typer.Option(help="Without a password; one is added.")] = "redis://127.0.0.1:6379/0",
) -> None:
    """Write random credentials, and a Redis configuration that persists. Files that exist are left alone."""
    from cellcache._files.writers import write_bytes
    from cellcache_cli._testbed import redis_configuration

    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except OSError as error:
        raise cellcache.InputError(f"cannot make {folder}: {error.strerror}") from None
    secret, read_token, token, password = (random_secrets.token_hex(24) for _ in range(4))
    contents = {folder / "secret": secret, folder / "read-token": read_token, token_file or folder / "token": token}
    if not (folder / "redis-url").exists():
        # Redis runs as another user and must read its file; the folder keeps everyone else out.
        write_bytes(folder / "redis.conf", redis_configuration(password).encode(), 0o644)
        contents[folder / "redis-url"] = redis_url.replace("://", f"://:{password}@", 1)
    for path, text in contents.items():
        if not path.exists():
            write_bytes(path, f"{text}\n".encode(), 0o600)
