"""How a connection reads bytes, with no socket. Seeded streams are cut at random places, and held to h11's reading."""

import asyncio
import os
import random
import re
from contextlib import suppress
from urllib.parse import urlsplit

import h11
import pytest

from cellcache_services._http import connection as limits
from cellcache_services._http.connection import Address, Connection

HEAD_BYTES, SEEDS = 2**16, int(os.environ.get("FRAMING_SEEDS", 1500))
GET = b"GET /a HTTP/1.1\r\nHost: x\r\n\r\n"


class Bench(asyncio.Transport):
    """A connection's socket, its listener and its application, which notes each whole request and answers 204."""

    max_head_bytes, shortcut, tick = HEAD_BYTES, None, 0

    def __init__(self):
        self.requests, self.sent, self.tasks, self.held = [], b"", [], 0
        self.is_paused = self.has_ended = self.is_closed = False
        self.connection = Connection(self, Address("client", 1), Address("server", 2), "http")
        self.connection.connection_made(self)

    async def app(self, scope, receive, send):
        body, message = b"", {"more_body": True}
        while message.get("more_body"):
            body += (message := await receive()).get("body", b"")
        if message["type"] == "http.request":
            target = scope["raw_path"], scope["query_string"]
            self.requests.append((scope["method"], target, scope["http_version"], sorted(scope["headers"]), body))
            await send({"type": "http.response.start", "status": 204})
            await send({"type": "http.response.body"})

    async def feed(self, *pieces):
        for piece in filter(None, pieces):
            assert not self.is_paused, "it reads no more, although it has answered all that it can"
            self.connection.data_received(piece)
            while self.tasks and (before := (len(self.sent), len(self.tasks))):
                await asyncio.sleep(0)
                if before == (len(self.sent), len(self.tasks)):
                    break
        return self

    def wait(self, seconds):
        for _ in range(seconds):
            self.tick += 1
            self.connection.check_time()

    async def hang_up(self):
        self.connection.connection_lost(None)
        await asyncio.sleep(0)
        assert all(task.done() for task in self.tasks) and self.held == 0

    @property
    def statuses(self):
        return [int(each) for each in re.findall(rb"HTTP/1\.1 ([2-5]\d\d) ", self.sent)]

    def spawn(self, call):
        self.tasks.append(asyncio.create_task(call.run(self.app)))

    def on_unfinished_bytes(self, change):
        self.held += change

    def on_disconnect(self, connection):
        self.is_closed = True

    def write(self, data):
        assert not self.has_ended
        self.sent += data

    def write_eof(self):
        self.has_ended = True

    def close(self):
        self.is_closed = True

    def is_closing(self):
        return self.is_closed

    def get_write_buffer_size(self):
        return 0

    def pause_reading(self):
        self.is_paused = True

    def resume_reading(self):
        self.is_paused = False


async def outcome(*pieces):
    bench = await Bench().feed(*pieces)
    await bench.hang_up()
    return bench.requests, bench.statuses, bench.has_ended


def cut(data, dice):
    places = sorted(dice.sample(range(len(data) + 1), min(len(data), dice.choice([1, 3, 20, 200]))))
    return [data[first:end] for first, end in zip([0, *places], [*places, len(data)], strict=True)]


def read_by_h11(data):
    """The whole requests up to the first that h11 refuses."""
    requests = []
    with suppress(h11.RemoteProtocolError, ValueError):  # or whose URL is malformed
        # RFC 9112 lets a server skip empty lines before a request, and extra spaces in its first line. h11 does not.
        while data := data.lstrip(b"\r\n"):
            line, end, rest = data.partition(b"\n")
            reader = h11.Connection(h11.SERVER)
            reader.receive_data(re.sub(b" +", b" ", line) + end + rest)
            if (head := reader.next_event()) is h11.NEED_DATA:
                break
            body = b""
            while isinstance(event := reader.next_event(), h11.Data):
                body += event.data
            if not isinstance(event, h11.EndOfMessage):
                break
            requests.append((head.method.decode(), *_where(head), body))
            data = reader.trailing_data[0]
    return requests


def _where(head):
    fields, target = list(head.headers), head.target.partition(b"#")[0]
    if re.match(rb"[A-Za-z]+://", target):
        url = urlsplit(target)
        fields = [(b"host", url.netloc.rpartition(b"@")[2]), *(each for each in fields if each[0] != b"host")]
        target = (url.path or b"/") + b"?" + url.query
    return target.partition(b"?")[::2], head.http_version.decode(), sorted(fields)


