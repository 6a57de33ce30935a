"""A line for each answer to a user, which `--demand` and `--trace` read.

The line is in the combined log format. Further fields follow, and a new one goes last, so that older lines still read.
"""

from __future__ import annotations

import asyncio
import re
from concurrent.futures import ThreadPoolExecutor
from email.utils import formatdate
from functools import lru_cache
from pathlib import Path
from urllib.parse import quote

from cellcache._errors import os_refusal
from cellcache_agent._types import Activity, Clock, Outcome
from cellcache_services._http.health import Outage

_FLUSH_S, _MOST_WAITING_BYTES = 0.25, 2**24
_UNSAFE = re.compile(r'[^ -~]|["\\]')


class AccessLog:
    """The access log. Its file is reopened for each batch of lines, so it can be rotated without a signal."""

    def __init__(self, path: Path, clock: Clock) -> None:
        self.outage = Outage("the access log")
        self._path, self._clock, self._waiting = path, clock, bytearray()
        self._writer = ThreadPoolExecutor(1, "access log")
        try:
            self._append(b"")
        except OSError as error:
            raise os_refusal(f"cannot write the access log {path}", error) from None

    def record(self, outcome: Outcome) -> None:
        """Queue a request's log line. Its URL is the cache key, so URLs that the key rules merge are logged as one."""
        if outcome.activity is not Activity.REQUEST:
            return None
        if len(self._waiting) > _MOST_WAITING_BYTES:
            return self.outage.began("the disk does not keep up, and lines are lost")
        referer, agent = _escaped(outcome.referer), _escaped(outcome.user_agent)
        asked = f"{outcome.method} {_escaped(outcome.key.url)} HTTP/1.1"
        self._waiting += (
            f'{quote(outcome.client, ":") or "-"} - - [{_stamp(int(self._clock.wall()))}] "{asked}" '
            f'{outcome.status} {outcome.body_bytes} "{referer}" "{agent}" '
            f'"{_escaped(outcome.station)}" {outcome.source or "-"} '
            f'"{outcome.host}" {outcome.result} {outcome.head_s:.4f} {outcome.duration_s:.4f} '
            f'"{_escaped(outcome.content_range) or "-"}" {outcome.size or "-"}\n'
        ).encode()
        return None

    async def run(self) -> None:
        try:
            while True:
                await asyncio.sleep(_FLUSH_S)
                if self._waiting:
                    await self._flush()
        finally:
            await self._flush()  # the single thread writes this after any batch in progress

    async def _flush(self) -> None:
        lines, self._waiting = self._waiting, bytearray()
        try:
            await asyncio.shield(asyncio.wrap_future(self._writer.submit(self._append, lines)))
        except OSError as error:
            self.outage.began(error)
        else:
            self.outage.ended()

    def _append(self, lines: bytes | bytearray) -> None:
        with self._path.open("ab") as file:
            file.write(lines)


def _escaped(text: str) -> str:
    return _UNSAFE.sub(lambda found: "".join(f"\\x{byte:02X}" for byte in found[0].encode(errors="replace")), text)


@lru_cache(1)
def _stamp(second: int) -> str:
    """Format a time for the log, in English regardless of the locale."""
    _, day, month, year, clock, _ = formatdate(second, usegmt=True).split()
    return f"{day}/{month}/{year}:{clock} +0000"
