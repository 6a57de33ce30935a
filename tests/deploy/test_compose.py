"""No container runs here. The services run as processes, each on a loopback address of its own."""

import re
import shutil
import subprocess
import sys

import pytest
import yaml

import cellcache
from cellcache_cli._processes import free_ports
from cellcache_services import Client
from tests.support import plain
from tests.support.command import COMMAND, run
from tests.support.drills import seconds_until
from tests.support.files import ROOT
from tests.support.testbeds import eventually, http

COMPOSE = ROOT / "docker-compose.yml"


def check_schema(path):
    subprocess.run([sys.executable, "-m", "check_jsonschema", "--builtin-schema", "compose-spec", path], check=True)


def test_the_compose_file_is_what_the_command_writes_and_passes_its_schema(tmp_path):
    shutil.copytree(ROOT / "deploy", tmp_path / "deploy", ignore=shutil.ignore_patterns("scenario"))
    run("compose", "deploy/sites.csv", "--zipf", 0.8, "--items", 1000, "--scenario", "deploy/scenario", cwd=tmp_path)
    for name in ("docker-compose.yml", "deploy/scenario/network.json", "deploy/scenario/demand.json"):
        assert (tmp_path / name).read_text() == (ROOT / name).read_text()
    check_schema(COMPOSE)
    assert "exists" in run("compose", "deploy/sites.csv", cwd=tmp_path, expect=2).stderr


def test_only_the_dashboard_is_published_and_only_to_this_machine():
    services = yaml.safe_load(COMPOSE.read_text())["services"]
    assert [port for service in services.values() for port in service.get("ports", [])] == ["127.0.0.1:8000:8000"]


def test_odd_station_names_stay_text(tmp_path):
    (tmp_path / "sites.csv").write_text('id,x,y\n"$HOME, yes",0,0\n007,50,0\n')
    run("compose", "sites.csv", "--radius", 99, "--capacity", 2, "--processes", 1, "--source", ROOT, cwd=tmp_path)
    check_schema(tmp_path / "docker-compose.yml")
    services = yaml.safe_load((tmp_path / "docker-compose.yml").read_text())["services"]
    assert '--stations="$$HOME, yes",007' in services["agent-1"]["command"]


class Stack:
    """Does what Docker would: volumes become folders, and host names become addresses."""

    def __init__(self, bed):
        self.bed, self.services = bed, yaml.safe_load(COMPOSE.read_text())["services"]
        self.address = {name: f"127.0.0.{number}" for number, name in enumerate(self.services, 2)}
        self.ports = dict(zip(("8000", "6379"), free_ports(2), strict=True))
        self.children = {}

    def translated(self, name, text):
        for source, target, *_ in (volume.split(":") for volume in self.services[name].get("volumes", [])):
            folder = ROOT / source if source.startswith(".") else self.bed.folder / f"volume-{source}"
            folder.mkdir(exist_ok=True)
            text = re.sub(rf"^(@?){target}\b", rf"\1{folder}", text)
        text = re.sub(r"(?<=//)[\w-]+(?=:)", lambda host: self.address[host[0]], text)
        text = re.sub(r"(^|(?<=:))(8000|6379)\b", lambda port: str(self.ports[port[0]]), text)
        return text.replace("0.0.0.0", self.address[name])

    def healthy(self, name):
        kind, *check = self.services[name]["healthcheck"]["test"]
        if kind == "CMD-SHELL":
            check = ["sh", "-c", check[0].replace("-cli", f"-cli -h {self.address[name]} -p {self.ports['6379']}")]
        else:
            check = [sys.executable, "-c", self.translated(name, check[2].replace("//127.0.0.1", f"//{name}"))]
        return subprocess.run(check, capture_output=True, check=False).returncode == 0

    def up(self):
        for name, service in self.services.items():
            for other, need in service.get("depends_on", {}).items():
                if need["condition"] == "service_healthy":
                    eventually(lambda other=other: self.healthy(other), 60)
                else:
                    assert self.children[other].process.wait(60) == 0
            command = [self.translated(name, word) for word in service["command"]]
            command = [*COMMAND, *command] if "build" in service else [*command, "--port", str(self.ports["6379"])]
            variables = {key: self.translated(name, value) for key, value in service.get("environment", {}).items()}
            self.children[name] = self.bed.spawn(name, command, variables)


def test_its_services_converge_fill_their_caches_and_serve_traffic(testbed):
    if not shutil.which("redis-server"):
        pytest.skip("redis-server is not installed")
    (stack := Stack(testbed)).up()
    url = stack.translated("coordinator", "http://coordinator:8000")
    token = stack.translated("coordinator", "@/operator/token")
    run("ctl", "wait", "--until", "held", "--timeout", 90, "--url", url, "--token", token)
    with Client(url, token) as client:
        seconds_until(lambda: client.status().hits > 20)
        placement = client.placement().placement
    network = cellcache.read_network(ROOT / "deploy" / "sites.csv")
    assert len(placement) == len(network)
    assert plain.largest_gain(network, cellcache.Demand.zipf(0.8, 1000), placement) < 1e-12
    assert all(stack.healthy(name) for name, service in stack.services.items() if "healthcheck" in service)
    assert http.get(f"{url}/v1/status").status_code == 401
