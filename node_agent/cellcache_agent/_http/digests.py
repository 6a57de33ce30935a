"""The digests that a response's headers promise for its body."""

import base64
import hashlib
import re
from collections.abc import AsyncGenerator, Mapping
from contextlib import aclosing, suppress
from functools import cache
from typing import Any, Protocol

import anycrc

from cellcache_agent._http.fields import Headers
from cellcache_agent._types import FetchError

#: S3 sends an object's checksum only if the request has this header.
ASK_FOR_CHECKSUM = {"x-amz-checksum-mode": "ENABLED"}
#: The name of each CRC in anycrc, and its length in bytes.
_CRCS = {"crc32": ("CRC32", 4), "crc32c": ("CRC32C", 4), "crc64nvme": ("CRC64-NVME", 8)}
_OF_S3 = ("sha256", "sha1", *_CRCS)
# S3's checksum of an object that was uploaded in parts ends in `-N`, and is not a digest of the body.
_DIGEST = re.compile(rf"\b(sha-256|sha-512|md5|{'|'.join(_OF_S3)})=:?([A-Za-z0-9+/=]++)(?!-)", re.IGNORECASE)


class DigestError(FetchError):
    """A body does not match its digest."""


class Digest(Protocol):
    """A running digest, as in hashlib."""

    def update(self, piece: bytes, /) -> None: ...

    def digest(self) -> bytes: ...


class _Crc:
    """A CRC as a `Digest`."""

    def __init__(self, name: str) -> None:
        self._model, self._length, self._value = _crc_model(name), _CRCS[name][1], 0

    def update(self, piece: bytes) -> None:
        self._value = self._model.calc(piece, self._value)

    def digest(self) -> bytes:
        return self._value.to_bytes(self._length)


@cache
def _crc_model(name: str) -> Any:
    return anycrc.Model(_CRCS[name][0])


def new_digest(name: str) -> Digest:
    return _Crc(name) if name in _CRCS else hashlib.new(name)


def promised_digests(headers: Headers) -> dict[str, bytes]:
    """Return the promised digests, keyed by the names that `new_digest` takes. Malformed values are ignored."""
    listed = [headers.get(name, "") for name in ("repr-digest", "content-digest", "digest")]
    listed.append(f"md5={headers.get('content-md5', '')}")
    if headers.get("x-amz-checksum-type") != "COMPOSITE":
        listed += [f"{name}={headers.get(f'x-amz-checksum-{name}', '')}" for name in _OF_S3]
    # Google's hashes are of the stored bytes, also when it unpacks those for us.
    if headers.get("x-goog-stored-content-encoding", "identity") == headers.get("content-encoding", "identity"):
        listed.append(headers.get("x-goog-hash", ""))
    digests = {}
    for algorithm, encoded in _DIGEST.findall(",".join(listed)):
        name = algorithm.lower().replace("-", "")
        with suppress(ValueError):
            if len(digest := base64.b64decode(encoded)) == len(new_digest(name).digest()):
                digests[name] = digest
    return digests


async def checked(pieces: AsyncGenerator[bytes], promised: Mapping[str, bytes]) -> AsyncGenerator[bytes]:
    """Yields the last piece only after the digests agree, so a bad body is never delivered whole."""
    digests, withheld = {name: new_digest(name) for name in promised}, b""
    async with aclosing(pieces):
        async for piece in pieces:
            for digest in digests.values():
                digest.update(piece)
            if due := withheld if digests else piece:
                yield due
            withheld = piece if digests else b""
    if any(digest.digest() != promised[name] for name, digest in digests.items()):
        raise DigestError("the body does not match the origin's digest")
    if withheld:
        yield withheld
