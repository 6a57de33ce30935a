"""Opening a port. It is bound before anything else starts: with port 0, only then is the address known."""

import socket
from contextlib import suppress

from cellcache._errors import InputError, os_refusal

_UNREAD_MS = 300_000  # a client that takes no byte for so long is dropped, and frees what it held


def raise_file_limit() -> None:
    """The usual limit of 1,024 open files is less than one crowd of viewers."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def listen(host: str, port: int) -> socket.socket:
    if not 0 <= port < 2**16:
        raise InputError(f"a port is from 0 to 65535, not {port}")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        raise os_refusal(f"cannot listen on {host}:{port}", error) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _UNREAD_MS)
    return listener
