"""Sectors, polygons and measurements on a live network."""

import pytest
import shapely
from playwright.sync_api import expect

import cellcache
from cellcache import Demand
from cellcache_cli._testbed.testbed import Testbed
from cellcache_services import ApiError
from tests.support import plain, shapes
from tests.support.files import real_file
from tests.support.testbeds import QUICK, converge, http, load

pytestmark = pytest.mark.slow
DEMAND = Demand.zipf(0.8, 200)
#: The share of the map's painted pixels that lie in each quarter around the mast: north-east, then clockwise.
QUARTERS = """() => {
  const canvas = document.getElementById('map'), { width, height } = canvas;
  const { data } = canvas.getContext('2d').getImageData(0, 0, width, height), counts = [0, 0, 0, 0];
  for (let at = 0; at < width * height; at++) {
    const [east, north] = [at % width > width / 2, at / width < height / 2];
    if (data[4 * at + 3]) counts[north ? (east ? 0 : 3) : east ? 1 : 2]++;
  }
  return counts.map((count) => count / counts.reduce((a, b) => a + b));
}"""


@pytest.fixture(scope="module")
def bed(tmp_path_factory):
    with Testbed(tmp_path_factory.mktemp("coverage")) as bed:
        load(bed, plain.scattered(4, 0), DEMAND, 2, undo_window_s=0, **QUICK)
        yield bed


def upload(bed, content, **query):
    headers = {"authorization": f"Bearer {bed.token}"}
    answer = http.put(f"{bed.url}/v1/network", content=content, params=query, headers=headers, timeout=60)
    assert answer.is_success, answer.text
    return answer.json()


def assert_converges_to_an_equilibrium(bed, network):
    status = converge(bed, "robr", turn_s=0)
    placement = bed.client.placement().placement
    assert status.hit_probability == pytest.approx(cellcache.evaluate(network, DEMAND, placement).hit_probability)
    again = cellcache.plan(network, DEMAND, "rrbr", previous=placement, move_price=0)
    assert again.hit_probability == pytest.approx(status.hit_probability, abs=1e-9)
    assert status.hit_probability > 1.05 * cellcache.plan(network, DEMAND, "popular").hit_probability


def test_shapes_are_uploaded_negotiated_and_edited(bed):
    stations = shapes.mixed_stations(0)
    upload(bed, shapes.as_json(stations), sectors=True, capacity=3)
    network = cellcache.read_network(shapes.as_json(stations), sectors=True, capacity=3)
    assert bed.client.network().regions() == network.regions()
    assert_converges_to_an_equilibrium(bed, network)

    bed.client.set_station("s2", x=0, radius=300)
    bed.client.set_station("s3", y=stations[3]["y"] + 50)
    bed.client.remove_station("s4")
    moved = shapely.transform(
        shapely.geometry.shape(stations[3]["polygon"]), lambda x, y: (x, y + 50), interleaved=False
    )
    stations[2:5] = stations[2] | {"x": 0, "radius": 300}, stations[3] | {"polygon": moved.wkt}
    right = cellcache.read_network(shapes.as_json(stations), sectors=True, capacity=3)
    assert dict(bed.client.network().regions()) == pytest.approx(dict(right.regions()))
    with pytest.raises(ApiError, match="has no radius"):
        bed.client.set_station("s0", radius=5)


def test_the_dashboard_uploads_sectors_and_draws_them(bed, page, tmp_path):
    (tmp_path / "sectors.csv").write_text("id,lon,lat,azimuth,beamwidth\nne,10,50,45,90\nsw,10,50,225,90\n")
    page.on("dialog", lambda dialog: dialog.accept())
    page.goto(bed.url)
    page.get_by_label("Token").fill(bed.token)
    page.keyboard.press("Enter")
    page.locator("#sites-file").set_input_files(tmp_path / "sectors.csv")
    page.get_by_label("Radius in metres").fill("500")
    page.get_by_label("Capacity", exact=True).fill("3")
    page.get_by_label("Sectors").check()
    page.get_by_role("button", name="Upload sites").click()
    expect(page.locator("#alive")).to_have_text("2 of 2", timeout=30_000)
    page.wait_for_function(f"() => ({QUARTERS})()[1] < 0.02")
    assert page.evaluate(QUARTERS) == pytest.approx([0.5, 0, 0.5, 0], abs=0.02)


def test_fingerprints_converge(bed):
    file = real_file("uji_fingerprints.csv")
    answer = upload(bed, file.read_bytes(), capacity=3, min_signal=-75, crs="EPSG:3857")
    assert "329 samples" in answer["warnings"][0]
    assert_converges_to_an_equilibrium(bed, cellcache.read_network(file, capacity=3, min_signal=-75, on_warning=print))
