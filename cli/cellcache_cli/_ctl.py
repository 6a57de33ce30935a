"""`ctl`: the operator's client."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import typer

from cellcache import InputError
from cellcache_cli._options import Inputs, Json, Stations, expanded, option
from cellcache_cli._output import Failure, note, print_facts, print_json

if TYPE_CHECKING:
    from cellcache_services import Client

app = typer.Typer(help="Watch and steer a running network.", no_args_is_help=True)


@dataclass(frozen=True)
class Connection:
    url: Annotated[str, option("Connection", "The coordinator.", envvar="CELLCACHE_URL")] = "http://127.0.0.1:8000"
    token: Annotated[str | None, option("Connection", "Needed for changes.", envvar="CELLCACHE_TOKEN")] = None

    @contextmanager
    def client(self) -> Iterator["Client"]:
        from cellcache_services import ApiError, Client

        try:
            with Client(self.url, self.token) as client:
                yield client
        except ApiError as error:
            raise (InputError if error.status and error.status < 500 else Failure)(str(error)) from None


@app.command()
@expanded
def status(connection: Connection, as_json: Json = False) -> None:
    """The miss probability now, and whether the network has converged."""
    with connection.client() as client:
        found = client.status()
    if as_json:
        return print_json(found.model_dump())
    return print_facts(
        {
            "State": found.state,
            "Epoch": found.epoch,
            "Algorithm": found.algorithm,
            "Miss probability": found.miss_probability,
            "Stations live": f"{found.stations_live} of {found.stations}",
        }
    )


@app.command()
@expanded
def load(
    stations: Stations,
    inputs: Inputs,
    connection: Connection,
    if_empty: Annotated[bool, typer.Option("--if-empty", help="Leave a network that is already set.")] = False,
) -> None:
    """Set both the network and the demand."""
    demand, network = inputs.read_demand(), inputs.read_network(stations)
    with connection.client() as client:
        if if_empty and client.status().state != "empty":
            return note("The coordinator already has a network; nothing changed.")
        client.set_demand(demand)
        return note(f"Loaded {len(network):,} stations as epoch {client.set_network(network)}.")
