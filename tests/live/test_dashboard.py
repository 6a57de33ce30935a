from playwright.sync_api import expect

from cellcache import Demand
from cellcache_services import Policy
from tests.support import plain
from tests.support.testbeds import load

CURVE = "document.getElementById('curve').data"


def test_the_curve_moves_and_reaches_converged(page, testbed):
    start = load(testbed, plain.scattered(20, 0), Demand.zipf(0.8, 500), processes=2)
    page.goto(testbed.url)
    expect(page.locator("#miss")).to_have_text(f"{start.miss_probability:.4f}", timeout=20_000)

    testbed.client.set_policy(Policy(turn_s=0.5))
    expect(page.locator("#state")).to_have_text("converging")
    page.wait_for_function(f"() => new Set({CURVE}[0].y).size > 4")
    expect(page.locator("#state")).to_have_text("converged", timeout=60_000)

    end = testbed.client.status()
    drawn = page.evaluate(f"Object.fromEntries({CURVE}.map(trace => [trace.name, trace.y]))")
    assert (drawn["network"][0], drawn["network"][-1]) == (start.miss_probability, end.miss_probability)
    assert (drawn["most popular"][0], drawn["independent"][0]) == (end.levels.popular, end.levels.independent)
    assert page.evaluate(
        "document.getElementById('map').getContext('2d').getImageData(0, 0, 600, 400).data.some(Boolean)"
    )
