import pytest

from tests.support.command import run_json
from tests.support.references import SMALL10

pytestmark = pytest.mark.slow


def test_policies_parameters_and_a_plan_side_by_side(tmp_path):
    options = [
        SMALL10.path(),
        "--radius",
        1400,
        "--capacity",
        "50GB",
        "--zipf",
        0.8,
        "--items",
        1000,
        "--sizes",
        "1GB..10GB",
    ]
    planned = run_json(
        "plan", *options, "--objective", "delay", "--algorithm", "greedy", "--out", tmp_path / "plan.json"
    )
    contenders = ["--policy", "qlru-hs", "--q", 0.1, "--q", 0.01, "--placement", tmp_path / "plan.json"]
    result = run_json(
        "simulate", *options, *contenders, "--requests", 200_000, "--warmup", 50_000, "--plot", tmp_path / "t.svg"
    )
    *online, fixed = result["results"]
    assert (result["requests"], [each["policy"] for each in online]) == (200_000, ["qlru-hs:q=0.1", "qlru-hs:q=0.01"])
    assert abs(fixed["mean_delay"] - planned["mean_delay"]) < 2 * fixed["intervals"]["mean_delay"]
    assert "qlru-hs:q=0.01" in (tmp_path / "t.svg").read_text()


def test_reproduce_reports_claims_that_hold_and_claims_that_do_not(tmp_path):
    claims = {
        claim["theirs"]: claim["holds"]
        for claim in run_json("reproduce", "--quick", "--out", tmp_path / "r.html")["claims"]
    }
    assert claims["The table of the two-item example"]
    assert not claims["At 10 GB it has about 20 % less delay than GDSIZE-ALL"]
    page = (tmp_path / "r.html").read_text()
    assert (page.count("<h2>"), page.count("<img")) == (5, page.count("<h3>"))
