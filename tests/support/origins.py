"""Origins for tests: nginx on a folder, and a small server that can be told to misbehave."""

import getpass
import re
import shutil
import socket
import threading
import time
from collections import Counter
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import unquote

import pytest

from cellcache_cli._testbed.processes import Child, free_ports, stop_all
from tests.support.files import ROOT
from tests.support.testbeds import eventually, http


def body_of(item, size=2000):
    return (f"<{item}>".encode() * size)[:size]


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def nginx(folder, servers, port, with_master=False):
    """One process, unless `with_master`. Only a master starts the process that keeps a cache within its size."""
    program = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
    if not program:
        pytest.skip("nginx is not installed")
    folder.mkdir(parents=True, exist_ok=True)
    spools = "".join(
        f"{kind}_temp_path {folder}/{kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    main = f"daemon off; master_process {'on' if with_master else 'off'}; "
    main += f"user {getpass.getuser()}; pid {folder}/pid; error_log stderr; "
    main += "worker_rlimit_nofile 8192; events { worker_connections 4096; }"
    (folder / "nginx.conf").write_text(f"{main} http {{ access_log off; {spools} {servers} }}")
    child = Child("nginx", [program, "-e", "stderr", "-c", folder / "nginx.conf"], {}, folder)
    try:
        eventually(lambda: listening(port) or not child.running)
        assert child.running, child.last_words()
        yield f"http://127.0.0.1:{port}"
    finally:
        stop_all([child])


def nginx_origin(folder, more="", before=""):
    """It serves `folder / "files"`, with `more` in its server's configuration and `before` ahead of that."""
    (port,) = free_ports(1)
    (folder / "files").mkdir(parents=True, exist_ok=True)
    server = f"listen 127.0.0.1:{port}; root {folder}/files; default_type video/mp4; sendfile on; tcp_nopush on;"
    return nginx(folder, f"{before} server {{ {server} {more} }}", port)


class Sent(NamedTuple):
    """One response of an origin. `first` is where its body begins in the file, and `size` counts the bytes sent."""

    path: str
    status: int
    first: int
    size: int
    encoding: str


class LoggedOrigin:
    """An nginx on the folder `files`, whose log tells what it has sent."""

    def __init__(self, url, folder):
        self.url, self.files, self._log = url, folder / "files", folder / "sent"

    def sent(self, path=None):
        """nginx logs a response when it ends, so this waits until none is under way."""
        eventually(lambda: "Writing: 1 " in http.get(f"{self.url}/nginx-status").text, 60)
        lines = [line.split("|") for line in self._log.read_text().splitlines()]
        return [
            Sent(name, int(status), int(re.match(r"(?:bytes (\d+))?", span)[1] or 0), int(size), encoding)
            for name, status, span, size, encoding in lines
            if path in (None, name)
        ]

    def bytes_sent(self, path=None):
        return sum(each.size for each in self.sent(path))


@contextmanager
def logged_origin(folder, more=""):
    fields = "$uri|$status|$sent_http_content_range|$body_bytes_sent|$sent_http_content_encoding"
    own = f"access_log {folder}/sent sent; expires 1h; location = /nginx-status {{ stub_status; access_log off; }}"
    with nginx_origin(folder, f"{own} {more}", f"log_format sent escape=none '{fields}';") as url:
        yield LoggedOrigin(url, folder)


def nginx_in_front(folder, agent_url, state, door_url="http://127.0.0.1:1", before=""):
    """The configuration of `deploy/`, with only its addresses and its folder changed, and `before` ahead of it."""
    (port,), text = free_ports(1), (ROOT / "deploy" / "nginx.conf").read_text()
    for old, new in (
        ("127.0.0.1:8100;", agent_url.removeprefix("http://") + ";"),
        ("127.0.0.1:8180;", door_url.removeprefix("http://") + ";"),
        ("listen 8080", f"listen 127.0.0.1:{port}"),
        ("/var/lib/cellcache", str(state)),
    ):
        text = text.replace(old, new)
    return nginx(folder, f"{before}\n{text}", port)


@dataclass
class Answer:
    body: bytes = b""
    status: int = 200
    headers: dict = field(default_factory=dict)
    wait_s: float = 0
    #: Send only so many bytes; then wait for `resume`, or without one hang up.
    cut_at: int | None = None
    resume: threading.Event | None = None
    #: Answer a range with 206. One that does not begin at 0 is never cut.
    ranges: bool = False


class Origin(ThreadingHTTPServer):
    """Everything exists unless `answers` says otherwise. An answer may be a function of the request."""

    daemon_threads, request_queue_size = True, 256

    def __init__(self, port=0, host="127.0.0.1", tls=None):
        super().__init__((host, port), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.answers, self.asked, self.log = {}, Counter(), []
        self.url = f"http://127.0.0.1:{self.server_port}/files"
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()


@pytest.fixture(scope="module")
def origin():
    with Origin() as server:
        yield server


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        item = unquote(self.path.removeprefix("/files/"))
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        answer = (
            self.server.answers.get(item) or self.server.answers.get(item.partition("?")[0]) or Answer(body_of(item))
        )
        self.server.asked[item] += 1
        self.server.log.append((self.path, self.headers))
        if (answer := answer(self) if callable(answer) else answer) is None:
            self.close_connection = True
            return
        time.sleep(answer.wait_s)
        status, body, cut_at, headers = answer.status, answer.body, answer.cut_at, {"Connection": "close"}
        if "If-None-Match" in self.headers and self.headers["If-None-Match"] == answer.headers.get("ETag"):
            status = 304
        elif answer.ranges and (span := re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))):
            first, last = int(span[1]), int(span[2] or len(body) - 1)
            headers["Content-Range"] = f"bytes {first}-{last}/{len(body)}"
            status, body, cut_at = 206, body[first : last + 1], None if first else cut_at
        with suppress(OSError):
            self.send_response_only(status)
            for name, value in ({"Content-Length": len(body), **headers} | answer.headers).items():
                if value is not None:
                    self.send_header(name, value)
            self.end_headers()
            self.wfile.write(b"" if status == 304 or self.command == "HEAD" else body[:cut_at])
            if cut_at is not None and answer.resume and answer.resume.wait(60):
                self.wfile.write(body[cut_at:])

    do_HEAD = do_POST = do_PUT = do_DELETE = do_OPTIONS = do_GET

    def log_message(self, *arguments):
        pass
