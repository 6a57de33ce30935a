import shutil
import ssl
import time

import httpx
import pytest
import trustme

from cellcache_cli._testbed.processes import free_ports
from cellcache_cli._testbed.testbed import Testbed, all_converged, share_out
from cellcache_services import ApiError, Client, Policy
from tests.support.command import run
from tests.support.drills import DEMAND, NETWORK
from tests.support.origins import Answer
from tests.support.testbeds import QUICK, converge, eventually, http, load

pytestmark = pytest.mark.slow
SECRETS = {"secret": "first-cluster-secret", "token": "first-operator-token", "read_token": "first-read-token"}


def status_of(url, credential=None, method="GET", **options):
    headers = {"Authorization": f"Bearer {credential}"} if credential else {}
    return http.request(method, url, headers=headers, **options).status_code


def test_credentials_are_separate_rotate_without_downtime_and_are_never_logged(testbed):
    files = {name: testbed.folder / name for name in SECRETS}
    for name, path in files.items():
        path.write_text(SECRETS[name])
    testbed.secret, reads = (
        f"@{files['secret']}",
        {"read_token": f"@{files['read_token']}", "log_level": "debug", "log_format": "json"},
    )
    testbed.client = Client(testbed.url, f"@{files['token']}")
    testbed.start_redis()
    testbed.start_coordinator(token=f"@{files['token']}", **reads)
    agents = [testbed.start_agent(group, **reads) for group in share_out(NETWORK, 2)]
    testbed.wait_until_ready(testbed.url, *(agent.url for agent in agents))
    load(testbed, NETWORK, DEMAND, **QUICK)

    given = [None, *SECRETS.values()]
    for url, method, body, expected in (
        (f"{testbed.url}/v1/status", "GET", None, [401, 401, 200, 200]),
        (f"{testbed.url}/metrics", "GET", None, [401, 401, 200, 200]),
        (f"{testbed.url}/v1/probabilities", "POST", {}, [401, 401, 200, 200]),
        (f"{testbed.url}/v1/jobs", "POST", {}, [401, 401, 422, 401]),
        (f"{testbed.url}/v1/agents", "POST", {}, [401, 422, 401, 401]),
        (f"{agents[0].url}/v1/stations", "GET", None, [401, 401, 401, 200]),
        (f"{agents[0].url}/v1/notices", "POST", {}, [401, 422, 401, 401]),
        (f"{agents[0].url}/v1/hearsay", "POST", {}, [401, 422, 401, 401]),
        (f"{agents[0].url}/healthz", "GET", None, [200] * 4),
    ):
        assert [status_of(url, each, method, json=body) for each in given] == expected, url

    for step in ("{old},{new}", "{new},{old}", "{new}"):
        for name, path in files.items():
            path.write_text(step.format(old=SECRETS[name], new=SECRETS[name].replace("first", "later")))
        time.sleep(1.3)
        assert testbed.client.status().stations_live == len(NETWORK)
    converge(testbed, "robr", **QUICK)
    assert status_of(f"{testbed.url}/v1/status", SECRETS["token"]) == 401
    logs = "".join(path.read_text() for path in testbed.folder.glob("*.log"))
    assert '"message": "epoch' in logs
    password = testbed.redis_url.split(":")[2].partition("@")[0]
    assert not [
        word for word in ("cluster-secret", "operator-token", "read-token", password, "cannot deliver") if word in logs
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["coordinator", "--token", "operator-token", "--host", "0.0.0.0"], "CELLCACHE_READ_TOKEN"),
        (["agent", "--stations", "a", "--host", "0.0.0.0"], "CELLCACHE_READ_TOKEN"),
        (["coordinator", "--token", "cluster-secret"], "must differ"),
        (["coordinator", "--token", "short"], "at least 8"),
    ],
)
def test_unsafe_settings_are_refused(arguments, message):
    assert message in run(*arguments, "--secret", "cluster-secret", expect=2).stderr


