"""Ports and their sockets. A port is bound before anything else starts: with port 0, only then is the address known."""

import asyncio
import fcntl
import ipaddress
import resource
import socket
import struct
import termios
from collections.abc import Sequence
from contextlib import suppress

from cellcache._errors import InputError, os_refusal

BACKLOG = 2048
_UNREAD_MS = 300_000  # a client that reads nothing for this long is dropped, which frees what it held
#: The kernel would take megabytes that it cannot send yet. A door would fetch those for a viewer who has left.
_UNSENT_BYTES = 2**17


def raise_file_limit() -> int:
    """Raise the limit on open files to its maximum, and return it. The usual 1,024 is too few for a crowd."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]


def listen_on_all(addresses: Sequence[tuple[str, int]]) -> list[socket.socket]:
    """Open several ports. `::` is IPv6 only if an IPv4 address in the list has the same port."""
    with_ipv4 = {port for host, port in addresses if port and ":" not in host}
    return [listen(host, port, ipv6_only=port in with_ipv4) for host, port in addresses]


def listen(host: str, port: int, ipv6_only: bool = False) -> socket.socket:
    """Open a port. `::` means every address, including those of IPv4."""
    if not 0 <= port < 2**16:
        raise InputError(f"a port is from 0 to 65535, not {port}")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    both = family == socket.AF_INET6 and not ipv6_only and _is_every_address(host) and socket.has_dualstack_ipv6()
    try:
        listener = socket.create_server((host, port), family=family, backlog=BACKLOG, dualstack_ipv6=both)
    except OSError as error:
        raise os_refusal(f"cannot listen on {host}:{port}", error) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _UNREAD_MS)
    if hasattr(socket, "TCP_NOTSENT_LOWAT"):
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT_BYTES)
    return listener


def reset(transport: asyncio.Transport) -> None:
    """End a connection so that the client sees an error, and not the end of a body."""
    with suppress(OSError, AttributeError):  # the socket may have gone
        transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    transport.abort()


def is_delivered(transport: asyncio.Transport) -> bool:
    """Return whether the client has acknowledged all that was written. The rest would be lost with a container."""
    if transport.get_write_buffer_size():
        return False
    with suppress(OSError, ValueError, AttributeError):  # only Linux tells
        return not any(fcntl.ioctl(transport.get_extra_info("socket").fileno(), termios.TIOCOUTQ, bytes(4)))
    return True


def _is_every_address(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_unspecified
    return False
