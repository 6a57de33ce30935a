"""The files that a release wrote open whole, and score the same."""

import json

import pytest

from tests.promises import read_files
from tests.support.released import MixedTestbed
from tests.support.testbeds import http

pytestmark = pytest.mark.slow
NAMES = ["news", "007", "7", "café, bar", '/v/1.mp4?a=%2F&b="c"', "=sum", *(f"clip {i}" for i in range(14))]
ITEMS = [{"item": name, "weight": 100 / rank} for rank, name in enumerate(NAMES, 1)]
SITES = list(enumerate({"id": name, "radius": 300} for name in ("01", "Süd, 2", "c")))

#: What the release is given. The tests open what it writes. Bytes come last: no demand without sizes can follow them.
CASES = {
    "slots in metres": (
        {"crs": "metres", "stations": [s | {"x": 250 * i, "y": 90 * i, "capacity": 3 + i} for i, s in SITES]},
        {"items": ITEMS},
    ),
    "regions and zipf": (
        {
            "stations": [{"id": name, "capacity": 4} for name in "abc"],
            "regions": [{"stations": list(names), "weight": i} for i, names in enumerate(["ab", "bc", "c", "abc"], 1)],
        },
        {"zipf": 0.8, "items": 30},
    ),
    "bytes in degrees": (
        {"stations": [s | {"lon": 13.4 + i / 400, "lat": 52.5, "capacity_bytes": 9000} for i, s in SITES]},
        {"items": [item | {"size": 1000 + 700 * (i % 4)} for i, item in enumerate(ITEMS)]},
    ),
}


@pytest.fixture(scope="module")
def written(release, released_command, tmp_path_factory):
    """For each case: the folder of released files, and what the release itself reads from them."""
    folders = {case: tmp_path_factory.mktemp("files") for case in CASES}
    with MixedTestbed(tmp_path_factory.mktemp("testbed"), release) as bed:
        bed.start([])
        headers = {"Authorization": f"Bearer {bed.token}"}
        for case, folder in folders.items():
            network, demand = CASES[case]
            for part, document in (("demand", demand), ("network", network)):
                http.put(f"{bed.url}/v1/{part}", json=document, headers=headers).raise_for_status()
                (folder / f"{part}.json").write_text(released_command("ctl", "export", part, "--url", bed.url))
            options = ("--demand", folder / "demand.json", "--algorithm", "robr", "--out", folder / "plan.json")
            released_command("plan", folder / "network.json", *options)
    read = json.loads(release.python(read_files.__file__, *folders.values()))
    return {case: (folder, read[str(folder)]) for case, folder in folders.items()}


@pytest.mark.parametrize("case", CASES)
def test_released_files_open_whole(written, case):
    folder, released = written[case]
    new, plan = read_files.contents(folder), json.loads((folder / "plan.json").read_text())
    assert new["exact"] == released["exact"]
    assert new["computed"] == pytest.approx(released["computed"], rel=1e-9)
    assert new["exact"]["placements"] == [plan["placement"]] * 3
    assert new["computed"]["hit_probability 2"] == pytest.approx(plan["hit_probability"], rel=1e-9)
