"""Many viewers at once, and clients that write their own requests."""

import asyncio
import hashlib
import socket
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

from cellcache_services._http.listening import raise_file_limit


def connected(url, request):
    """A socket with a small buffer, on which this text has been sent."""
    parts, client = urlsplit(url), socket.socket()
    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**14)
    client.settimeout(30)
    client.connect((parts.hostname, parts.port))
    client.sendall(request.encode("latin-1"))
    return client


def raw(url, line, **headers):
    """The status and the whole answer. No client tidies the request line."""
    fields = "".join(
        f"{name}: {value}\r\n" for name, value in ({"Host": "door", "Connection": "close"} | headers).items()
    )
    with connected(url, f"{line} HTTP/1.1\r\n{fields}\r\n") as client:
        answer = client.makefile("rb").read()
    return int(answer.split()[1]), answer


def viewers(url, count):
    """Each one's status and the digest of its body. Every other one asks as a browser's video element does."""
    parts = urlsplit(url)
    raise_file_limit()

    async def view(number):
        reader, writer = await asyncio.open_connection(parts.hostname, parts.port)
        ranged = "Range: bytes=0-\r\n" * (number % 2)
        writer.write(f"GET {parts.path} HTTP/1.1\r\nHost: door\r\nConnection: close\r\n{ranged}\r\n".encode())
        head, digest = await reader.readuntil(b"\r\n\r\n"), hashlib.sha1()
        while piece := await reader.read(2**16):
            digest.update(piece)
        writer.close()
        return int(head.split()[1]), digest.hexdigest()

    async def everyone():
        return await asyncio.wait_for(asyncio.gather(*map(view, range(count))), 240)

    with ThreadPoolExecutor(1) as thread:  # Playwright may have an event loop running in this one
        return thread.submit(asyncio.run, everyone()).result()
