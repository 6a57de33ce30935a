"""The system's Chromium, driven by Playwright."""

import shutil
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import sync_playwright

from cellcache_services._settings import is_loopback

_QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


def find_chromium():
    return next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)


@pytest.fixture(scope="module")
def browser():
    if not find_chromium():
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=find_chromium(), args=_QUIET)


@pytest.fixture
def page(browser):
    """A page that fails its test on a console error or a request that leaves this machine."""
    page = browser.new_page(viewport={"width": 1366, "height": 768})
    page.complaints = []
    page.on("console", lambda message: message.type == "error" and page.complaints.append(message.text))
    page.on("pageerror", lambda error: page.complaints.append(str(error)))
    page.on("request", lambda r: is_loopback(urlsplit(r.url).hostname or "::1") or page.complaints.append(r.url))
    yield page
    complaints = list(page.complaints)
    page.close()
    assert not complaints
