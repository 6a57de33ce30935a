import subprocess
import sys

import pytest

from cellcache_cli._testbed.testbed import Testbed
from tests.support import fuzzing
from tests.support.drills import DEMAND, NETWORK
from tests.support.excess import EXCESSES, refusal_of
from tests.support.testbeds import load

pytestmark = pytest.mark.slow


def test_mutated_files_are_read_or_refused():
    for seed in range(1500):
        try:
            fuzzing.fuzz_file(seed)
        except Exception as error:
            pytest.fail(f"seed {seed}: {error!r}")


def test_mutated_messages_and_headers_are_taken_or_refused():
    assert fuzzing.fuzz_messages(range(5000)) > 100


@pytest.fixture(scope="module")
def bed(tmp_path_factory, origin):
    with Testbed(tmp_path_factory.mktemp("schemathesis")) as bed:
        load(bed, NETWORK, DEMAND, 1, {"origin": origin.url})
        yield bed


@pytest.mark.parametrize("who", ["agent", "operator", "coordinator's agents"])
def test_schemathesis_finds_no_server_error(bed, tmp_path, who):
    url, credential, scope = {
        "agent": (bed.agents[0].url, bed.secret, []),
        "operator": (bed.url, bed.token, ["--exclude-path-regex", "/v1/(events|agents)"]),  # the stream never ends
        "coordinator's agents": (bed.url, bed.secret, ["--include-path-regex", "/v1/agents"]),
    }[who]
    (tmp_path / "schemathesis.toml").write_text('[parameters]\n"body.wait_s" = 0\n')
    options = [
        "--checks",
        "not_a_server_error",
        "--max-examples",
        "15",
        "--seed",
        "1",
        "--phases",
        "examples,coverage,fuzzing",
    ]
    command = [
        sys.executable,
        "-m",
        "schemathesis.cli",
        "run",
        f"{url}/openapi.json",
        "-H",
        f"Authorization: Bearer {credential}",
    ]
    done = subprocess.run([*command, *options, *scope], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-6000:]
    assert "Traceback" not in bed.coordinator.log.read_text() + bed.agents[0].child.log.read_text()


@pytest.mark.parametrize("name", EXCESSES)
def test_input_past_a_limit_is_refused_under_a_memory_cap(tmp_path, name):
    assert EXCESSES[name][1] in refusal_of(name, tmp_path)[0]
