"""The released client and `ctl` work with the new services, and the new client with the released ones."""

import json

import pytest

import cellcache
from cellcache_services import Policy
from tests.promises import use_client
from tests.support.released import NEW, PATIENT, WAIT_S, MixedTestbed

pytestmark = pytest.mark.slow
METHODS = "from cellcache_services import Client; print(*(name for name in vars(Client) if name[0] != '_'))"
COMMANDS = "import typer; from cellcache_cli._ctl import app; print(*typer.main.get_command(app).commands)"


@pytest.mark.parametrize("client", ["released", "new"])
def test_every_released_method_of_the_client_works(release, origin, tmp_path, client):
    program, services = (release, NEW) if client == "released" else (NEW, release)
    with MixedTestbed(tmp_path, services) as bed:
        bed.start([["a", "b", "c"]], origin=origin.url)
        used = json.loads(program.python(use_client.__file__, bed.url, bed.token, json.dumps(PATIENT)))
    assert set(release.python("-c", METHODS).split()) <= set(used)


class Ctl:
    """The released command, which notes what was run."""

    def __init__(self, run, bed):
        self.used, self._run, self._options = set(), run, ("--json", f"--url={bed.url}", f"--token={bed.token}")

    def __call__(self, command, *arguments):
        self.used.add(command)
        return json.loads(self._run("ctl", command, *arguments, *self._options))


def test_every_released_ctl_command_works(release, released_command, origin, tmp_path):
    sites = tmp_path / "regions.json"
    stations = [{"id": name, "capacity": 2} for name in "ab"]
    sites.write_text(json.dumps({"stations": stations, "regions": [{"stations": ["a", "b"], "weight": 1}]}))
    with MixedTestbed(tmp_path / "testbed", NEW) as bed:
        bed.start([["a", "b"]], origin=origin.url)
        bed.client.set_policy(Policy(**PATIENT))
        ctl = Ctl(released_command, bed)
        load(ctl, sites)
        read(ctl, bed)
        steer(ctl, bed)
    assert ctl.used == set(release.python("-c", COMMANDS).split())


def load(ctl, sites):
    epoch = ctl("load", sites, "--zipf", 1, "--items", 10)["epoch"]
    assert ctl("network", sites, "--capacity", 3) == {"epoch": epoch + 1}
    assert ctl("demand", "--zipf", 0.8, "--items", 20) == {"epoch": epoch + 2}
    assert ctl("policy", "algorithm=rrbr", "--restart") == {"epoch": epoch + 3}
    assert ctl("wait", "--until", "held", "--timeout", WAIT_S)["epoch"] == epoch + 3


def read(ctl, bed):
    status, best = bed.rest(), {"a": ["4", "5", "6"], "b": ["1", "2", "3"]}
    assert ctl("status")["hit_probability"] == pytest.approx(cellcache.Demand.zipf(0.8, 20).popularity[:6].sum())
    assert ctl("watch", "--count", 1)["state"] == "converged"
    assert {view["id"]: sorted(view["held"]) for view in ctl("stations")["stations"]} == best
    assert {station: sorted(items) for station, items in ctl("placement")["placement"].items()} == best
    assert ctl("export", "demand") == {"format": 1, "zipf": 0.8, "items": 20}
    assert [view["held_by"] for view in ctl("items", "--offset", 5, "--limit", 2)["items"]] == [0.5, 0]
    assert sum(ctl("probabilities")["probabilities"].values()) == pytest.approx(3)
    assert ctl("history")["points"][-1]["epoch"] == status.epoch
    assert "change" in {event["kind"] for event in ctl("log")["events"]}
    replayed = ctl("replay", "--requests", 40)
    assert (replayed["requests"], replayed["failed"]) == (40, 0) and replayed["hits"] > 0


def steer(ctl, bed):
    targets = {"pin": "new", "ban": "1", "drain": "a"}
    for action, target in (targets | {"purge": "2"}).items():
        assert ctl(action, target, "--wait", WAIT_S)["state"] == "done"
    assert ctl("rules") == {"pinned": ["new"], "banned": ["1"], "drained": ["a"], "absent": {}}
    for action, target in targets.items():
        assert ctl(f"un{action}", target, "--wait", WAIT_S)["state"] == "done"
    assert [job["state"] for job in ctl("jobs")["jobs"]] == ["done"] * 4 + ["superseded"] * 3
    planned = ctl("plan", "--algorithm", "robr")
    assert bed.rest(ctl("apply", planned["id"])["applied_epoch"]).hit_probability == pytest.approx(
        planned["hit_probability"]
    )
    # A plan this small may end before the command has started.
    assert ctl("cancel", bed.client.start_plan(time_limit=600).id)["state"] in ("cancelled", "done")
    assert [plan["state"] for plan in ctl("plans")["plans"]][1:] == ["applied"]
