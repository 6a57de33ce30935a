"""Mutated fields, triggers and messages are handled or refused. `FUZZ_TIMES=50` runs fifty times as many seeds."""

import json
import os
import random
import subprocess
import sys

import pytest
from pydantic import ValidationError

from cellcache import Demand, Network
from cellcache_agent._http import fields
from cellcache_cli._testbed.testbed import Testbed, all_converged
from cellcache_services._wire.messages import Batch
from tests.support import field_fuzzing, message_fuzzing
from tests.support.files import ROOT
from tests.support.fuzzing import mutated
from tests.support.message_fuzzing import mutated_json
from tests.support.testbeds import QUICK, http, load

TIMES = int(os.environ.get("FUZZ_TIMES", "1"))
HEADER = {"sender": "b", "epoch": 1, "incarnation": 1, "version": 1, "clock": 1}


def each_seed(attempt, count):
    for seed in range(count * TIMES):
        try:
            yield attempt(seed)
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise


def test_fields_and_slice_ids():
    list(each_seed(field_fuzzing.fuzz_fields, 1500))


def test_messages_between_agents_and_their_replies():
    routes = set().union(*each_seed(message_fuzzing.fuzz_agents, len(message_fuzzing.RUNS)))
    assert routes == {"messages", "lookups", "notices", "hearsay", "invalidations", "relay"}


@pytest.mark.parametrize("text", ["bytes 6-5/9", "bytes 0-9/9", "bytes 9-2/*"])
def test_a_content_range_that_cannot_be_true_is_invalid(text):
    assert fields.part_of({"content-range": text}) is None


def test_a_weight_above_one_is_malformed():
    assert fields.weighted("en;q=1.5, de;q=1.000") == {"en": 0, "de": 1}


def test_a_clock_that_leaves_no_room_to_count_is_refused():
    message = {"to": ["a"], "header": HEADER | {"clock": 2**53 - 1}, "body": {"kind": "ask"}}
    with pytest.raises(ValidationError, match="less than 2\\^52"):
        Batch.model_validate({"reply_to": "http://b", "messages": [message]})


def test_no_parser_takes_quadratic_time():
    """The texts are so long that such a parser would take many minutes. Only a process can be stopped in a regex."""
    code = "from tests.support.field_fuzzing import read_long_texts; read_long_texts()"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True, timeout=120)


@pytest.fixture(scope="module")
def bed(tmp_path_factory, origin):
    with Testbed(tmp_path_factory.mktemp("fuzzing")) as bed:
        network = Network.from_regions([("ab", 1)], capacity=3)
        load(bed, network, Demand.zipf(1, 20), 1, {"origin": origin.url}, **QUICK)
        yield bed


def post_mutated(bed, url, credential, documents, count, fixed=()):
    """Return the statuses. The bytes are mutated too, unless some fields must stay, as addresses must."""

    def post(seed):
        dice = random.Random(seed)
        body = mutated_json(json.dumps(dice.choice(documents)), dice, fixed)
        body = mutated(body, dice) if seed % 4 == 0 and not fixed else body
        headers = {"authorization": f"Bearer {credential}", "content-type": "application/json"}
        response = http.post(url, content=body, headers=headers)
        assert response.status_code < 500, body
        return response.status_code

    statuses = set(each_seed(post, count))
    assert "Traceback" not in bed.coordinator.log.read_text() + bed.agents[0].child.log.read_text()
    return statuses


def test_cdni_triggers(bed):
    patterns = [{"pattern": "https://*.example.com:443/a/$*?*", "case-sensitive": True, "match-query-string": True}]
    urls = ["https://user@www.example.com:8443/a/../%7e?b#c"]
    triggers = [
        {"type": "preposition", "content.urls": urls, "metadata.urls": urls},
        {"type": "invalidate", "content.patterns": patterns, "content.ccid": ["a"]},
        {"type": "purge", "content.urls": urls, "content.patterns": patterns, "size": 1},
    ]
    commands = [{"trigger": each, "cdn-path": ["AS1:1"]} for each in triggers]
    commands.append({"cancel": ["http://a/v1/triggers/1"], "cdn-path": ["AS1:1"]})
    assert {201, 400, 404} <= post_mutated(bed, f"{bed.url}/v1/triggers", bed.token, commands, 60)
    assert http.get(f"{bed.url}/v1/triggers").is_success
    bed.wait_for(all_converged)


def test_an_agents_routes(bed, origin):
    """It comes after the wait for rest, since a station believes a neighbour's false incarnation."""
    header = HEADER | {"epoch": bed.client.status().epoch}
    message = {"to": ["a"], "header": header, "body": {"kind": "update", "items": {"others": ["1"]}}}
    summary = {"station": "c", "series": 1, "version": 1, "bits": 20, "added": {}, "removed": {}, "takes_misses": True}
    for route, document in {
        "lookups": {"to": ["a"], "item": "/1", "describe": True},
        "notices": {"to": ["a"], "item": "/1", "size": 5, "copies": 1, "in_reach": 2, "chosen": "a"},
        "hearsay": {"requests": [["/1", 5, {"a": 1}]], "summaries": [summary]},
        "invalidations": {"to": ["a"], "item": "/1", "etag": '"1"'},
        "messages": {"reply_to": origin.url, "messages": [message]},
    }.items():
        url, fixed = f"{bed.agents[0].url}/v1/{route}", ["reply_to"] * (route == "messages")
        statuses = post_mutated(bed, url, bed.secret, [document], 50, fixed)
        assert min(statuses) < 300 and 422 in statuses
    assert http.get(f"{bed.agents[0].url}/readyz").is_success


def test_the_coordinators_routes_for_agents(bed, origin):
    """It comes last, because a registration may take a station over, or raise the epoch."""
    epoch, known = bed.client.status().epoch, {"terms": "0", "network": "0", "draws": ""}
    first = {"protocol": 2, "process": "f", "url": origin.url, "stations": ["c"], "network_level": 3}
    later = first | {"shard": {"index": 0, "count": 1}, "leaving": ["a"], "epoch": epoch, "revision": "r"}
    later |= {"configured": ["a"], "known": known, "kept": {"policy": "0"}, "kept_at": 1.5}
    url = f"{bed.url}/v1/agents"
    secret = {"authorization": f"Bearer {bed.secret}", "content-type": "application/json"}
    assert http.post(url, content=json.dumps(first | {"leaving": ["\ud800"]}), headers=secret).status_code == 422
    assert {200, 422} <= post_mutated(bed, url, bed.secret, [first, later, later | {"protocol": 1}], 100, ["url"])
    backup = {"parts": {"policy": '{"algorithm": "lru"}', "changed_at": "1.5", "network": "{}", "seal": "0"}}
    assert 422 in post_mutated(bed, f"{url}/backup", bed.secret, [backup], 30)
    assert http.get(f"{bed.url}/readyz").is_success
