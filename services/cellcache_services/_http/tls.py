"""A listener's certificates: checked when they are loaded, and chosen by the name that a client asks for."""

from __future__ import annotations

import re
import ssl
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from cellcache._errors import InputError

_FIRST_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----.+?-----END CERTIFICATE-----", re.DOTALL)
_MOST_FLIGHTS = 4  # a handshake takes two round trips at most


class Certificates:
    """Pairs of a certificate and its key. The first serves every name that no other has."""

    def __init__(self, files: Sequence[tuple[Path, Path]]) -> None:
        self._files = files
        self.reload()

    def reload(self) -> None:
        """Read the files again, for new connections. If one of them is bad, raise InputError and change nothing."""
        contexts = [_loaded(*pair) for pair in self._files]
        by_name = {name: context for context, names in reversed(contexts) for name in names}

        def choose(connection: ssl.SSLObject, name: str | None, first: ssl.SSLContext) -> None:
            name = (name or "").lower().removesuffix(".")
            connection.context = by_name.get(name) or by_name.get("*." + name.partition(".")[2]) or first

        contexts[0][0].sni_callback = choose
        self.context = contexts[0][0]


def _loaded(certificate: Path, key: Path) -> tuple[ssl.SSLContext, list[str]]:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.set_alpn_protocols(["http/1.1"])
    try:
        context.load_cert_chain(certificate, key, password="")  # with none, OpenSSL would ask at the terminal
        return context, _names_shown_by(context, certificate.read_text(errors="replace"))
    except OSError as error:
        reason = getattr(error, "verify_message", None) or getattr(error, "reason", None) or error.strerror
        hint = "they are not a certificate and an unencrypted key in PEM" if isinstance(error, ssl.SSLError) else ""
        told = hint if reason is None or "PEM" in reason else reason.lower().replace("_", " ")
        raise InputError(f"cannot use the TLS certificate {certificate} with the key {key}: {told}") from None


def _names_shown_by(context: ssl.SSLContext, chain: str) -> list[str]:
    """Shake hands in memory with a client that trusts the certificate itself, and so checks its dates and its key."""
    trusting = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    trusting.check_hostname, trusting.verify_flags = False, ssl.VERIFY_X509_PARTIAL_CHAIN
    trusting.load_verify_locations(cadata="".join(_FIRST_CERTIFICATE.findall(chain)[:1]))
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    client, server = trusting.wrap_bio(down, up), context.wrap_bio(up, down, server_side=True)
    for end in (client, server) * _MOST_FLIGHTS:
        with suppress(ssl.SSLWantReadError):
            end.do_handshake()
    names = (client.getpeercert() or {}).get("subjectAltName", ())
    return [str(each[1]).lower() for each in names if each[0] == "DNS"]
