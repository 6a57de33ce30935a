"""A listener on real sockets, with TLS and without. Its clock moves only when a test moves it."""

import asyncio
import http.client
import resource
import socket
import ssl
import threading
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from functools import partial

import pytest
import trustme
import uvloop
from cryptography.hazmat.primitives import serialization

from cellcache import InputError
from cellcache_services._http import listener as listeners
from cellcache_services._http.connection import HEAD_S, IDLE_S, LINGER_S
from cellcache_services._http.listener import Limits, Listener
from cellcache_services._http.listening import listen
from cellcache_services._http.process import limits_of
from cellcache_services._http.tls import Certificates
from cellcache_services._settings import ServiceSettings
from tests.support.certificates import is_shown, issue, trusting
from tests.support.testbeds import eventually

LARGE = bytes(range(256)) * 2**13


async def app(scope, receive, send):
    """`/hold` never answers, `/cut` breaks off, `/early` leaves the upload unread, and any other path echoes it."""
    path, body, message = scope["path"], b"", {"more_body": True}
    while path != "/early" and message.get("more_body"):
        body += (message := await receive()).get("body", b"")
    if path == "/hold":
        await receive()
        return
    await send({"type": "http.response.start", "status": 401 if path == "/early" else 200})
    body = LARGE if path == "/large" else body or path.encode()
    await send({"type": "http.response.body", "body": body, "more_body": path == "/cut"})


class Server:
    def __init__(self, loop, certificates, stack, in_all=100, each=100):
        self.loop, self.certificates, self.stack, port = loop, certificates, stack, listen("127.0.0.1", 0)
        self.address = port.getsockname()
        self.listener = Listener(app, {port: certificates}, Limits(2**16, in_all, each, lambda at: at == "127.0.0.1"))
        self._running = self.start(self.listener.run())

    def start(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop)

    def look(self, function):
        async def call():
            return function()

        return self.start(call()).result()

    def wait_for(self, connections, requests=0):
        own = self.listener
        state = partial(self.look, lambda: (len(own._connections), len(own._tasks), len(own._opening)))
        eventually(lambda: state() == (connections, requests, 0))

    def skip(self, seconds):
        def tick():
            self.listener.tick += seconds
            for connection in [*self.listener._connections]:
                connection.check_time()

        self.look(tick)

    def connect(self, sent=b"", source="127.0.0.1", name="a.test", shakes_hands=True):
        client = self.stack.enter_context(socket.create_connection(self.address, 20, (source, 0)))
        if self.certificates and shakes_hands:
            wrapped = trusting(False).wrap_socket(client, server_hostname=name, suppress_ragged_eofs=False)
            client = self.stack.enter_context(wrapped)
        client.sendall(sent)
        return client

    def close(self):
        self.look(lambda: [each.transport.abort() for each in self.listener._connections])
        if self.look(lambda: not self.listener._is_draining):
            self.start(self.listener.drain(0)).result()
        self._running.cancel()


@pytest.fixture(scope="module")
def loop():
    loop = uvloop.new_event_loop()
    (thread := threading.Thread(target=loop.run_forever, daemon=True)).start()
    yield loop
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()


@pytest.fixture
def serve_with(loop, monkeypatch, caplog):
    monkeypatch.setattr(listeners, "_TICK_S", 3600)
    with ExitStack() as stack:

        def start(certificates, **limits):
            stack.callback((server := Server(loop, certificates, stack, **limits)).close)
            return server

        yield start
    assert not caplog.get_records("call")


@pytest.fixture(params=["plain", "TLS"])
def serve(request, serve_with, tmp_path):
    return partial(serve_with, Certificates([issue(tmp_path, "a", "a.test")]) if request.param == "TLS" else None)


def get(path, more="", version="1.1"):
    return f"GET {path} HTTP/{version}\r\nHost: x\r\n{more}\r\n".encode()


def head_from(client):
    (response := http.client.HTTPResponse(client)).begin()
    return response


def answer_from(client):
    return (response := head_from(client)).status, response.read()


def all_from(client):
    return b"".join(iter(partial(client.recv, 2**20), b""))


def test_a_header_of_4_mb_is_refused_and_the_client_can_read_why(serve):
    client = serve().connect(get("/", f"Large: {'x' * 4_000_000}\r\n"))
    status, body = answer_from(client)
    assert status == 431 and b"65,536 bytes" in body and all_from(client) == b""


def test_an_early_response_reaches_a_client_that_first_sends_all_of_a_large_upload(serve):
    client = serve().connect(get("/early", f"Content-Length: {len(LARGE) * 8}\r\n") + LARGE * 8)
    assert answer_from(client) == (401, b"/early") and all_from(client) == b""


def test_the_body_is_asked_for_only_if_the_application_reads_it(serve):
    server, expects = serve(), f"Content-Length: {len(LARGE)}\r\nExpect: 100-continue\r\n"
    assert all_from(server.connect(get("/early", expects))).startswith(b"HTTP/1.1 401 ")
    client = server.connect(get("/", expects))
    assert client.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
    client.sendall(LARGE)
    assert answer_from(client) == (200, LARGE)


