"""One download for all who want an item at the same time, in bounded memory.

A download keeps a window of its body. Readers can join while the first byte is still in it, and the download waits
for the slowest of them. One that holds the others up for long is dropped.
"""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Mapping
from contextlib import aclosing, asynccontextmanager, suppress

from cellcache_agent._serving.freshness import why_not_shared
from cellcache_agent._serving.origin import Answer, FetchError, Origin, checked_body

MAX_DOWNLOADS = 128
_WINDOW_BYTES = 2**21
_PATIENCE_S, _PATIENCE_ALONE_S = 5.0, 60.0


class Reader:
    def __init__(self, download: _Download) -> None:
        self._download, self.position = download, 0

    @property
    def response(self) -> Answer:
        assert self._download.response is not None
        return self._download.response

    async def pieces(self) -> AsyncIterator[bytes]:
        download = self._download
        while self in download.readers:
            if self.position < download.dropped + len(download.window):
                self.position += 1
                download.notify()
                yield download.window[self.position - 1 - download.dropped]
            elif download.error:
                raise download.error
            elif download.complete:
                return
            else:
                await download.changed.wait()
        raise FetchError("it was read too slowly")


class _Download:
    def __init__(self, origin: Origin, item: str, headers: Mapping[str, str], method: str) -> None:
        self.response: Answer | None = None
        self.error: FetchError | None = None
        self.complete = False
        self.window: deque[bytes] = deque()
        self.dropped = 0
        self.readers: set[Reader] = set()
        self.users = 0  # with the readers that were dropped and have not noticed yet
        self.changed = asyncio.Event()
        self.task = asyncio.create_task(self._run(origin, item, headers, method))

    @property
    def open_to_more(self) -> bool:
        shareable = self.response is None or not why_not_shared(self.response.headers)
        return shareable and not (self.dropped or self.complete or self.error)

    def notify(self) -> None:
        self.changed.set()
        self.changed = asyncio.Event()

    async def _run(self, origin: Origin, item: str, headers: Mapping[str, str], method: str) -> None:
        try:
            self.response, held = await origin.open(item, headers, method), 0
            self.notify()
            async with aclosing(checked_body(self.response)) as body:
                async for piece in body:
                    self.window.append(piece)
                    self.notify()
                    held += len(piece)
                    while held > _WINDOW_BYTES:
                        await self._first_piece_read()
                        held, self.dropped = held - len(self.window.popleft()), self.dropped + 1
            self.complete = True
        except FetchError as error:
            self.error = error
        finally:
            if self.response:
                self.response.close()
            self.error = self.error or (None if self.complete else FetchError("the download was abandoned"))
            self.notify()

    async def _first_piece_read(self) -> None:
        if all(reader.position > self.dropped for reader in self.readers):
            return
        with suppress(TimeoutError):
            async with asyncio.timeout(_PATIENCE_S if len(self.readers) > 1 else _PATIENCE_ALONE_S):
                while any(reader.position <= self.dropped for reader in self.readers):
                    await self.changed.wait()
        self.readers = {reader for reader in self.readers if reader.position > self.dropped}
        if not self.readers:
            raise FetchError("it was read too slowly")


class Fetches:
    def __init__(self, origin: Origin) -> None:
        self._origin = origin
        self._shared: dict[str, _Download] = {}
        self._running = 0

    def forget(self, item: str) -> None:
        """After a purge, nobody may join a download that began before it."""
        self._shared.pop(item, None)

    @asynccontextmanager
    async def read(
        self, item: str, headers: Mapping[str, str] | None = None, method: str = "GET", share: bool = True
    ) -> AsyncIterator[Reader]:
        """Only a plain GET is shared, and not if the origin calls the answer private."""
        share = share and not headers and method == "GET"
        download = self._shared.get(item) if share else None
        joined = download is not None and download.open_to_more
        if download is None or not joined:
            if self._running >= MAX_DOWNLOADS:
                raise FetchError("too many downloads are under way", 503)
            download, self._running = _Download(self._origin, item, headers or {}, method), self._running + 1
            if share:
                self._shared[item] = download
        download.readers.add(reader := Reader(download))
        download.users += 1
        try:
            while download.response is None:
                if download.error:
                    raise download.error
                await download.changed.wait()
            if not (joined and why_not_shared(download.response.headers)):
                yield reader
                return
        finally:
            self._leave(item, download, reader)
        async with self.read(item, share=False) as own:
            yield own

    def _leave(self, item: str, download: _Download, reader: Reader) -> None:
        download.readers.discard(reader)
        download.users -= 1
        download.notify()
        if not download.users:
            download.task.cancel()
            self._running -= 1
            if self._shared.get(item) is download:
                del self._shared[item]
