"""`ctl`: the operator's client."""

from collections.abc import Callable
from typing import cast

import typer

from cellcache_cli._command import Command
from cellcache_cli._ctl import jobs, replaying, steering, watching
from cellcache_cli._options import expanded

app = typer.Typer(help="Watch and steer a running network.", no_args_is_help=True)
_PANELS = {"Watch": watching.COMMANDS, "Steer": steering.COMMANDS, "Jobs": jobs.COMMANDS, "Try": (replaying.replay,)}
for panel, commands in _PANELS.items():
    for command in commands:
        app.command(cls=Command, rich_help_panel=panel)(expanded(cast("Callable[..., None]", command)))
