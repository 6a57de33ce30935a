"""Where test inputs are."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
CASES = ROOT / "tests" / "cases"
DATA = Path(os.environ.get("CELLCACHE_DATA", ROOT.parent / "shared" / "data"))


def real_file(name):
    """Other people's data is read in place, never copied into the project."""
    if not (DATA / name).exists():
        pytest.skip(f"{name} is not in {DATA}; set CELLCACHE_DATA to the folder of real files")
    return DATA / name
