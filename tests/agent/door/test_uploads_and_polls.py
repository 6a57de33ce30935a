"""Real sockets: an origin that refuses an upload unread, and one that holds its answer back."""

import http.client
import queue
import socket
import socketserver
import ssl
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from urllib.parse import urlsplit

import pytest
import trustme

from cellcache_cli._testbed.testbed import Testbed
from tests.support.origins import Answer, nginx_in_front, nginx_origin

LARGE = bytes(range(256)) * 40_000
REFUSAL = b"HTTP/1.1 401 Unauthorized\r\nconnection: close\r\ncontent-length: 6\r\n\r\nlog in"
ORIGIN_TIMEOUT_S = 1


class Curt(socketserver.BaseRequestHandler):
    """It reads one piece of a request. What it does then depends on the path."""

    def handle(self):
        self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or it would close with its answer unsent
        with self.server.secured(self.request) as connection:
            path = connection.recv(4096).split()[1]
            if path.endswith(b"/refuse"):
                connection.sendall(REFUSAL)
            elif path.endswith(b"/deaf"):
                self.server.news.get()
            elif path.endswith(b"/hold"):
                self.server.news.put("asked")
                while connection.recv(4096):
                    pass
                self.server.news.put("closed")


@contextmanager
def curt_origin(tls=None):
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Curt) as server:
        server.daemon_threads, server.news = True, queue.Queue()
        server.secured = lambda plain: tls.wrap_socket(plain, server_side=True) if tls else plain
        server.url = f"http{'s' * bool(tls)}://127.0.0.1:{server.server_address[1]}"
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture(scope="module")
def bed(tmp_path_factory, origin):
    folder, authority = tmp_path_factory.mktemp("uploads"), trustme.CA()
    authority.issue_cert("127.0.0.1").configure_cert(tls := ssl.create_default_context(ssl.Purpose.CLIENT_AUTH))
    authority.cert_pem.write_to_path(folder / "ca.pem")
    with ExitStack() as stack:
        plain, secure = stack.enter_context(curt_origin()), stack.enter_context(curt_origin(tls))
        refusing = 'client_max_body_size 0; lingering_close off; return 401 "log in";'
        nginx = stack.enter_context(nginx_origin(folder / "nginx", refusing))
        full = stack.enter_context(socket.create_server(("127.0.0.1", 0), backlog=0))
        stack.enter_context(socket.create_connection(full.getsockname()))  # the kernel ignores any further one
        bed = stack.enter_context(Testbed(folder / "bed"))
        routes = (
            f"/plain/={plain.url},/tls/={secure.url},/nginx/={nginx},/full/=http://127.0.0.1:{full.getsockname()[1]}"
        )
        flags = {"origin": origin.url, "route": routes, "tls_ca": folder / "ca.pem", "origin_timeout": ORIGIN_TIMEOUT_S}
        bed.start([["a"]], doors=True, **flags)
        bed.news = plain.news
        yield bed
        assert "Traceback" not in bed.agents[0].child.log.read_text()


def connect(url):
    return closing(http.client.HTTPConnection(urlsplit(url).netloc, timeout=30))


def post(bed, target, body):
    with connect(bed.doors["a"]) as connection:
        with suppress(ConnectionError):  # the answer may come first
            connection.request("POST", target, body)
        response = connection.getresponse()
        return response.status, response.read()


@pytest.mark.parametrize("server", ["plain", "tls", "nginx"])
def test_the_user_gets_the_refusal_of_an_upload_that_was_not_read(bed, server):
    assert [post(bed, f"/{server}/refuse", LARGE) for _ in range(20)] == [(401, b"log in")] * 20


def test_an_upload_and_its_answer_arrive_whole(bed, origin):
    origin.answers["echo"] = lambda request: Answer(request.body)
    assert post(bed, "/echo", LARGE) == (200, LARGE)


def test_an_origin_that_hangs_up_on_an_upload_has_failed(bed):
    assert post(bed, "/plain/hang-up", LARGE)[0] == 502


def test_an_origin_that_takes_no_connection_or_no_more_of_an_upload_does_not_get_a_polls_time(bed):
    with ThreadPoolExecutor() as pool:
        answers = pool.map(lambda target: post(bed, target, LARGE)[0], ["/plain/deaf", "/full/poll"])
    bed.news.put("enough")
    assert list(answers) == [502, 502]


def test_a_post_may_be_answered_after_the_origins_timeout(bed, origin):
    origin.answers["poll"] = Answer(b"news", wait_s=ORIGIN_TIMEOUT_S + 0.5)
    assert post(bed, "/poll", b"any?") == (200, b"news")


def test_an_event_passes_our_nginx_while_its_stream_is_quiet(bed, origin, tmp_path):
    headers = {"Content-Type": "text/event-stream", "Content-Length": None}
    origin.answers["events"] = Answer(b"data: 1\n\ndata: 2\n\n", headers=headers, cut_at=9, resume=threading.Event())
    with nginx_in_front(tmp_path, bed.agents[0].url, tmp_path, bed.doors["a"]) as url, connect(url) as connection:
        connection.request("GET", "/events")
        assert (response := connection.getresponse()).read(9) == b"data: 1\n\n"
        threading.Timer(ORIGIN_TIMEOUT_S + 0.5, origin.answers["events"].resume.set).start()
        assert response.read() == b"data: 2\n\n"


@pytest.mark.parametrize(("method", "body"), [("GET", None), ("POST", b"any?")])
def test_a_client_that_leaves_a_poll_frees_the_origins_connection(bed, method, body):
    with connect(bed.doors["a"]) as connection:
        connection.request(method, "/plain/hold", body, {"accept": "text/event-stream"})
        assert bed.news.get(timeout=30) == "asked"
    assert bed.news.get(timeout=30) == "closed"