def with_plain_codings(requests):
    """h11 gives the transfer coding in lower case."""
    return [
        (*first, [(name, text.lower() if name == b"transfer-encoding" else text) for name, text in fields], body)
        for *first, fields, body in requests
    ]


_FIELDS = [
    b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk",
    b"Connection: upgrade\r\nUpgrade: other",
    *b"Connection: keep-alive|Connection: close|Upgrade: h2c|Expect: 100-continue|Accept: */*|Empty:|A:\tb ".split(
        b"|"
    ),
]
_TOKENS = [
    *b'\r \n \r\n \r\n\r\n \t \0 \x0b \x7f \xff : ; , = + - 0 1 9 f 0x " \\ # ? / chunked 0\r\n\r\n'.split(b" "),
    *(b" ", b"\r\n ", b", identity", b"f" * 17, GET),
    *(b"\r\n" + each for each in (*_FIELDS, b"Content-Length: 3", b"Transfer-Encoding: chunked", b"Host: y")),
]


def some_request(dice):
    method = dice.choice([b"GET", b"POST", b"PUT", b"HEAD", b"OPTIONS"])
    target, version = dice.choice([b"/", b"/a%20b?c=d", b"http://y:81/a"]), dice.choice([b"1.1"] * 9 + [b"1.0"])
    fields = [b"Host: x", *dice.sample(_FIELDS, dice.randint(0, 2))]
    pieces = dice.choices([b"abc", GET, b"0\r\n\r\n", b"\r\n"], k=dice.randint(0, 3))
    if (framing := dice.randrange(3)) == 0:
        body = b""
    elif framing == 1:
        fields.append(b"Content-Length: %d" % len(body := b"".join(pieces)))
    else:
        fields.append(b"Transfer-Encoding: chunked")
        body = b"".join(b"%x%b\r\n%b\r\n" % (len(each), dice.choice([b"", b';a="b"']), each) for each in pieces)
        body += b"0\r\n" + dice.choice([b"", b"Sum: 1\r\n"]) + b"\r\n"
    dice.shuffle(fields)
    return b"%b %b HTTP/%b\r\n%b\r\n\r\n%b" % (method, target, version, b"\r\n".join(fields), body)


def some_stream(dice):
    data = bytearray(b"".join(some_request(dice) for _ in range(dice.randint(1, 3))))
    for _ in range(dice.choice([0, 1, 1, 1, 2, 4])):
        edges = [found.start() for found in re.finditer(rb"[\r\n:; ]|\Z", data)]
        at = dice.choice([dice.randint(0, len(data)), dice.choice(edges), dice.choice(edges) + 1])
        data[at : at + dice.choice([0, 0, 1, 2, 8])] = dice.choice([*_TOKENS, b"", b"", b"", dice.randbytes(1)])
    return bytes(data)


def test_what_is_accepted_has_one_reading_however_it_is_cut(caplog):
    async def fuzz():
        accepted = refused = 0
        for seed in range(SEEDS):
            data = some_stream(dice := random.Random(seed))
            whole = requests, statuses, has_ended = await outcome(data)
            assert await outcome(*cut(data, dice)) == whole, (seed, data)
            theirs = read_by_h11(data)
            assert with_plain_codings(requests) == theirs[: len(requests)], (seed, data)
            assert has_ended or len(requests) == len(theirs), (seed, data)  # none is left waiting
            assert statuses[: len(requests)] == [204] * len(requests) and len(statuses) <= len(requests) + has_ended
            accepted, refused = accepted + len(requests), refused + len(statuses) - len(requests)
        return accepted, refused

    accepted, refused = asyncio.run(fuzz())
    assert accepted > SEEDS / 2 and refused > SEEDS / 4 and not caplog.records


def head_of(size, target=b"/"):
    start = b"GET %b HTTP/1.1\r\nHost: x\r\nPad: " % target
    return start + b"p" * (size - len(start) - 4) + b"\r\n\r\n"


