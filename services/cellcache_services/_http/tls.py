"""A listener's certificates: checked when they are loaded, and chosen by the name that a client asks for."""

from __future__ import annotations

import re
import ssl
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from cellcache._errors import InputError

_FIRST_CERTIFICATE = re.compile(rb"-----BEGIN CERTIFICATE-----.+?-----END CERTIFICATE-----", re.DOTALL)
_MOST_FLIGHTS = 4  # a handshake takes two round trips at most
_REASONS: dict[str | None, str] = {
    **dict.fromkeys((None, "PEM_LIB"), "one of them is damaged"),
    **dict.fromkeys(("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED"), "the key is not that certificate's"),
}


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


def report_unless_bad_name(error: sys.UnraisableHookArgs) -> None:
    """Serve as `sys.unraisablehook`. Python prints a traceback for each client that asks for a name outside ASCII."""
    frame = error.exc_traceback and error.exc_traceback.tb_frame
    if not (error.exc_type is UnicodeDecodeError and frame and frame.f_globals is vars(ssl)):
        sys.__unraisablehook__(error)


def _loaded(certificate: Path, key: Path) -> tuple[ssl.SSLContext, list[str]]:
    def refusal(reason: str) -> InputError:
        return InputError(f"cannot use the TLS certificate {certificate} with the key {key}: {reason}")

    def password() -> NoReturn:  # without this, OpenSSL would ask at the terminal
        raise refusal("the key is encrypted")

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION
    context.set_alpn_protocols(["http/1.1"])
    try:
        if not (first := _FIRST_CERTIFICATE.search(certificate.read_bytes())):
            raise refusal(f"{certificate} has no certificate in PEM")
        if b"PRIVATE KEY-----" not in key.read_bytes():
            raise refusal(f"{key} has no private key in PEM")
        context.load_cert_chain(certificate, key, password)
        return context, _names_shown_by(context, first[0].decode("ascii", errors="ignore"))
    except ssl.SSLCertVerificationError as error:
        raise refusal(error.verify_message) from None
    except ssl.SSLError as error:
        reason = getattr(error, "reason", None)
        raise refusal(_REASONS.get(reason) or str(reason).lower().replace("_", " ")) from None
    except OSError as error:
        raise refusal(f"cannot read {error.filename or 'them'}: {error.strerror}") from None


def _names_shown_by(context: ssl.SSLContext, certificate: str) -> list[str]:
    """Shake hands in memory with a client that trusts the certificate itself, and so checks its dates and its key."""
    trusting = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    trusting.check_hostname, trusting.verify_flags = False, ssl.VERIFY_X509_PARTIAL_CHAIN
    trusting.load_verify_locations(cadata=certificate)
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    client, server = trusting.wrap_bio(down, up), context.wrap_bio(up, down, server_side=True)
    for end in (client, server) * _MOST_FLIGHTS:
        with suppress(ssl.SSLWantReadError):
            end.do_handshake()
    names = (client.getpeercert() or {}).get("subjectAltName", ())
    return [str(each[1]).lower() for each in names if each[0] == "DNS"]
