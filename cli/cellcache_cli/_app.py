"""The list of commands. Each imports what it needs when it runs, so that `--help` answers at once."""

import sys
from collections.abc import Callable
from typing import Annotated

import typer

from cellcache import InputError
from cellcache_cli import _compose, _ctl, _demo, _inspect, _origin, _planning, _probabilities, _serving, _simulate
from cellcache_cli._options import expanded
from cellcache_cli._output import Failure

app = typer.Typer(
    help="Decide what overlapping edge caches should hold, and keep it so on a live network.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
_PANELS: dict[str, tuple[Callable[..., None], ...]] = {
    "Plan and study": (
        _inspect.inspect,
        _planning.plan,
        _planning.evaluate,
        _planning.compare,
        _probabilities.probabilities,
        _simulate.simulate,
        _simulate.reproduce,
    ),
    "Try it live": (_demo.demo, _origin.origin, _compose.compose),
    "Deploy": (_serving.coordinator, _serving.agent, _compose.secrets),
}
for panel, commands in _PANELS.items():
    for command in commands:
        app.command(rich_help_panel=panel)(expanded(command))
app.add_typer(_ctl.app, name="ctl", rich_help_panel="Deploy")


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"cellcache {version('cellcache')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    """Run the command line. Exits with 2 for bad input and 1 for any other failure."""
    try:
        app(prog_name="cellcache")
    except (InputError, Failure) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
