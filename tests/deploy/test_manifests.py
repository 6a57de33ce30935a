import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from urllib.parse import urlsplit

import pytest
import yaml

from cellcache_agent._settings import AgentSettings
from cellcache_coordinator._settings import CoordinatorSettings
from cellcache_services._credentials import text_of
from cellcache_services._settings import is_loopback
from tests.support.command import run
from tests.support.drills import start
from tests.support.files import ROOT
from tests.support.testbeds import QUICK, http
from tests.support.users import content_url, fetch

DEPLOY = ROOT / "deploy"


def promtool(*arguments, **options):
    if not shutil.which("promtool"):
        pytest.skip("promtool is not installed")
    subprocess.run(["promtool", *arguments], check=True, text=True, **options)


def test_the_kubernetes_manifests_pass_their_schemas():
    validate = Path(sys.executable).with_name("kubernetes-validate")
    manifests = sorted((DEPLOY / "kubernetes").glob("*.yaml"))
    done = subprocess.run([validate, "--strict", *manifests], capture_output=True, text=True, check=True)
    assert done.stdout.count("passed") == sum(len(list(yaml.safe_load_all(m.read_text()))) for m in manifests)


def test_every_variable_in_the_deployment_files_is_a_setting():
    files = [*DEPLOY.glob("kubernetes/*"), *DEPLOY.glob("systemd/*"), ROOT / "docker-compose.yml"]
    used = {name.lower() for path in files for name in re.findall(r"CELLCACHE_([A-Z_]+)", path.read_text())}
    assert {"secret", "shard"} <= used <= AgentSettings.model_fields.keys() | CoordinatorSettings.model_fields.keys()


def test_each_agents_pod_is_reached_at_the_address_that_it_redirects_to():
    agents, _ = yaml.safe_load_all((DEPLOY / "kubernetes" / "agents.yaml").read_text())
    ingress, *services = yaml.safe_load_all((DEPLOY / "kubernetes" / "users.yaml").read_text())
    pod_of = {
        each["metadata"]["name"]: each["spec"]["selector"]["statefulset.kubernetes.io/pod-name"] for each in services
    }
    reached = {
        f"http://{rule['host']}": pod_of[rule["http"]["paths"][0]["backend"]["service"]["name"]]
        for rule in ingress["spec"]["rules"]
    }
    variables = {each["name"]: each.get("value") for each in agents["spec"]["template"]["spec"]["containers"][0]["env"]}
    assert reached == {
        variables["CELLCACHE_PUBLIC_URL"].replace("$(INDEX)", str(index)): f"{agents['metadata']['name']}-{index}"
        for index in range(agents["spec"]["replicas"])
    }


@pytest.mark.parametrize("unit", sorted(DEPLOY.glob("systemd/*")), ids=lambda path: path.name)
def test_systemd_takes_the_unit_and_the_manual_names_its_files(unit, tmp_path):
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd is not installed")
    (tmp_path / unit.name).write_text(unit.read_text().replace("/opt/cellcache", sys.prefix))
    done = subprocess.run(
        ["systemd-analyze", "verify", tmp_path / unit.name], capture_output=True, text=True, check=True
    )
    assert unit.name not in done.stderr
    (file,) = re.findall(r"EnvironmentFile=-?(.*)", unit.read_text())
    assert file in (ROOT / "docs/how-to/deploy.md").read_text()


@pytest.mark.parametrize(("service", "kind"), [("coordinator", CoordinatorSettings), ("agent", AgentSettings)])
def test_the_systemd_example_gives_each_service_a_redis_that_it_can_reach(service, kind, tmp_path, monkeypatch):
    example = (ROOT / "docs/how-to/deploy.md").read_text().partition("## systemd")[2]
    run(*re.search(r"cellcache (secrets [^`\n]*)", example)[1].split(), cwd=tmp_path)
    unit, files = (DEPLOY / "systemd" / f"cellcache-{service}.service").read_text(), tmp_path / "keys"
    lines = [*re.findall(r"(?m)^Environment=(.*)", unit), re.search(rf"(?s){service}.env.*?ini\n(.*?)`", example)[1]]
    folder = files / "agent" if service == "agent" else files
    for line in " ".join(lines).replace("/etc/cellcache", str(folder)).split():
        monkeypatch.setenv(*line.split("=", 1))
    url = urlsplit(text_of(kind().redis_url.get_secret_value(), "Redis URL"))
    assert (is_loopback(url.hostname), bool(url.password)) == (False, True)


def test_every_supervisor_waits_for_longer_than_an_agent_takes_to_stop():
    timeout_s = AgentSettings.model_fields["stop_timeout"].default
    pod = next(yaml.safe_load_all((DEPLOY / "kubernetes/agents.yaml").read_text()))["spec"]["template"]["spec"]
    (notice,) = (each["value"] for each in pod["containers"][0]["env"] if each["name"] == "CELLCACHE_STOP_NOTICE")
    unit = (DEPLOY / "systemd/cellcache-agent.service").read_text()
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    waits_s = [pod["terminationGracePeriodSeconds"] - int(notice), int(re.search(r"TimeoutStopSec=(\d+)", unit)[1])]
    waits_s += [int(each["stop_grace_period"][:-1]) for name, each in services.items() if name.startswith("agent-")]
    assert len(waits_s) == 8 and min(waits_s) > timeout_s + 1


def test_the_slim_install_is_a_part_of_the_whole():
    whole, slim = (tomllib.loads((ROOT / at / "pyproject.toml").read_text())["project"] for at in (".", "node_agent"))
    assert set(slim["dependencies"]) < set(whole["dependencies"])
    for key in ("version", "requires-python", "scripts"):
        assert slim[key] == whole[key]


def test_the_alert_rules_pass_promtool():
    promtool("check", "rules", DEPLOY / "monitoring" / "alerts.yml")


def test_an_alert_fires_when_a_target_vanishes_but_not_when_it_is_replaced():
    promtool("test", "rules", Path(__file__).with_name("vanishing_targets.yml"))


def test_alerts_and_grafana_use_metrics_that_exist_and_no_label_names_a_station(testbed, origin):
    start(testbed, origin, QUICK, processes=1)
    agent = testbed.agents[0]
    fetch(content_url(agent.url, agent.stations[0], "1"))
    pages = [http.get(f"{url}/metrics").text for url in (testbed.url, agent.url)]
    for page in pages:
        promtool("check", "metrics", input=page)
    used = {name for path in DEPLOY.glob("monitoring/*") for name in re.findall(r"cellcache_\w+", path.read_text())}
    assert {"cellcache_gap"} <= used <= set(re.findall(r"^cellcache_\w+", "".join(pages), re.MULTILINE))
    assert not set(re.findall(r'="(.*?)"', "".join(pages))) & set(agent.stations)
