"""The list of commands. Each imports what it needs when it runs, so that `--help` answers at once."""

import sys
from typing import Annotated

import typer

from cellcache import InputError
from cellcache_cli import _ctl, _demo, _inspect, _planning, _probabilities, _serving, _simulate
from cellcache_cli._options import expanded
from cellcache_cli._output import Failure

app = typer.Typer(
    help="Decide what overlapping edge caches should hold, and keep it so on a live network.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
for command in (
    _demo.demo,
    _planning.plan,
    _planning.compare,
    _planning.evaluate,
    _probabilities.probabilities,
    _simulate.simulate,
    _inspect.inspect,
    _simulate.reproduce,
    _serving.coordinator,
    _serving.agent,
):
    app.command()(expanded(command))
app.add_typer(_ctl.app, name="ctl")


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
