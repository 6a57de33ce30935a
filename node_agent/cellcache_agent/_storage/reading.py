"""Reading content files without ever making the event loop wait for the disk."""

import asyncio
import errno
import os
from contextlib import suppress

_IF_IN_MEMORY = getattr(os, "RWF_NOWAIT", None)  # Linux has it


async def read_at(descriptor: int, position: int, most: int) -> bytes:
    """At least one byte. Only what the page cache lacks takes the trip to a thread."""
    if _IF_IN_MEMORY is not None:
        with suppress(OSError):
            if count := os.preadv(descriptor, [buffer := bytearray(most)], position, _IF_IN_MEMORY):
                return buffer if count == most else buffer[:count]  # type: ignore[return-value]
    if piece := await asyncio.to_thread(os.pread, descriptor, most, position):
        return piece
    raise OSError(errno.EIO, "the file is shorter than it was")
