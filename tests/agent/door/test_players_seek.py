"""Clients that know nothing of cellcache, at three sites: they seek in a sliced film, resume it, and load a script."""

import filecmp
import gzip
import os
import random
import shutil
import subprocess

import pytest

from cellcache import Network
from cellcache_cli._testbed.testbed import Testbed, all_converged
from cellcache_services import Policy
from tests.support import players
from tests.support.origins import Answer, logged_origin
from tests.support.released import PATIENT

pytestmark = pytest.mark.slow
SLICE_BYTES, FILM_S, SEEK_S = 2**18, 240, 220
#: Chromium reads many seconds ahead, and the kernel buffers megabytes. A high constant rate keeps both to the start.
_FILM = (
    f"-f lavfi -i testsrc2=size=160x90:rate=5:duration={FILM_S} -c:v libx264 -preset ultrafast -g 5 -pix_fmt yuv420p"
)
_FILM += " -b:v 2M -minrate 2M -maxrate 2M -bufsize 2M -x264-params nal-hrd=cbr"
_GZIP = "gzip on; gzip_types text/javascript; gzip_proxied any; default_type text/javascript;"
NUMBERS = random.Random(0).choices(range(100), k=50_000)
SCRIPT = "".join(["var total = 0;\n", *(f"total += {number};\n" for number in NUMBERS)]).encode()


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    if not shutil.which("ffmpeg") or not shutil.which("curl"):
        pytest.skip("ffmpeg or curl is not installed")
    more = f"location /vary/ {{ {_GZIP} gzip_vary on; }} location /no-vary/ {{ {_GZIP} }}"
    more += "add_header Access-Control-Allow-Origin *;"
    with logged_origin(tmp_path_factory.mktemp("source"), more) as source:
        players.ffmpeg(*_FILM.split(), "index-last.mp4", cwd=source.files)
        players.ffmpeg(*"-i index-last.mp4 -c copy -movflags faststart index-first.mp4".split(), cwd=source.files)
        yield source


@pytest.fixture(scope="module")
def doors(tmp_path_factory, source):
    with Testbed(tmp_path_factory.mktemp("sites")) as bed:
        bed.start([["a"], ["b"], ["c"]], doors=True, origin=source.url, slice_size=SLICE_BYTES)
        bed.client.set_policy(Policy(algorithm="adaptive", learn_every_s=3600, **PATIENT))
        bed.client.set_network(Network.from_regions([("abc", 1)], capacity=200_000_000, capacity_in_bytes=True))
        bed.wait_for(all_converged)
        yield list(bed.doors.values())


@pytest.fixture
def blank_page(browser, origin):
    origin.answers["blank"] = Answer(b"<!doctype html>", headers={"Content-Type": "text/html"})
    with browser.new_page() as page:
        page.goto(f"{origin.url}/blank")
        yield page


def unseen_copy(source, layout, user):
    """The film under a name that no cache holds yet."""
    os.link(source.files / f"{layout}.mp4", film := source.files / f"{user}-{layout}.mp4")
    return film


def curl(*arguments):
    command = ["curl", "-q", "--silent", "--show-error", "--fail", "--noproxy", "*", "--max-time", "60", *arguments]
    return subprocess.check_output(command)


def check_that_the_middle_was_skipped(source, film):
    sent, size = source.sent(f"/{film.name}"), film.stat().st_size
    assert all(each.status == 206 and each.first % SLICE_BYTES == 0 and each.size <= SLICE_BYTES for each in sent)
    assert not [each for each in sent if 0.5 < each.first / size < 0.85]
    assert [each for each in sent if each.first <= size * (SEEK_S + 0.5) / FILM_S < each.first + each.size]


@pytest.mark.parametrize("layout", ["index-first", "index-last"])
def test_ffmpeg_seeks(source, doors, layout):
    film, seek = unseen_copy(source, layout, "ffmpeg"), ("-ss", str(SEEK_S), "-t", "4")
    expected = players.frames_of(film, *seek)
    assert len(set(expected)) == 20
    for door in doors:
        assert players.frames_of(f"{door}/{film.name}", *seek) == expected
    check_that_the_middle_was_skipped(source, film)


@pytest.mark.parametrize("layout", ["index-first", "index-last"])
def test_chromium_seeks(source, doors, blank_page, layout):
    film, times = unseen_copy(source, layout, "chromium"), [SEEK_S + 0.1, SEEK_S + 5.1, 1.1]
    expected = players.pictures_in(blank_page, f"{source.url}/{layout}.mp4", times)
    assert len(set(expected)) == len(times)
    for door in doors[:2]:
        assert players.pictures_in(blank_page, f"{door}/{film.name}", times) == expected
    check_that_the_middle_was_skipped(source, film)


def test_curl_resumes_at_another_door(source, doors, tmp_path):
    film, saved, cut_at = unseen_copy(source, "index-last", "curl"), tmp_path / "saved", 40 * SLICE_BYTES + 12_345
    curl("--range", f"0-{cut_at - 1}", "--output", saved, f"{doors[0]}/{film.name}")
    assert saved.stat().st_size == cut_at
    assert source.bytes_sent(f"/{film.name}") == 41 * SLICE_BYTES

    received = curl("-C", "-", "--output", saved, "--write-out", "%{size_download}", f"{doors[1]}/{film.name}")
    assert int(received) == film.stat().st_size - cut_at
    assert filecmp.cmp(saved, film, shallow=False)
    assert source.bytes_sent(f"/{film.name}") == film.stat().st_size


@pytest.mark.parametrize("first", ["chromium", "plain"])
@pytest.mark.parametrize("folder", ["vary", "no-vary"])
def test_a_script_crosses_the_backhaul_once_and_compressed(source, doors, blank_page, folder, first):
    path = f"/{folder}/{first}.js"
    (source.files / folder).mkdir(exist_ok=True)
    (source.files / path[1:]).write_bytes(SCRIPT)

    def in_chromium(url):
        blank_page.evaluate("total = null")
        blank_page.add_script_tag(url=url)
        return blank_page.evaluate("total") == sum(NUMBERS)

    clients = {
        "chromium": in_chromium,
        "plain": lambda url: curl(url) == SCRIPT,
        "compressed": lambda url: curl("--compressed", url) == SCRIPT,
        "undecoded": lambda url: gzip.decompress(curl("--header", "Accept-Encoding: gzip", url)) == SCRIPT,
    }
    assert clients[first](doors[0] + path)
    assert [(name, door) for door in doors for name, is_right in clients.items() if not is_right(door + path)] == []
    (sent,) = source.sent(path)
    assert sent.encoding == "gzip"
    assert sent.size < len(SCRIPT) / 3
