import inspect
import os
import re

import pytest

import cellcache
from cellcache_cli._testbed.testbed import Testbed
from cellcache_services import Client
from cellcache_services._changes import Changes, DryRun
from tests.support import plain
from tests.support.command import run, run_json
from tests.support.files import ROOT
from tests.support.testbeds import QUICK, http, wanted_by_agents

pytestmark = pytest.mark.slow
SITES = ROOT / "deploy" / "sites.csv"


@pytest.fixture(scope="module")
def bed(tmp_path_factory, origin):
    with Testbed(tmp_path_factory.mktemp("ctl")) as bed:
        bed.start([["s1"]], origin=origin.url)
        bed.env = os.environ | {"CELLCACHE_URL": bed.url, "CELLCACHE_TOKEN": bed.token}
        run("ctl", "load", SITES, "--zipf", 1, "--items", 50, env=bed.env)
        run("ctl", "policy", *(f"{name}={value}" for name, value in QUICK.items()), env=bed.env)
        run("ctl", "wait", "--until", "held", env=bed.env)
        yield bed


def test_watching(bed, tmp_path):
    def ctl(*arguments):
        return run_json("ctl", *arguments, env=bed.env)

    placement = wanted_by_agents(bed)
    hit = plain.hit(cellcache.read_network(SITES), cellcache.Demand.zipf(1, 50), placement)
    assert ctl("watch", "--count", 1)["hit_probability"] == pytest.approx(hit)
    assert ctl("history")["points"][-1]["miss_probability"] == pytest.approx(1 - hit)
    assert set(ctl("stations", "s2")["held"]) == set(placement["s2"])
    assert sum(item["probability"] for item in ctl("items", "--limit", 50)["items"]) == pytest.approx(5)
    assert ctl("probabilities", "capacity=9")["hit_probability"] > ctl("probabilities")["hit_probability"]
    run("ctl", "placement", "--out", tmp_path / "live.csv", env=bed.env)
    assert cellcache.read_placement(tmp_path / "live.csv") == placement
    for command, words in (
        ("status", f"{1 - hit:.6g}"),
        ("placement", ", ".join(placement["s6"])),
        ("log", "converged"),
    ):
        assert words in run("ctl", command, env=bed.env).stdout


def test_a_replayed_trace_hits_as_the_simulator_says(bed, tmp_path):
    for what in ("network", "demand"):
        (tmp_path / what).write_text(run("ctl", "export", what, env=bed.env).stdout)
    assert len(cellcache.read_demand(tmp_path / "demand")) == 50
    run("ctl", "placement", "--out", tmp_path / "live.json", env=bed.env)
    (tmp_path / "trace.csv").write_text("item,station\n" + "".join(f"{n % 23 + 1},s{n % 6 + 1}\n" for n in range(300)))
    live = run_json("ctl", "replay", tmp_path / "trace.csv", "--connections", 3, env=bed.env)
    simulated = run_json("simulate", "network", "--trace", "trace.csv", "--placement", "live.json", cwd=tmp_path)
    assert (live["requests"], live["failed"], live["hits"]) == (300, 0, simulated["hits"])
    assert 0 < live["hits"] < 300


def test_steering(bed):
    def ctl(*arguments):
        return run_json("ctl", *arguments, env=bed.env)

    assert ctl("pin", "49", "--wait", 30)["state"] == "done"
    drain = ctl("drain", "s1", "--wait", 30)
    assert [name for name, items in wanted_by_agents(bed).items() if "49" not in items] == ["s1"]
    assert ctl("rules")["drained"] == ["s1"]
    assert ctl("jobs", drain["id"])["stations"]["s1"] == "done"

    slow = ctl("plan", "--time-limit", 60, "--no-wait")
    assert ctl("cancel", slow["id"])["state"] == "cancelled"
    plan = ctl("plan", "--time-limit", 0.5)
    ctl("apply", plan["id"])
    assert ctl("wait")["hit_probability"] == pytest.approx(plan["hit_probability"])
    assert "applied" in run("ctl", "plans", env=bed.env).stdout

    ctl("keys", "--ignore", "utm_*")
    ctl("keys", "--sort")
    assert ctl("keys") == {"ignore": ["utm_*"], "check": [], "sort": True, "drop_cookies": False}

    ctl("demand", "--zipf", 0.5, "--items", 60)
    ctl("network", SITES, "--capacity", 2)
    assert (len(bed.client.items()), bed.client.station("s2").capacity) == (60, 2)


def test_refusals_say_why_and_set_the_exit_status(bed):
    assert "token" in run("ctl", "pin", "1", "--url", bed.url, expect=2).stderr
    assert "algorithm" in run("ctl", "policy", "algorithm=magic", env=bed.env, expect=2).stderr
    assert "does not answer" in run("ctl", "wait", "--timeout", 0, "--url", "http://127.0.0.1:1", expect=1).stderr


def test_the_client_and_ctl_cover_the_whole_api(bed):
    paths = {path for path in http.get(f"{bed.url}/openapi.json").json()["paths"] if path.startswith("/v1/")}
    changes, previews = (inspect.getsource(Changes) + inspect.getsource(each) for each in (Client, DryRun))
    called = set(re.findall(r'"(/v1/[^"]*)"', changes))
    called |= {f"/v1/preview/{rest}" for rest in re.findall(r'"/v1/(?!preview)([^"]+)"', previews)}
    ours = {re.sub(r"{.*}", "", path) for path in paths if not re.match("/v1/(agents|triggers)", path)}
    assert ours == {re.sub(r"{.*}", "", path) for path in called}
    source = "".join(path.read_text() for path in (ROOT / "cli" / "cellcache_cli" / "_ctl").glob("*.py"))
    assert {name for name in dir(Client) if name[0] != "_"} - {"close"} == set(
        re.findall(r"(?:client|changes)\.(\w+)\(", source)
    )


def test_the_shell_completes_commands():
    words = {"_CELLCACHE_COMPLETE": "complete_bash", "COMP_WORDS": "cellcache ctl wa", "COMP_CWORD": "2"}
    assert sorted(run(env=os.environ | words).stdout.split()) == ["wait", "watch"]
