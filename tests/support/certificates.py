"""A private certificate authority."""

import ssl
from contextlib import suppress

import trustme

AUTHORITY = trustme.CA()


def issue(folder, file, *names, **options):
    """Write a new certificate and its key, and return their paths."""
    issued, paths = AUTHORITY.issue_cert(*names, **options), (folder / f"{file}.pem", folder / f"{file}.key")
    issued.cert_chain_pems[0].write_to_path(paths[0])
    issued.private_key_pem.write_to_path(paths[1])
    return paths


def trusting(checks_name=True):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = checks_name
    context.options &= ~ssl.OP_IGNORE_UNEXPECTED_EOF  # a cut must not pass for an end
    AUTHORITY.configure_trust(context)
    return context


def client_hello():
    """The first message of a client that asks for `door.test`."""
    sent = ssl.MemoryBIO()
    with suppress(ssl.SSLWantReadError):
        trusting().wrap_bio(ssl.MemoryBIO(), sent, server_hostname="door.test").do_handshake()
    return sent.read()


def is_shown(connection, certificate):
    return connection.getpeercert(binary_form=True) == ssl.PEM_cert_to_DER_cert(certificate.read_text())
