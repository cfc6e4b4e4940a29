"""The simulator's TLS: a self-signed certificate for loopback, kept in one PEM file with its key."""

from __future__ import annotations

import contextlib
import ipaddress
import os
import ssl
import tempfile
from datetime import UTC, datetime, timedelta
from pathlib import Path

from binance_orders._text import decoded
from binance_orders.errors import ConfigurationError


def contexts(file: str | os.PathLike[str] | None, host: str) -> tuple[ssl.SSLContext, ssl.SSLContext]:
    """The server's, and one that trusts it. `file` is made if it does not exist; without one, nothing is kept."""
    if file is None:
        with tempfile.TemporaryDirectory() as folder:
            return contexts(Path(folder, "simulator.pem"), host)
    server = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        with contextlib.suppress(FileExistsError), open(file, "xb", opener=_private) as new:
            new.write(_self_signed(host))
        with tempfile.TemporaryDirectory() as folder:  # OpenSSL reads only ASCII, and only from a file
            clean = Path(folder, "simulator.pem")
            clean.write_bytes(decoded(Path(file).read_bytes()).encode())
            server.load_cert_chain(clean, password="")
            return server, ssl.create_default_context(cafile=clean)
    except OSError as error:
        cause = (
            "it must hold a certificate and its key" if isinstance(error, ssl.SSLError) else error.strerror
        )
        raise ConfigurationError(f"cannot use {file} for TLS: {cause}") from None


def _private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


def _self_signed(host: str) -> bytes:
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "binance_orders simulator")])
    addresses = (x509.IPAddress(ipaddress.ip_address(it)) for it in sorted({"127.0.0.1", host}))
    hosts = [*addresses, x509.DNSName("localhost")]
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + timedelta(days=3650))
        .add_extension(x509.SubjectAlternativeName(hosts), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return certificate.public_bytes(pem) + secret