POST = b"POST / HTTP/1.1\r\nHost: x\r\n"
CHUNKED = POST + b"Transfer-Encoding: chunked\r\n\r\n"
CASES = {
    "the largest head": (head_of(HEAD_BYTES), 204),
    "a byte more": (head_of(HEAD_BYTES + 1), 431),
    "a header that never ends": (head_of(2**20)[:-4], 431),
    "the longest target": (head_of(40_000, b"/" * limits.MAX_TARGET_BYTES), 204),
    "a longer target": (head_of(40_000, b"/" * (limits.MAX_TARGET_BYTES + 1)), 414),
    "a target that never ends": (b"GET " + b"/" * 2**20, 414),
    "the most fields": (POST + b"A: b\r\n" * (limits.MAX_FIELDS - 1) + b"\r\n", 204),
    "a field more": (POST + b"A: b\r\n" * limits.MAX_FIELDS + b"\r\n", 431),
    "endless empty lines": (b"\r\n" * 2**19, 431),
    "an endless trailer": (CHUNKED + b"0\r\n" + b"A: b\r\n" * 2**17, 431),
    "an endless extension": (CHUNKED + b"1;" + b"a" * 2**20, 431),
    "two lengths": (POST + b"Content-Length: 1\r\nContent-Length: 1\r\n\r\na", 400),
    "a length and chunks": (POST + b"Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n", 400),
    "another coding": (POST + b"Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n", 400),
    "chunks in HTTP/1.0": (CHUNKED.replace(b"1.1", b"1.0") + b"0\r\n\r\n", 400),
    "two hosts": (POST + b"Host: y\r\n\r\n", 400),
    "no host": (b"GET / HTTP/1.1\r\n\r\n", 400),
    "a tunnel": (b"CONNECT x:1 HTTP/1.1\r\nHost: x\r\n\r\n", 405),
    "another version": (b"GET / HTTP/2.0\r\nHost: x\r\n\r\n", 505),
    "a WebSocket": (GET[:-2] + b"Connection: Upgrade\r\nUpgrade: WebSocket\r\n\r\n", 501),
}


@pytest.mark.parametrize("case", CASES)
def test_a_request_at_a_limit_is_served_and_one_past_it_is_refused_in_its_turn(case):
    (data, status), upload = CASES[case], POST + b"Content-Length: 50000\r\n\r\n" + bytes(50_000)
    for before in (b"", upload):
        for step in (1_000, 60_000, 2**18):
            stream = before + data
            _, statuses, has_ended = asyncio.run(
                outcome(*(stream[at : at + step] for at in range(0, len(stream), step)))
            )
            assert (statuses, has_ended) == ([204] * bool(before) + [status], status != 204), step


def test_a_long_pipeline_is_ended_with_a_response_that_says_so():
    async def check():
        bench = await Bench().feed(GET * 1000)
        assert bench.statuses == [204] * limits.MAX_PIPELINED and bench.has_ended
        assert ["connection: close" in each for each in bench.sent.decode().split("HTTP/1.1 ")[-2:]] == [False, True]

    asyncio.run(check())


@pytest.mark.parametrize(
    ("first", "drip", "limit_s", "statuses"),
    [
        (b"", b"", limits.HEAD_S, []),
        (b"", b"\r\n", limits.HEAD_S, []),
        (b"GET /", b"a", limits.HEAD_S, [408]),
        (GET + b"GET /", b"a", limits.HEAD_S, [204, 408]),
        (GET, b"", limits.IDLE_S, [204]),
        (POST + b"Content-Length: 9\r\n\r\na", b"", limits.BODY_SILENCE_S, [408]),
        (POST + b"Content-Length: 9\r\nExpect: 100-continue\r\n\r\n", b"", limits.BODY_SILENCE_S, [408]),
        (CHUNKED + b"1;", b"a", limits.BODY_SILENCE_S, [408]),
    ],
)
def test_a_client_has_its_time_and_no_more(first, drip, limit_s, statuses):
    async def check():
        bench = await Bench().feed(first)
        for _ in range(limit_s + 1):
            assert not (bench.has_ended or bench.is_closed)
            (await bench.feed(drip)).wait(1)
        assert bench.statuses == statuses and (bench.has_ended or bench.is_closed)
        for _ in range(limits.LINGER_S + 1):
            (await bench.feed(drip)).wait(1)
        assert bench.is_closed
        await bench.hang_up()

    asyncio.run(check())


def test_a_slow_upload_goes_on_for_as_long_as_it_moves():
    async def check():
        bench = await Bench().feed(POST + b"Content-Length: 3\r\n\r\n")
        for _ in range(3):
            bench.wait(limits.BODY_SILENCE_S)
            await bench.feed(b"a")
        assert bench.statuses == [204] and bench.requests[0][-1] == b"aaa"

    asyncio.run(check())