def test_pipelined_requests_are_answered_in_order(serve):
    sent = all_from(serve().connect(get("/first") + get("/large") + get("/last", "Connection: close\r\n")))
    assert sent.count(b"HTTP/1.1 200 ") == 3 and sent.index(b"/first") < sent.index(LARGE) < sent.index(b"/last")


def test_a_client_of_http_1_0_gets_no_chunks_and_sees_a_cut(serve):
    server = serve()
    head, _, body = all_from(server.connect(get("/large", version="1.0"))).partition(b"\r\n\r\n")
    assert b"chunked" not in head and body == LARGE
    with pytest.raises((ConnectionResetError, ssl.SSLError)):
        all_from(server.connect(get("/cut", version="1.0")))
    with pytest.raises(http.client.IncompleteRead):
        answer_from(server.connect(get("/cut")))


def test_the_listener_counts_its_own_time(serve, monkeypatch):
    monkeypatch.setattr(listeners, "_TICK_S", 0.002)
    assert all_from(serve().connect(shakes_hands=False)) == b""


def test_half_a_request_is_refused_and_its_connection_is_closed(serve):
    client = (server := serve()).connect(get("/")[:-2])
    eventually(lambda: server.listener._unfinished_bytes)
    server.skip(HEAD_S + 1)
    assert answer_from(client)[0] == 408
    server.skip(LINGER_S + 1)
    server.wait_for(0)


@pytest.mark.parametrize("more", ["", "Connection: close\r\n"])
def test_no_time_limit_cuts_the_end_off_a_slow_download(serve, more):
    response = head_from((server := serve()).connect(get("/large", more)))
    server.wait_for(1)
    server.skip(IDLE_S + 1)
    assert response.read() == LARGE


@contextmanager
def refusal(server, status):
    """Under TLS a connection too many is just closed, because a handshake costs more than serving it would."""
    if server.certificates:
        with pytest.raises((ssl.SSLError, ConnectionError)):
            yield None
    else:
        yield status


def test_one_address_has_a_limit_unless_it_is_exempt(serve):
    server = serve(each=2)
    held = [server.connect(source=source) for source in ["127.0.0.2"] * 2 + ["127.0.0.1"] * 3]
    with refusal(server, 429) as status:
        assert answer_from(server.connect(source="127.0.0.2"))[0] == status
    other = server.connect(get("/a"), source="127.0.0.3")
    assert answer_from(other) == (200, b"/a")
    held[0].close(), other.close()
    server.wait_for(4)
    assert answer_from(server.connect(get("/a"), source="127.0.0.2")) == (200, b"/a")


def test_a_full_listener_drops_the_oldest_idle_connection_and_never_a_busy_one(serve):
    server = serve(in_all=4)
    server.connect(get("/hold"))
    download = head_from(server.connect(get("/large")))
    older, newer = server.connect(shakes_hands=False), server.connect()
    server.wait_for(4, 1)
    server.connect(get("/hold"))
    assert all_from(older) == b""
    newer.sendall(get("/hold"))
    server.wait_for(4, 3)
    with refusal(server, 503) as status:
        assert answer_from(server.connect())[0] == status
    assert download.read() == LARGE


