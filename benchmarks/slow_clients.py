"""An ordinary viewer at a door that 10,000 slow connections hold open, and the memory that they take."""

import socket
import statistics
import tempfile
from contextlib import ExitStack
from http.client import HTTPConnection, HTTPSConnection
from pathlib import Path

import psutil

from benchmarks.measure import high_water_kb, table, timed
from cellcache import Network
from cellcache_cli._testbed.testbed import Testbed, all_converged
from cellcache_services import Policy
from cellcache_services._http.listening import raise_file_limit
from tests.support.certificates import client_hello, issue, trusting
from tests.support.origins import Origin, body_of

SLOW, ADDRESSES, VIEWS = 10_000, 10, 50


def view(port, context, name):
    """One request on a new connection."""
    viewer = HTTPSConnection("127.0.0.1", port, context=context) if context else HTTPConnection("127.0.0.1", port)
    viewer.request("GET", f"/{name}")
    assert viewer.getresponse().read() == body_of(name)
    viewer.close()


def median_ms(port, context, label):
    """Every request is a miss, so the agent needs descriptors for the origin and the disk."""
    return f"{1000 * statistics.median(timed(view, port, context, f'{label}-{n}')[0] for n in range(VIEWS)):.1f}"


def measure(origin, label, sent, has_tls, shakes_hands=False):
    with tempfile.TemporaryDirectory() as folder, Testbed(Path(folder)) as bed, ExitStack() as stack:
        certificate, key = issue(bed.folder, "door", "127.0.0.1") if has_tls else (None, None)
        bed.start([["a"]], doors=True, origin=origin.url, door_cert=certificate, door_key=key)
        bed.client.set_policy(Policy(algorithm="lru"))
        bed.client.set_network(Network.from_regions([("a", 1)], capacity=200))
        bed.wait_for(all_converged)
        agent, port = psutil.Process(bed.agents[0].child.process.pid), int(bed.doors["a"].rpartition(":")[2])
        context = trusting() if has_tls else None
        alone, before_kb, descriptors = median_ms(port, context, "alone"), high_water_kb(agent.pid), agent.num_fds()
        for number in range(SLOW):
            source = (f"127.0.0.{2 + number % ADDRESSES}", 0)
            slow = socket.create_connection(("127.0.0.1", port), 30, source)
            slow = context.wrap_socket(slow, server_hostname="127.0.0.1") if shakes_hands else slow
            stack.enter_context(slow).sendall(sent)
            if number % 1000 == 999:  # wait for the agent to take them, or the kernel's queue would overflow
                view(port, context, "between")
        return {
            "Each slow connection sends": label,
            "A viewer's miss alone, ms": alone,
            "Beside them, ms": median_ms(port, context, "beside"),
            "Still open after that": f"{agent.num_fds() - descriptors:,}",
            "Growth of peak memory, MB": round((high_water_kb(agent.pid) - before_kb) / 1000),
        }


def main():
    raise_file_limit()
    half = b"GET /film HTTP/1.1\r\nHost: door\r\nCookie: "
    kinds = [
        ("Half a request", half, False),
        ("60 kB of a request's head", half + b"x" * 60_000, False),
        ("Half of TLS's first message", client_hello()[:100], True),
        ("All of TLS's first message", client_hello(), True),
        ("One request over TLS, and then nothing", b"GET /idle HTTP/1.1\r\nHost: door\r\n\r\n", True, True),
    ]
    with Origin() as origin:
        table(measure(origin, *kind) for kind in kinds)
