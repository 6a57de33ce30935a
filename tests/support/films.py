"""An nginx origin with films, a page in three languages and a compressed script, which counts what it sends."""

import gzip
import random
from contextlib import contextmanager, suppress
from typing import NamedTuple

from tests.support.origins import nginx_origin
from tests.support.testbeds import eventually, inventory
from tests.support.users import fetch

SLICE = 2**16
FILM_BYTES, FILM_SLICES = 5 * SLICE + 1000, 6
LANGUAGES = {"en": b"Hello " * 500, "fr": b"Bonjour " * 500, "de": b"Guten Tag " * 500}
SCRIPT = b"console.log('the same line');\n" * 1000
_SERVER = """
access_log %s/sent.log sent; expires 1h; dav_methods PUT; gzip_static on;
location /tagged/ { add_header Surrogate-Key sport; }
location /menu/ { add_header Vary Accept-Language; try_files /menu.$http_accept_language /menu.en =404; }
location /app.js { gzip_vary on; }
"""


class Sent(NamedTuple):
    target: str
    status: int
    bytes: int
    range: str


class FilmOrigin:
    def __init__(self, url, folder):
        self.url, self._files, self._log = url, folder / "files", folder / "sent.log"
        for language, text in LANGUAGES.items():
            (self._files / f"menu.{language}").write_bytes(text)
        (self._files / "app.js").write_bytes(SCRIPT)
        (self._files / "app.js.gz").write_bytes(gzip.compress(SCRIPT))

    def add(self, target, size=FILM_BYTES):
        """Put a file of random bytes there, and return them."""
        (file := self._files / target[1:]).parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(body := random.Random(f"{target} {size}").randbytes(size))
        return body

    def sent(self, prefix="/"):
        """By nginx's own log."""
        rows = (line.split() for line in self._log.read_text().splitlines())
        return [Sent(row[0], int(row[1]), int(row[2]), row[3]) for row in rows if row[0].startswith(prefix)]


@contextmanager
def film_origin(folder):
    log_format = "log_format sent '$request_uri $status $body_bytes_sent $http_range';"
    with nginx_origin(folder, _SERVER % folder, log_format) as url:
        yield FilmOrigin(url, folder)


def held_of(bed, prefix):
    """The ids with this prefix at each station that has any, by the agents' own account."""
    every = {name: inventory(agent.url, name)["held"] for agent in bed.agents for name in agent.stations}
    found = {name: sorted(item for item in items if item.startswith(prefix)) for name, items in every.items()}
    return {name: items for name, items in found.items() if items}


def on_disk(bed, body):
    """The stations whose agents have a file with a slice of this body."""
    slices, found = {body[first : first + SLICE] for first in range(0, len(body), SLICE)}, set()
    for agent in bed.agents:
        for file in (bed.folder / agent.child.name / "content").iterdir():
            with suppress(FileNotFoundError):
                found.update(agent.stations if file.read_bytes() in slices else ())
    return found


def watch(bed, target, body, doors):
    """Play the film at these doors until all its slices are held and the coordinator knows. Return them by station."""

    def is_stored():
        assert all(fetch(bed.doors[door] + target)[1] == body for door in doors)
        held = held_of(bed, f"{target}#")
        is_known = bed.client.holders(target).slices == {name: len(items) for name, items in held.items()}
        return is_known and len(set().union(*held.values())) == -(-len(body) // SLICE) and held

    return eventually(is_stored)


def in_languages(bed, door, target):
    """Ask for the page in each language, and return whether all were hits."""
    answers = [fetch(bed.doors[door] + target, {"Accept-Language": language}) for language in LANGUAGES]
    assert [body for _, body in answers] == list(LANGUAGES.values())
    return all(response.headers["x-cache"] == "HIT" for response, _ in answers)