def test_connections_leave_a_quarter_of_the_descriptors():
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    for asked, given in ((10, 10), (most, most * 3 // 4)):
        assert limits_of(ServiceSettings(secret="s" * 32, max_connections=asked), 1).connections == given


def test_unfinished_heads_have_one_budget_and_the_largest_go_first(serve, monkeypatch):
    monkeypatch.setattr(listeners, "MAX_UNFINISHED_BYTES", 100_000)
    small = (server := serve()).connect(get("/a")[:-2])
    for _ in range(2):
        server.connect(b"GET / HTTP/1.1\r\nLarge: " + b"x" * 50_000)
    eventually(lambda: server.look(lambda: len(server.listener._connections)) < 3)
    small.sendall(b"\r\n")
    assert answer_from(small) == (200, b"/a")


def test_draining_waits_for_downloads_and_for_no_idle_client(serve, monkeypatch):
    monkeypatch.setattr(listeners, "_LAST_REQUEST_S", 0.02)
    server = serve()
    download, idle = head_from(server.connect(get("/large"))), server.connect(get("/a"))
    assert answer_from(idle) == (200, b"/a")
    silent, _ = server.connect(shakes_hands=False), server.connect(b"GET /ha")
    drained = server.start(server.listener.drain(3600))
    assert all_from(silent) == b""
    server.wait_for(1)
    with pytest.raises(ConnectionRefusedError):
        server.connect()
    assert not drained.done() and download.read() == LARGE and drained.result(20) == 0


def test_a_request_that_crosses_the_stop_is_answered_and_told_to_close(serve, monkeypatch):
    monkeypatch.setattr(listeners, "_LAST_REQUEST_S", 3600)
    client = (server := serve()).connect(get("/a"))
    assert answer_from(client) == (200, b"/a")
    drained = server.start(server.listener.drain(3600))
    eventually(lambda: server.look(lambda: server.listener._is_draining))
    client.sendall(get("/b"))
    sent = all_from(client)
    client.close()
    assert b"connection: close" in sent and b"/b" in sent and drained.result(20) == 0


def test_what_outlasts_the_drain_is_cut_so_that_its_client_knows(serve):
    server = serve()
    waiting, download = server.connect(get("/hold")), head_from(server.connect(get("/large", version="1.0")))
    server.wait_for(2, 1)
    assert server.start(server.listener.drain(0.01)).result() == 2
    assert answer_from(waiting)[0] == 503
    with pytest.raises((ConnectionResetError, ssl.SSLError)):
        download.read()


def test_a_certificate_is_chosen_by_name(serve_with, tmp_path):
    names = {"first": ["a.test"], "wild": ["*.b.test"], "exact": ["x.b.test", "c.test"]}
    files = {file: issue(tmp_path, file, *each) for file, each in names.items()}
    server = serve_with(Certificates([*files.values()]))
    asked = {"first": ["a.test", "b.test", "y.y.b.test", None], "wild": ["y.b.test"], "exact": ["X.B.test", "c.test."]}
    for file, each in asked.items():
        assert all(is_shown(server.connect(name=name), files[file][0]) for name in each), file


def test_a_client_that_speaks_no_tls_is_told_so_and_a_broken_handshake_is_closed(serve_with, tmp_path):
    server = serve_with(Certificates([issue(tmp_path, "a", "a.test")]))
    status, body = answer_from(server.connect(get("/"), shakes_hands=False))
    assert status == 400 and b"HTTPS" in body
    alert = all_from(server.connect(b"\x16\x03\x01\x00\x04\x01\x00\x00\x00", shakes_hands=False))
    assert alert[0] == 21


def test_the_oldest_of_too_many_handshakes_is_dropped(serve_with, tmp_path, monkeypatch):
    monkeypatch.setattr(listeners, "MAX_HANDSHAKES", 2)
    server = serve_with(Certificates([issue(tmp_path, "a", "a.test")]))
    assert answer_from(server.connect(get("/a"))) == (200, b"/a")
    older, _ = (server.connect(shakes_hands=False) for _ in range(2))
    server.wait_for(3)
    assert answer_from(server.connect(get("/a"))) == (200, b"/a") and all_from(older) == b""
    server.wait_for(3)


def encrypt(certificate, key):
    private, form = serialization.load_pem_private_key(key.read_bytes(), None), serialization.PrivateFormat.PKCS8
    key.write_bytes(
        private.private_bytes(serialization.Encoding.PEM, form, serialization.BestAvailableEncryption(b"a"))
    )


def reissue(certificate, key, **options):
    issue(certificate.parent, certificate.stem, "b.test", **options)


def other_key(certificate, key, **options):
    key.write_bytes(issue(key.parent, "other", "b.test", **options)[1].read_bytes())


def damage(file):
    file.write_bytes(file.read_bytes().replace(b"\nM", b"\n\xff", 1))


SPOILERS = [
    ("the key is not that certificate's", other_key),
    ("the key is not that certificate's", partial(other_key, key_type=trustme.KeyType.RSA)),
    ("has expired", partial(reissue, not_after=datetime(2001, 1, 1, tzinfo=UTC))),
    ("not yet valid", partial(reissue, not_before=datetime(2999, 1, 1, tzinfo=UTC))),
    ("the key is encrypted", encrypt),
    ("b.pem has no certificate", lambda certificate, key: certificate.write_bytes(LARGE[:999])),
    ("b.key has no private key", lambda certificate, key: key.write_bytes(b"")),
    ("damaged", lambda certificate, key: damage(certificate)),
    ("damaged", lambda certificate, key: damage(key)),
    ("cannot read .*b.pem: No such file", lambda certificate, key: certificate.unlink()),
    ("cannot read .*b.key: No such file", lambda certificate, key: key.unlink()),
]


@pytest.mark.parametrize(("reason", "spoil"), SPOILERS)
def test_a_bad_certificate_is_refused_and_all_the_old_ones_stay(serve_with, tmp_path, reason, spoil):
    files = [issue(tmp_path, name, f"{name}.test") for name in "ab"]
    server = serve_with(Certificates(files))
    before = [server.connect(name=f"{name}.test").getpeercert() for name in "ab"]
    issue(tmp_path, "a", "a.test")
    spoil(*files[1])
    for load in (partial(Certificates, files), server.certificates.reload):
        with pytest.raises(InputError, match=f"certificate .*b.pem with the key .*b.key: .*{reason}"):
            load()
    assert [server.connect(name=f"{name}.test").getpeercert() for name in "ab"] == before
