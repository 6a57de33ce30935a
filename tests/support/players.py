"""Real video, and players that know nothing of cellcache: ffmpeg and Chromium."""

import os
import shutil
import subprocess

import pytest

from cellcache import Demand, Network
from tests.support.origins import Answer

LIVE_PLAYLIST = b"#EXTM3U\n#EXT-X-TARGETDURATION:2\n" + b"".join(b"#EXTINF:2,\n%d.ts\n" % n for n in range(30_000))
_SOURCE = "-f lavfi -i testsrc2=size=640x360:rate=15:duration=12"
_PLAY_AND_SEEK = """async (url) => {
  const video = Object.assign(document.createElement("video"), { src: url, muted: true, crossOrigin: "anonymous" });
  const failed = new Promise((_, reject) => (video.onerror = () => reject(video.error.message)));
  const passes = (time) => new Promise((done) => (video.ontimeupdate = () => video.currentTime > time && done()));
  await Promise.race([failed, video.play().then(() => passes(0.2))]);
  video.currentTime = 10;
  await Promise.race([failed, passes(10.2)]);
  return video.duration;
}"""
_PICTURES = """async ([url, times]) => {
  const video = Object.assign(document.createElement("video"), { src: url, muted: true, crossOrigin: "anonymous" });
  const failed = new Promise((_, reject) => (video.onerror = () => reject(video.error.message)));
  const event = (name) => Promise.race([failed, new Promise((done) => video.addEventListener(name, done))]);
  const canvas = document.createElement("canvas"), pictures = [];
  await event("loadeddata");
  for (const time of times) {
    video.currentTime = time;
    await event("seeked");
    canvas.getContext("2d").drawImage(video, 0, 0);
    pictures.push(canvas.toDataURL());
  }
  video.removeAttribute("src");
  video.load();
  return pictures;
}"""
_FETCH = "(urls) => Promise.all(urls.map(async (url) => (await (await fetch(url)).arrayBuffer()).byteLength))"


def ffmpeg(*arguments, **options):
    command = ["ffmpeg", "-v", "error", "-xerror", *arguments]
    return subprocess.check_output(command, env={"PATH": os.environ["PATH"]}, timeout=120, **options)


@pytest.fixture(scope="session")
def media(tmp_path_factory):
    """One title as an MP4 whose index is at its end, as HLS and as DASH."""
    if not shutil.which("ffmpeg"):
        pytest.skip("ffmpeg is not installed")
    title = tmp_path_factory.mktemp("media") / "files" / "a title"
    title.mkdir(parents=True)
    for line in (
        f"{_SOURCE} -c:v libx264 -preset ultrafast -g 15 -b:v 2M -pix_fmt yuv420p film.mp4",
        "-i film.mp4 -c copy -hls_time 2 -hls_playlist_type vod hls.m3u8",
        "-i film.mp4 -c copy -seg_duration 2 -f dash dash.mpd",
    ):
        ffmpeg(*line.split(), cwd=title)
    title.parent.chmod(0o755)
    return title.parent


def demand_for(media):
    return Demand.from_weights({f"/a%20title/{path.name}": 1 for path in sorted((media / "a title").iterdir())})


def three_stations(names, demand):
    return Network.from_regions([(names, 1)], capacity=-(-len(demand) // 3))


def _checksums(*arguments):
    lines = ffmpeg(*arguments, "-f", "framecrc", "-").splitlines()
    return [line.split(b",")[5] for line in lines if line[:1] != b"#"]


def frames_of(source, *options):
    return _checksums(*options, "-i", source)


def packets_of(source, *options):
    """Without decoding them, so that many players fit on one machine."""
    return _checksums(*options, "-i", source, "-c", "copy")


def pictures_in(page, url, times):
    """What Chromium shows after a seek to each of these seconds."""
    return page.evaluate(_PICTURES, [url, times])


def check_all(door, media, browser, origin):
    """Every frame is right. The browser's page comes from `origin`, which is another one than the door."""
    expected, title = frames_of(media / "a title" / "film.mp4"), f"{door}/a%20title"
    assert len(expected) == 180
    for name in ("hls.m3u8", "dash.mpd", "film.mp4"):
        assert frames_of(f"{title}/{name}") == expected, name

    origin.answers["player"] = Answer(b"<!doctype html>", headers={"Content-Type": "text/html"})
    with browser.new_page() as page:
        page.goto(f"{origin.url}/player")
        assert page.evaluate(_PLAY_AND_SEEK, f"{title}/film.mp4") == pytest.approx(12, abs=0.1)
        files = sorted((media / "a title").iterdir())
        assert page.evaluate(_FETCH, [f"{title}/{path.name}" for path in files]) == [p.stat().st_size for p in files]
