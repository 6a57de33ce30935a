import gzip
import json

import pytest
from prometheus_client.parser import text_string_to_metric_families

from cellcache import Demand
from cellcache_cli._testbed.testbed import Testbed, all_converged
from tests.support import plain
from tests.support.command import run, run_json
from tests.support.testbeds import converge, eventually, http, load

pytestmark = pytest.mark.slow
NETWORK = plain.scattered(6, 1)


@pytest.fixture(scope="module")
def bed(tmp_path_factory, redis_url):
    with Testbed(tmp_path_factory.mktemp("api"), redis_url=redis_url) as bed:
        load(bed, NETWORK, Demand.zipf(0.8, 100), processes=2)
        converge(bed, "robr")
        yield bed


def bearer(secret):
    return {"Authorization": f"Bearer {secret}", "Content-Type": "application/json"}


def detail(response, status):
    assert (response.status_code, response.headers["content-type"]) == (status, "application/problem+json")
    return response.json()["detail"]


@pytest.mark.parametrize("part", ["network", "demand", "policy"])
def test_changes_need_the_operators_token(bed, part):
    epoch = bed.client.status().epoch
    for headers in ({}, bearer("wrong"), bearer(bed.secret)):
        assert "token" in detail(http.put(f"{bed.url}/v1/{part}", json={}, headers=headers), 401)
    assert bed.client.status().epoch == epoch


def test_agents_need_the_cluster_secret(bed):
    batch = {"reply_to": bed.agents[1].url, "messages": []}
    for url in (f"{bed.agents[0].url}/v1/messages", f"{bed.url}/v1/agents"):
        for headers in ({}, bearer("wrong"), bearer(bed.token)):
            assert "cluster secret" in detail(http.post(url, json=batch, headers=headers), 401)
    assert http.post(f"{bed.agents[0].url}/v1/messages", json=batch, headers=bearer(bed.secret)).status_code == 204


@pytest.mark.parametrize(
    ("part", "body", "cause"),
    [
        ("policy", '{"algorithm": "magic"}', "algorithm"),
        ("policy", '{"turn_s": NaN}', "turn_s"),
        ("policy", '{"dead_s": 1}', "dead_s must be"),
        ("demand", "item,weight\na,-1", "weight"),
        ("network", '[{"id": "a", "x": 0, "y": 0, "capacity": 1}]', "radius"),
    ],
)
def test_bad_changes_are_refused_with_the_cause(bed, part, body, cause):
    epoch = bed.client.status().epoch
    assert cause in detail(http.put(f"{bed.url}/v1/{part}", content=body, headers=bearer(bed.token)), 422)
    assert bed.client.status().epoch == epoch


def test_an_oversized_body_is_refused_with_or_without_a_length(bed):
    url, chunk = f"{bed.agents[0].url}/v1/messages", b" " * 2**20
    for body in (chunk * 17, iter([chunk] * 17)):
        assert "limit" in detail(http.post(url, content=body, headers=bearer(bed.secret)), 413)


def test_both_services_answer_for_their_health(bed):
    for url, metric, value in (
        (bed.url, "cellcache_stations_live", 6),
        (bed.agents[0].url, "cellcache_agent_stations", 3),
    ):
        assert [http.get(url + path).status_code for path in ("/healthz", "/readyz", "/openapi.json")] == [200] * 3
        assert "https://" not in http.get(f"{url}/docs").raise_for_status().text
        families = {family.name: family for family in text_string_to_metric_families(http.get(f"{url}/metrics").text)}
        assert families[metric].samples[0].value == value
    assert "'nowhere'" in detail(http.get(f"{bed.agents[0].url}/v1/stations/nowhere/inventory"), 404)


def test_events_history_stations_and_ctl_agree_with_the_status(bed):
    status = bed.wait_for(all_converged)
    with http.stream("GET", f"{bed.url}/v1/events") as events:
        first = next(line for line in events.iter_lines() if line.startswith("data: "))
    assert json.loads(first.removeprefix("data: "))["miss_probability"] == status.miss_probability
    assert bed.client.history()[-1].miss_probability == status.miss_probability < status.levels.independent
    assert [(view.id, view.x) for view in bed.client.stations()] == list(zip(NETWORK.ids, NETWORK.sites.x, strict=True))
    assert run_json("ctl", "status", "--url", bed.url)["miss_probability"] == status.miss_probability


def test_a_second_agent_for_a_station_is_refused(bed):
    rival = bed.start_agent([bed.agents[0].stations[0]])
    eventually(lambda: f"the agent at {bed.agents[0].url} runs it" in rival.child.log.read_text())
    assert "refused" in detail(http.get(f"{rival.url}/readyz"), 503)
    assert http.get(f"{rival.url}/v1/stations").json() == {"stations": []}


def test_two_agents_cannot_share_a_state_folder(bed):
    settings = bed.agents[0].child.settings | {"CELLCACHE_PORT": "0"}
    assert "another agent" in run("agent", env=settings, expect=1).stderr


def test_uploads_are_read_like_files(bed):
    rows = "".join(
        f"{name};{x:.1f};{y:.1f}\r\n" for name, x, y in zip(NETWORK.ids, NETWORK.sites.x, NETWORK.sites.y, strict=True)
    )
    body = gzip.compress(f"Nom;X;Y\r\n{rows}s9;#N/A;0\r\n".replace(".", ",").encode("utf-16"))
    query = {"column": "id=Nom", "radius": "0.3km", "capacity": "3"}
    answer = http.put(f"{bed.url}/v1/network", params=query, content=body, headers=bearer(bed.token)).json()
    assert "line 8 skipped" in answer["warnings"][0]
    bed.wait_for(all_converged)
    assert [view.x for view in bed.client.stations()] == pytest.approx(NETWORK.sites.x, abs=0.05)
