"""Runs a service's listeners and loops until a signal stops it."""

from __future__ import annotations

import asyncio
import gc
import logging
import os
import signal
import socket
import sys
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import dataclass
from typing import Any

import uvloop
from starlette.types import ASGIApp

from cellcache._errors import InputError, counted
from cellcache_services._http.listener import Limits, Listener
from cellcache_services._http.listening import raise_file_limit
from cellcache_services._http.tls import Certificates, report_unless_bad_name
from cellcache_services._settings import ServiceSettings

#: A request between agents carries a user's whole head in one field.
MAX_API_HEAD_BYTES = 2**18
#: After the last response, the time for background loops to write their pending data.
_LAST_WRITES_S = 0.5
# The event loop waits this long for a busy thread after each system call, so Python's 5 ms would add up to seconds.
_SWITCH_S = 0.0005
# Most objects die with their message. At Python's 700, the collector would walk each batch of them many times.
_COLLECT_AFTER_OBJECTS = 10_000
#: Connections leave the other descriptors to files, origins and neighbours. Without those, nobody could be served.
_SHARE_OF_DESCRIPTORS = 0.75
#: A proxy on the same machine brings all its users' connections from one of these.
_OWN_ADDRESSES = ("127.0.0.1", "::1", "::ffff:127.0.0.1")


@dataclass(frozen=True)
class Stopping:
    """How a service stops: it calls `announce`, serves on for `notice_s`, and then has `drain_s` for its responses."""

    announce: Callable[[], None] = lambda: None
    notice_s: float = 0
    drain_s: float = 1


def limits_of(settings: ServiceSettings, head_bytes: int, is_proxy: Callable[[str], bool] = lambda _: False) -> Limits:
    in_all = min(settings.max_connections, int(raise_file_limit() * _SHARE_OF_DESCRIPTORS))
    return Limits(head_bytes, in_all, settings.max_connections_each, lambda at: at in _OWN_ADDRESSES or is_proxy(at))


def api_listener(app: ASGIApp, settings: ServiceSettings, port: socket.socket) -> Listener:
    files = (settings.tls_cert, settings.tls_key) if settings.tls_cert and settings.tls_key else None
    return Listener(app, {port: Certificates([files]) if files else None}, limits_of(settings, MAX_API_HEAD_BYTES))


def serve(
    listeners: Sequence[Listener], loops: Sequence[Callable[[], Coroutine[Any, Any, None]]], stopping: Stopping
) -> None:
    """Serve until SIGTERM or SIGINT, and then drain the listeners in order. A second signal ends the process at once.

    If a background loop fails, end the process: that is safer than going on. SIGHUP reloads the certificates.
    """

    async def run() -> int:
        loop = asyncio.get_running_loop()
        caught: asyncio.Future[int] = loop.create_future()

        def stop(number: int) -> None:
            if caught.done():
                _end_with(number)
                os._exit(128 + number)
            caught.set_result(number)

        loop.add_signal_handler(signal.SIGHUP, _reload, listeners)
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stop, number)
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(each()) for each in (*loops, *(listener.run for listener in listeners))]
            await caught
            await _drain(listeners, stopping)
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks, timeout=_LAST_WRITES_S)
            _end_with(caught.result())
        return caught.result()

    sys.unraisablehook = report_unless_bad_name
    sys.setswitchinterval(_SWITCH_S)
    gc.freeze()
    gc.set_threshold(_COLLECT_AFTER_OBJECTS)
    uvloop.run(run())


async def _drain(listeners: Sequence[Listener], stopping: Stopping) -> None:
    stopping.announce()
    await asyncio.sleep(stopping.notice_s)
    deadline = (now := asyncio.get_running_loop().time)() + stopping.drain_s
    for listener in listeners:
        if cut := await listener.drain(max(deadline - now(), 0.1)):
            logging.getLogger("cellcache").warning(
                "cut off %s that did not end within %g s", counted(cut, "response"), stopping.drain_s
            )


def _end_with(number: int) -> None:
    """End as the signal itself would have, so that a supervisor sees why. Process 1 of a container ignores it."""
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


def _reload(listeners: Sequence[Listener]) -> None:
    log = logging.getLogger("cellcache")
    for certificates in dict.fromkeys(each for listener in listeners for each in listener.ports.values() if each):
        try:
            certificates.reload()
            log.info("reloaded the certificates")
        except InputError as error:
            log.error("%s. The certificates in use stay", error)
