from datetime import timedelta

import pytest

import cellcache
from cellcache._model.slices import DEFAULT_SLICE_BYTES
from tests.support.command import run, run_json
from tests.support.files import ROOT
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
    assert fixed["backhaul_bytes_per_request"] == pytest.approx(planned["backhaul_bytes"], rel=0.01)
    assert all(text in (tmp_path / "t.svg").read_text() for text in ("qlru-hs:q=0.01", "byte hit ratio"))


def test_replanning_by_time_gives_what_the_library_gives():
    sites, demand = ROOT / "docs/examples/sites.csv", cellcache.Demand.zipf(1, 200).with_sizes("1MB", "9MB")
    options = "--radius 400 --capacity 5 --zipf 1 --items 200 --sizes 1MB..9MB --requests 5000 --rate 10 --warmup 1min"
    replanning = "--replan-every 30s --half-life 2min --fill-rate 50kB --objective delay"
    found = run_json("simulate", sites, *options.split(), *replanning.split())
    (expected,) = cellcache.simulate(
        cellcache.read_network(sites, radius=400, capacity=5),
        cellcache.Traffic.generate(demand, 5000),
        [cellcache.Replan(timedelta(seconds=30), half_life=timedelta(minutes=2), fill_rate=50_000)],
        warmup=600,
        rate=10,
        objective=cellcache.Delay(),
    )
    assert (found["policy"], found["warmup"]) == ("robr every 30s", 600)
    assert (found["hits"], found["backhaul_bytes"]) == (expected.hits, expected.backhaul_bytes)


def test_a_trace_without_times_takes_a_warm_up_in_requests_only(tmp_path):
    (tmp_path / "trace.csv").write_text("item\n" + "a\nb\n" * 50)
    options = [ROOT / "docs/examples/sites.csv", "--radius", 400, "--capacity", 2, "--trace", tmp_path / "trace.csv"]
    options += ["--replan-every", 10, "--replan-ideal", "--warmup"]
    table = run("simulate", *options, 20).stdout
    assert all(text in table for text in ("80 requests after 20", "Backhaul items", "robr every 10, ideal"))
    assert "--rate" in run("simulate", *options, "2h", expect=2).stderr
    assert "from 0" in run("simulate", *options, -1, expect=2).stderr


def test_reproduce_reports_claims_that_hold_and_claims_that_do_not(tmp_path):
    claims = run_json("reproduce", "--quick", "--out", tmp_path / "r.html")["claims"]
    verdicts = {claim["theirs"]: claim["verdict"] for claim in claims}
    assert {(claim["holds"], claim["verdict"]) for claim in claims} == {
        (True, "holds"),
        (False, "does not hold"),
        (False, "cannot be tested without the authors' data"),
    }
    assert verdicts["The table of the two-item example"] == "holds"
    assert verdicts["The hit probability falls as the sizes vary more, and by very little"] == "holds"
    assert verdicts["At 10 GB it has about 20 % less delay than GDSIZE-ALL"] == "does not hold"
    page = (tmp_path / "r.html").read_text()
    assert (page.count("<h2>"), page.count("<img")) == (5, page.count("<h3>"))


def test_links_give_each_policy_a_mean_cost_and_each_link_its_bytes(tmp_path):
    (tmp_path / "links.csv").write_text("a,b,cost\nx,y,2\ny,z,3\n")
    (tmp_path / "trace.csv").write_text("item,size,station\nv,7,z\nv,7,x\nv,7,y\n")
    options = [
        "--links",
        tmp_path / "links.csv",
        "--origin-cost",
        10,
        "--capacity",
        1,
        "--trace",
        tmp_path / "trace.csv",
    ]
    options += ["--policy", "nearest-replica:gateways=0", "--policy", "lru"]
    nearest, alone = run_json("simulate", *options)["results"]
    assert (nearest["mean_cost"], nearest["backhaul_bytes"], nearest["link_bytes"]) == ((10 + 5 + 0) / 3, 7, 14)
    assert nearest["links"] == [{"a": "x", "b": "y", "bytes": 7}, {"a": "y", "b": "z", "bytes": 7}]
    assert (alone["mean_cost"], alone["backhaul_bytes"], alone["link_bytes"]) == (10, 21, 0)
    assert all(text in run("simulate", *options).stdout for text in ("Mean cost", "Link bytes", "x - y"))


def test_a_logs_ranges_are_replayed_as_slices_if_capacities_are_in_bytes(tmp_path):
    (tmp_path / "sites.csv").write_text("id,x,y\na,0,0\n")
    (log := tmp_path / "log.csv").write_text(
        "url,status,client,content_range,bytes\n" + "/film,206,c,bytes 0-1/9000000,2\n" * 3
    )
    options = ["simulate", tmp_path / "sites.csv", "--crs", "metres", "--radius", 9, "--trace", log, "--policy", "lru"]
    table = run(*options, "--capacity", "1GB").stdout
    assert f"replayed as slices of {DEFAULT_SLICE_BYTES:,} bytes: 3 requests for slices, which sent users 6" in table
    whole = run_json(*options, "--capacity", "1GB", "--slice-size", 0)
    assert (whole["requests"], whole["backhaul_bytes"], "slice_bytes" in whole) == (1, 9_000_000, False)
    slots = run(*options, "--capacity", 5, "--slice-size", "1MiB")
    assert ("Ranges were" in slots.stdout, "--slice-size has no effect" in slots.stderr) == (False, True)
    assert "64KiB to 8MiB" in run(*options, "--slice-size", "1GB", expect=2).stderr
    assert "3, which simulate can replay as slices" in run("inspect", log).stdout
