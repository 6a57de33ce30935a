"""Opening a port. It is bound before anything else starts: with port 0, only then is the address known."""

import socket

from cellcache._errors import os_refusal


def listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        raise os_refusal(f"cannot listen on {host}:{port}", error) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
