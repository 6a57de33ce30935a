"""What the benchmarks of large files share: the files, a viewer, a distant origin, and sites with an agent each."""

import http.client
import multiprocessing
import socket
import time
from contextlib import closing, contextmanager
from urllib.parse import urlsplit

import numpy as np

from cellcache import Network
from cellcache_cli._testbed.testbed import all_converged
from cellcache_services import Policy
from tests.support.links import Link
from tests.support.released import NEW, MixedTestbed

MB = 10**6
_PIECE_BYTES = _RECEIVE_BUFFER_BYTES = 2**18


def write_film(path, size):
    """Its bytes are random, so that a part from another place or another file is noticed."""
    random = np.random.default_rng(list(path.name.encode()))
    with path.open("wb") as file:
        for first in range(0, size, 8 * MB):
            file.write(random.bit_generator.random_raw(MB).tobytes()[: size - first])
    return path


def watch(door, film, first=0, count=None, *, is_open_ended=True, bytes_per_s=None, midway=None):
    """Read `count` bytes of a film from `first`, compare them with the file's, and hang up.

    Returns the seconds until the first byte of the body. `midway` is called when half has been read.
    """
    count = film.stat().st_size - first if count is None else count
    span = f"bytes={first}-{'' if is_open_ended else first + count - 1}"
    with closing(http.client.HTTPConnection(urlsplit(door).netloc)) as connection, film.open("rb") as file:
        began, connection.sock = time.perf_counter(), socket.socket()
        connection.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
        connection.sock.settimeout(60)
        connection.sock.connect((connection.host, connection.port))
        connection.request("GET", f"/{film.name}", headers={"Range": span})
        with connection.getresponse() as response:
            assert response.status == 206, f"{door}/{film.name}, {span}: status {response.status}"
            response.peek(1)
            playing_since = time.perf_counter()
            file.seek(first)
            for done in range(0, count, _PIECE_BYTES):
                if bytes_per_s:
                    time.sleep(max(0, playing_since + done / bytes_per_s - time.perf_counter()))
                if midway and done <= count // 2 < done + _PIECE_BYTES:
                    midway()
                size = min(_PIECE_BYTES, count - done)
                is_right = response.read(size) == file.read(size)
                assert is_right, f"{door}/{film.name}, {span}: wrong or missing bytes after {done:,}"
    return playing_since - began


def _keep_link(pipe, *arguments):
    with Link(*arguments) as link:
        pipe.send(link.port)
        pipe.recv()


@contextmanager
def behind_a_link(url, round_trip_s=0, bits_per_s=None):
    """Yield the server's address over a link. That has its own process, so the viewers' threads do not delay it."""
    context = multiprocessing.get_context("fork")
    near, far = context.Pipe()
    process = context.Process(target=_keep_link, args=(far, urlsplit(url).port, bits_per_s, round_trip_s), daemon=True)
    process.start()
    try:
        yield f"http://127.0.0.1:{near.recv()}"
    finally:
        process.terminate()
        process.join()


@contextmanager
def sites(folder, regions, disk_bytes, learn_every_s, code=NEW, unknown_reach="neighbours", **agent_settings):
    """Yield a cold network under `adaptive`. The letters of each region are the sites that overlap there."""
    network = Network.from_regions([(region, 1) for region in regions], capacity=disk_bytes, capacity_in_bytes=True)
    with MixedTestbed(folder, code) as bed:
        bed.start([[name] for name in network.ids], doors=True, **agent_settings)
        bed.client.set_policy(Policy(algorithm="adaptive", learn_every_s=learn_every_s, unknown_reach=unknown_reach))
        bed.client.set_network(network)
        bed.wait_for(all_converged)
        yield bed
