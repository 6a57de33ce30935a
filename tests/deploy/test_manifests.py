import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from cellcache_agent._settings import AgentSettings
from cellcache_coordinator._settings import CoordinatorSettings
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


def test_the_alert_rules_pass_promtool():
    promtool("check", "rules", DEPLOY / "monitoring" / "alerts.yml")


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
