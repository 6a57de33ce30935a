"""The `inspect` command."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

import cellcache
from cellcache_cli._options import FileOptions, Json
from cellcache_cli._output import Lines, label_of, print_facts, print_json


def inspect(
    file: Annotated[str, typer.Argument(help="Any input file; - is standard input.", show_default=False)],
    options: FileOptions,
    more: Annotated[
        list[str] | None, typer.Argument(help="Further files of the same demand.", show_default=False)
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="Save the parsed data to this file: .csv, .geojson or .json.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Show how a file is interpreted, and what looks wrong in it."""
    found = asdict(cellcache.inspect_file([file, *(more or ())], export=out, **options.reading()))
    found |= found.pop("details")
    if as_json:
        return print_json(found)
    del found["warnings"]  # they went to standard error
    found["columns"] = ", ".join(f"{role}={name}" for role, name in found["columns"].items()) or None
    found["left_out"] = Lines(f"{reason}: {count:,}" for reason, count in found["left_out"].items()) or None
    found["format"] = None if found["format"] == found["container"] else found["format"]
    found["files"] = found["files"] if found["files"] > 1 else None
    if "ranges" in found:
        found["ranges"] = (
            f"{found['ranges']:,}, which simulate can replay as slices" if found["ranges"] else "none located"
        )
    if "times" in found:
        import numpy as np

        found["times"] = " to ".join(f"{np.datetime64(int(time), 's')} UTC" for time in found["times"])
    labels = {
        "count": "rows kept",
        "skipped": "rows skipped",
        "filtered": "rows left out by --where",
        "left_out": "not demand",
    }
    return print_facts(
        {
            label_of(labels.get(key, key)): (", ".join(map(str, value)) if type(value) is list else value)
            for key, value in found.items()
            if value is not None
        }
    )
