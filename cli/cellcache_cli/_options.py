"""Options that several commands share, declared once as dataclasses."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import typer

import cellcache
from cellcache_cli._output import note

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object; all else goes to standard error.")]
Seed = Annotated[int, typer.Option(min=0, max=2**53 - 1, help="Fixes every random choice.")]
Stations = Annotated[str, typer.Argument(help="A site list, or measured regions.", show_default=False)]

_DEFAULT_ZIPF, _DEFAULT_ITEMS = 0.8, 10_000


def option(panel: str, help: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=help, rich_help_panel=panel, **settings)


@dataclass(frozen=True)
class Inputs:
    radius: Annotated[float | None, option("Network", "Metres; overrides the file's column.")] = None
    capacity: Annotated[int | None, option("Network", "Slots; overrides the file's column.")] = None
    demand: Annotated[str | None, option("Demand", "A popularity list.", metavar="FILE")] = None
    zipf: Annotated[float | None, option("Demand", "Zipf exponent.", show_default=str(_DEFAULT_ZIPF))] = None
    items: Annotated[int | None, option("Demand", "Zipf catalog size.", show_default=str(_DEFAULT_ITEMS))] = None

    def read_network(self, stations: str | bytes) -> "cellcache.Network":
        return cellcache.read_network(stations, radius=self.radius, capacity=self.capacity)

    def read_demand(self) -> "cellcache.Demand":
        if self.demand is not None:
            if self.zipf is not None or self.items is not None:
                raise cellcache.InputError("give either --demand FILE or --zipf and --items, not both")
            return cellcache.read_demand(self.demand)
        zipf = _DEFAULT_ZIPF if self.zipf is None else self.zipf
        items = _DEFAULT_ITEMS if self.items is None else self.items
        if self.zipf is None or self.items is None:
            note(f"Demand: Zipf {zipf:g} over {items:,} items (see --demand, --zipf and --items)")
        return cellcache.Demand.zipf(zipf, items)


def expanded(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each dataclass parameter as options of their own."""
    groups: dict[str, Any] = {}
    parameters: list[inspect.Parameter] = []
    for parameter in inspect.signature(command).parameters.values():
        if isinstance(parameter.annotation, type) and dataclasses.is_dataclass(parameter.annotation):
            groups[parameter.name] = parameter.annotation
            parameters += inspect.signature(parameter.annotation).parameters.values()
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def run(**values: Any) -> None:
        built = {
            name: group(**{field.name: values.pop(field.name) for field in dataclasses.fields(group)})
            for name, group in groups.items()
        }
        command(**values, **built)

    run.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in parameters])  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