def test_tls_between_all_parts(testbed):
    if not shutil.which("redis-server"):
        pytest.skip("redis-server is not installed")
    authority, (redis_port, *ports) = trustme.CA(), free_ports(3)
    certificate, tls = (
        authority.issue_cert("127.0.0.1"),
        {name: testbed.folder / name for name in ("tls_ca", "tls_cert", "tls_key")},
    )
    for blob, path in zip(
        (authority.cert_pem, certificate.cert_chain_pems[0], certificate.private_key_pem), tls.values(), strict=True
    ):
        blob.write_to_path(path)
    flags = f"--bind 127.0.0.1 --port 0 --tls-port {redis_port} --tls-auth-clients no --dir {testbed.folder}".split()
    testbed.spawn(
        "redis",
        ["redis-server", *flags, "--tls-cert-file", str(tls["tls_cert"]), "--tls-key-file", str(tls["tls_key"])],
        {},
    )
    testbed.redis_url, url = f"rediss://127.0.0.1:{redis_port}", testbed.url.replace("http", "https")
    testbed.start_coordinator(**tls)
    for group, port in zip(share_out(NETWORK, 2), ports, strict=True):
        testbed.start_agent(group, port, coordinator_url=url, **tls)

    secure = httpx.Client(
        verify=ssl.create_default_context(cafile=tls["tls_ca"]),
        transport=httpx.HTTPTransport(retries=8, verify=ssl.create_default_context(cafile=tls["tls_ca"])),
        trust_env=False,
    )
    eventually(lambda: secure.get(f"{url}/readyz").is_success)
    with pytest.raises(ApiError, match="CERTIFICATE_VERIFY_FAILED"):
        Client(url).status()
    testbed.client = Client(url, testbed.token, tls_ca=tls["tls_ca"])
    start = load(testbed, NETWORK, DEMAND, **QUICK)
    assert converge(testbed, "robr", **QUICK).miss_probability < start.miss_probability


@pytest.fixture(scope="module")
def bed(tmp_path_factory, origin):
    with Testbed(tmp_path_factory.mktemp("open")) as bed:
        load(bed, NETWORK, DEMAND, 1, {"origin": origin.url}, fill=False)
        yield bed


def test_a_page_on_another_origin_cannot_use_a_loopback_demo(bed, origin, browser):
    origin.answers["page"] = Answer(b"<!doctype html>", headers={"Content-Type": "text/html"})
    page, statuses = browser.new_page(), []
    page.on("response", lambda response: statuses.append(response.status))
    page.goto(f"{origin.url}/page")
    item = f"{bed.agents[0].url}/v1/stations/{NETWORK.ids[0]}/content/planted"
    page.evaluate(
        """([coordinator, item]) => Promise.allSettled([
            fetch(`${coordinator}/v1/probabilities`, {method: "POST", mode: "no-cors", body: "{}"}),
            fetch(`${coordinator}/v1/status`),
            fetch(item, {mode: "no-cors"}),
        ])""",
        [bed.url, item],
    )
    assert (set(statuses[1:]) <= {403}, origin.asked["planted"]) == (True, 0)
    assert http.get(f"{bed.url}/v1/status", headers={"Host": "rebound.example"}).status_code == 403
    assert http.get(f"{bed.url}/v1/status", headers={"Origin": origin.url.removesuffix("/files")}).status_code == 403
    assert http.get(item).is_success


def test_too_many_listeners_get_429(bed):
    crowd = httpx.Client(limits=httpx.Limits(max_connections=None), trust_env=False)
    streams = [crowd.send(crowd.build_request("GET", f"{bed.url}/v1/events"), stream=True) for _ in range(201)]
    assert [stream.status_code for stream in streams] == [200] * 200 + [429]
    bed.client.set_policy(Policy())
    bed.wait_for(all_converged)
    crowd.close()
