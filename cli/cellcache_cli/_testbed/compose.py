"""`compose`: a docker-compose testbed for any site list."""

import os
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
# docs/how-to/deploy.md describes the TESTBED_* variables.
"""
_MOST_AGENTS = 32
_COORDINATOR = "http://coordinator:8000"
_ADDRESS = "${TESTBED_ADDRESS:-127.0.0.1}"
_FULL_IMAGE, _AGENT_IMAGE = "cellcache:${TESTBED_TAG:-testbed}", "cellcache-agent:${TESTBED_TAG:-testbed}"
_BASE_IMAGE = "python:3.11-slim"
# Importing an HTTP client would take ten times as long, in every container, every few seconds.
_PROBE = (
    "import _socket as s; c = s.socket(); c.connect(('127.0.0.1', 8000)); "
    "c.send(b'HEAD {path} HTTP/1.0\\r\\n\\r\\n'); assert b' 20' in c.recv(13)"
)
_SCENARIO = ["/scenario/network.json", "--demand", "/scenario/demand.json"]


def compose(
    inputs: Inputs,
    stations: Stations = None,
    out: Annotated[Path, typer.Option(help="The compose file to write.")] = Path("docker-compose.yml"),
    scenario: Annotated[
        Path, typer.Option(help="The folder for the network and the demand, relative to the compose file.")
    ] = Path("scenario"),
    source: Annotated[Path, typer.Option(help="The clone of cellcache to build the image from.")] = Path(),
    processes: Annotated[
        int | None, typer.Option(min=1, help="The number of agent containers.", show_default="one a station, up to 32")
    ] = None,
    port: Annotated[
        int, typer.Option(min=1, max=65535, help="The dashboard's port, published on this machine only.")
    ] = 8000,
    agent_port: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=65535,
            help="The first agent's port. The other agents take the next ports.",
            show_default="PORT+101",
        ),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Overwrite an existing compose file.")] = False,
) -> None:
    """Write a compose file with Redis, the coordinator, agents, an origin and traffic."""
    import yaml

    from cellcache._files.documents import demand_document, network_document
    from cellcache._files.writers import make_folder, write_bytes
    from cellcache_cli._testbed.testbed import share_out

    if out.exists() and not force:
        raise cellcache.InputError(f"{out} exists; give another --out, or --force")
    if not (source / "deploy" / "Dockerfile").exists():
        raise cellcache.InputError(f"{source.resolve()} is not a clone of cellcache; give one with --source")
    demand, network = inputs.read_demand(), inputs.read_network(stations)
    groups = share_out(network, processes or _MOST_AGENTS)
    count = _doors_above(len(groups)) + len(groups)
    first = agent_port or (port + 101 if port + 101 + count <= 2**16 else port - count)
    if first <= port < first + count or first + count > 2**16:
        raise cellcache.InputError(
            f"agents and doors cannot have ports {first} to {first + count - 1}; see --agent-port"
        )
    agent_ports = range(first, first + len(groups))
    make_folder(folder := out.parent / scenario)
    write_bytes(folder / "network.json", network_document(network) + b"\n")
    write_bytes(folder / "demand.json", demand_document(demand) + b"\n")
    context, mount = (
        os.path.join(".", os.path.relpath(path, out.parent)).removesuffix("/.") for path in (source, folder)
    )
    size = int(min(20_000, demand.sizes.min())) if demand.sizes is not None else 20_000
    document = _document(dict(zip(agent_ports, groups, strict=True)), context, mount, port, size)
    text = yaml.safe_dump(document, sort_keys=False, default_flow_style=None, width=110)
    write_bytes(out, (_HEADER.format(port=port) + text).encode())
    note(f"Wrote {out} and {folder}/")
    if network.links:
        note("The links' costs steer plans and requests, but the containers' network adds no delays.")


def _doors_above(agents: int) -> int:
    """Return the offset from an agent's port to its door's port."""
    return max(100, agents)


def _after(condition: str, *names: str) -> dict[str, Any]:
    return {name: {"condition": f"service_{condition}"} for name in names}


def _server(probed: str) -> dict[str, Any]:
    test = ["CMD", "python", "-ISc", _PROBE.format(path=probed)]
    return {"restart": "unless-stopped", "healthcheck": {"test": test, "interval": "5s", "start_period": "180s"}}


def _document(groups: dict[int, list[str]], context: str, mount: str, port: int, item_size: int) -> dict[str, Any]:
    """Build the compose document. `groups` maps each agent's port to its stations; the first station gets a door."""
    from cellcache_cli._testbed.testbed import as_setting

    above = _doors_above(len(groups))
    # PyYAML writes an object that is used again as an anchor, which keeps the file short.
    confined = {"read_only": True, "cap_drop": ["ALL"], "security_opt": ["no-new-privileges:true"]}
    # Each image is built by the first service that needs it, and never pulled.
    full = {"image": _FULL_IMAGE, "pull_policy": "never", **confined, "tmpfs": ["/tmp"]}
    slim = full | {"image": _AGENT_IMAGE}
    bases = {"BASE": f"${{TESTBED_BASE:-{_BASE_IMAGE}}}", "BUILDER": "${TESTBED_BUILDER:-}"}
    build = {"context": context, "dockerfile": "deploy/Dockerfile", "args": bases}
    server = _server("/readyz")
    # A drained agent is healthy, or `up` would wait for it for ever. It stops as soon as its responses have ended.
    agent_server = _server("/readyz/process") | {"stop_grace_period": "35s"}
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
        "no_proxy": "origin",  # Docker may give every container the host's proxy
        "CELLCACHE_STATE": "/state",
    }
    after_redis = _after("healthy", "redis")
    agents = {
        f"agent-{index + 1}": {
            **slim,
            **agent_server,
            "command": [
                "agent",
                f"--stations={as_setting(group).replace('$', '$$')}",
                f"--shard={index}/{len(groups)}",
                f"--advertise-url=http://agent-{index + 1}:8000",
                f"--public-url=http://{_ADDRESS}:{published}",
                f"--door={group[0].replace('$', '$$')}=8080",
                f"--door-url={group[0].replace('$', '$$')}=http://{_ADDRESS}:{published + above}",
            ],
            "environment": agent_settings,
            "volumes": [f"agent-{index + 1}:/state", "agent-keys:/cluster:ro"],
            "ports": [f"{_ADDRESS}:{published}:8000", f"{_ADDRESS}:{published + above}:8080"],
            "depends_on": after_redis,
        }
        for index, (published, group) in enumerate(groups.items())
    }
    folders = ["/cluster", "--agent-folder=/agent-keys", "--token-file=/operator/token"]
    coordinator = f"--url={_COORDINATOR}"
    services = {
        "secrets": {
            **slim,
            "build": build | {"target": "agent"},
            "pull_policy": "build",
            "command": ["secrets", *folders, "--redis-url=redis://redis:6379/0"],
            "volumes": ["cluster:/cluster", "agent-keys:/agent-keys", "operator:/operator"],
        },
        "redis": {
            "image": "${TESTBED_REDIS:-redis:7-alpine}",
            "user": "redis",
            **confined,
            "command": ["redis-server", "/cluster/redis.conf", "--bind", "0.0.0.0", "--dir", "/data"],
            "volumes": ["redis:/data", "cluster:/cluster:ro"],
            "restart": "unless-stopped",
            "healthcheck": {"test": ["CMD-SHELL", "redis-cli ping | grep -q NOAUTH"], "interval": "2s", "retries": 30},
            "depends_on": _after("completed_successfully", "secrets"),
        },
        "coordinator": {
            **full,
            "build": build | {"target": "full"},
            "pull_policy": "build",
            **server,
            "command": ["coordinator", "--token", "@/operator/token"],
            "environment": settings | {"NUMBA_CACHE_DIR": "/state/compiled"},
            "volumes": ["coordinator:/state", "cluster:/cluster:ro", "operator:/operator:ro"],
            "ports": [f"{_ADDRESS}:{port}:8000"],
            "depends_on": after_redis,
        },
        "origin": {
            **slim,
            **server,
            "command": ["origin", "--host=0.0.0.0", "--port=8000", f"--size={item_size}", "--folder=/files"],
            "volumes": ["${TESTBED_FILES:-files}:/files:ro"],
            "depends_on": _after("completed_successfully", "secrets"),
        },
        **agents,
        "load": {
            **full,
            "command": ["ctl", "load", *_SCENARIO, "--if-empty", coordinator, "--token", "@/operator/token"],
            "volumes": [f"{mount}:/scenario:ro", "operator:/operator:ro"],
            # Every agent has named its stations by then, so that none starts in another's shard.
            "depends_on": _after("healthy", "coordinator", "origin", *agents),
        },
        "traffic": {
            **full,
            "command": ["ctl", "replay", "--rate=50", "--inside", coordinator, "--token", "@/cluster/read-token"],
            "volumes": ["agent-keys:/cluster:ro"],
            "restart": "unless-stopped",
            "depends_on": _after("completed_successfully", "load"),
        },
    }
    volumes = ("cluster", "agent-keys", "operator", "redis", "coordinator", "files", *agents)
    return {"services": services, "volumes": {name: {} for name in volumes}}
