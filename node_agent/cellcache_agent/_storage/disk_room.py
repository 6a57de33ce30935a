"""Whether the disk can take an item, known before the origin is asked for it."""

from __future__ import annotations

import asyncio
import errno
import math
import os
import tempfile
import time
from contextlib import suppress

#: Left free, so that the databases can still be written.
_SPARE_SHARE, _MOST_SPARE_BYTES = 0.05, 2**25
_WARY_S = 600


class DiskRoom:
    """For a while after the disk has failed a fill, each fill is first tried with an empty file of its size."""

    def __init__(self, folder: str) -> None:
        self._folder = folder
        #: The bytes that fills under way have yet to write.
        self._claims: dict[object, int] = {}
        self._failed_at, self._failed_size = -math.inf, 0

    @property
    def is_short(self) -> bool:
        return time.monotonic() < self._failed_at + _WARY_S

    def failed(self, size: int) -> None:
        self._failed_at, self._failed_size = time.monotonic(), size

    def claim(self, fill: object, size: int) -> None:
        """Raises OSError if the disk lacks the room. It replaces that fill's earlier claim."""
        self.release(fill)
        with suppress(FileNotFoundError):  # a folder that was wiped is made again
            found = os.statvfs(self._folder)
            spare = min(_SPARE_SHARE * found.f_blocks * found.f_frsize, _MOST_SPARE_BYTES)
            if size and found.f_blocks and size + sum(self._claims.values()) + spare > found.f_bavail * found.f_frsize:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        self._claims[fill] = size

    def release(self, fill: object) -> None:
        self._claims.pop(fill, None)

    async def check(self, fill: object, size: int | None, usual_size: int) -> None:
        """Before a fill begins. Raises OSError if it would fail."""
        if self.is_short:
            size = size or min(usual_size or self._failed_size, self._failed_size) or 1
            self.claim(fill, size)
            await asyncio.to_thread(self._try, size)

    def _try(self, size: int) -> None:
        """A quota, or a disk that has become read-only, does not show in the free space."""
        with suppress(FileNotFoundError), tempfile.TemporaryFile(dir=self._folder) as file:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
