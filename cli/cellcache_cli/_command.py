"""What all commands do before they run."""

from collections import Counter
from typing import Any

from typer.core import TyperCommand, TyperOption

from cellcache_cli._output import warn


class Command(TyperCommand):
    """Says when a flag that takes one value is given several. Scripts rely on the last one winning, so it does."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, given = self.make_parser(ctx).parse_args(args=list(args))
        for flag, times in Counter(given).items():
            if times > 1 and isinstance(flag, TyperOption) and not (flag.multiple or flag.is_flag):
                warn(f"{flag.opts[0]} takes one value and was given {times} times; only the last counts")
        return super().parse_args(ctx, args)
