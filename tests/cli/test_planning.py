import json
import subprocess
import sys

import pytest

from tests.support.command import run, run_json
from tests.support.references import SMALL10


def test_a_plan_file_scores_what_the_plan_said(tmp_path):
    out = tmp_path / "plan.json"
    planned = run_json("plan", SMALL10.path(), *SMALL10.options(), "--algorithm", "robr", "--out", out)
    assert json.loads(out.read_text()) == planned
    assert planned["hit_probability"] > SMALL10.independent
    assert f"{planned['hit_probability']:.6f}" in run("evaluate", SMALL10.path(), out, *SMALL10.options()).stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["plan", "absent.csv"], "absent.csv"),
        (["plan", SMALL10.path(), "--capacity", 3], "radius"),
        (["plan", SMALL10.path(), *SMALL10.options(), "--algorithm", "magic"], "robr"),
        (["plan", SMALL10.path(), *SMALL10.options(), "--demand", "d.csv"], "not both"),
        (["plan", SMALL10.path(), *SMALL10.options(), "--out", "/absent/plan.json"], "cannot write"),
        (["coordinator"], "CELLCACHE_TOKEN"),
        (["agent", "--secret", "long-enough"], "--stations"),
    ],
)
def test_bad_input_exits_with_2_and_says_why(arguments, message):
    done = run(*arguments, expect=2)
    assert message in done.stderr
    assert not done.stdout


@pytest.mark.parametrize(
    ("module", "unwanted"),
    [("cellcache_cli", {"numpy", "fastapi"}), ("cellcache_agent._service", {"numba", "scipy"})],
)
def test_heavy_libraries_load_only_where_needed(module, unwanted):
    loaded = subprocess.check_output([sys.executable, "-c", f"import sys, {module}; print(*sys.modules)"], text=True)
    assert not unwanted & set(loaded.split())
