"""Tells from its body whether a playlist is that of a live stream. No I/O.

Names and types are no guide: object stores serve playlists as plain bytes, and packagers at any path.
"""

import re
import zlib

from cellcache_agent._http.encodings import GZIP, GZIP_WINDOW, IDENTITY, coding_of
from cellcache_agent._http.fields import Headers

_HLS, _XML = (b"#EXTM3U",), (b"<?xml", b"<!--", b"<MPD", b"<SmoothStreamingMedia")
#: An HLS playlist has its end marker last, so it is read whole. A longer playlist than this counts as live.
_HLS_BYTES, _XML_BYTES = 2**22, 2**14
_BLANKS, _FIRST_BYTES = b"\xef\xbb\xbf \t\r\n", 256
#: An HLS playlist that has ended, that never changes, or that only lists other playlists (RFC 8216, 4.3).
_HLS_SETTLED = re.compile(rb"^#EXT-X-(ENDLIST|PLAYLIST-TYPE:\s*VOD|STREAM-INF)", re.MULTILINE)
_XML_LIVE = re.compile(
    rb"""<(\w+:)?MPD\b[^<>]*\stype\s*=\s*["']dynamic|<SmoothStreamingMedia\b[^<>]*\sIsLive\s*=\s*["'](?i:true)"""
)
_PLAYLIST_TYPE = re.compile(r"mpegurl|dash\+xml", re.IGNORECASE)


class Beginning:
    """The start of a body, collected until it shows whether the body is a live playlist.

    For most bodies, the first piece is enough.
    """

    def __init__(self, headers: Headers) -> None:
        coding = coding_of(headers)
        self._gzip = zlib.decompressobj(GZIP_WINDOW) if coding == GZIP else None
        self._is_readable = self._gzip is not None or coding == IDENTITY
        self._has_playlist_type = bool(_PLAYLIST_TYPE.search(headers.get("content-type", "")))
        self._text = bytearray()

    def add(self, piece: bytes) -> None:
        try:
            self._text += self._gzip.decompress(piece, _HLS_BYTES - len(self._text)) if self._gzip else piece
        except zlib.error:
            self._is_readable = False

    def _may_begin_with(self, marks: tuple[bytes, ...]) -> bool:
        first = bytes(self._text[:_FIRST_BYTES].lstrip(_BLANKS))
        return any(first.startswith(mark) or mark.startswith(first) for mark in marks)

    @property
    def is_enough(self) -> bool:
        needed = _XML_BYTES if self._may_begin_with(_XML) else _HLS_BYTES if self._may_begin_with(_HLS) else 0
        return not self._is_readable or len(self._text) >= needed

    @property
    def is_live(self) -> bool:
        """True if the body is a live playlist. A playlist in an encoding that we cannot read counts as live."""
        if not self._is_readable:
            return self._has_playlist_type
        if self._text[:_FIRST_BYTES].lstrip(_BLANKS).startswith(_HLS):
            return not _HLS_SETTLED.search(self._text)
        return self._may_begin_with(_XML) and bool(_XML_LIVE.search(self._text, 0, _XML_BYTES))
