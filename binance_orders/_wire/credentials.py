"""API keys: reading them as people store them, and signing with them."""

from __future__ import annotations

import base64
import hashlib
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Literal, NoReturn

from binance_orders._text import decoded
from binance_orders.errors import ConfigurationError

KeyKind = Literal["hmac", "rsa", "ed25519"]
"""How a key signs."""
_Signer = Callable[[bytes], str]

_MAX_KEY_FILE = 64 * 1024
_PEM = re.compile(r"-----BEGIN ([A-Z0-9 ]*PRIVATE KEY)-----(.*?)-----END \1-----", re.DOTALL)
_PEM_HEADER = re.compile(r"Proc-Type:\s*\S+|DEK-Info:\s*\S+")
# How the base64 of a private key begins when its BEGIN and END lines were left behind: Ed25519, then RSA.
_BARE_KEY = re.compile(r"MC4CAQAwBQYDK2Vw[A-Za-z0-9+/=\s]+|MII[A-Za-z0-9+/=\s]{300,}")


class Credentials:
    """An API key with its HMAC secret, or with an RSA or Ed25519 private key in PEM form.

    The kind is told from the secret itself. Neither part ever appears in a repr, log or error.
    """

    __slots__ = ("_api_key", "_kind", "_sign")

    def __init__(self, api_key: str, secret: str | bytes) -> None:
        self._api_key = _token("api_key", api_key)
        text = _text("secret", secret)
        self._kind, self._sign = _private_key(text, None) if _is_key(text) else _hmac(text)

    @classmethod
    def from_pem(
        cls, api_key: str, pem_or_path: str | bytes | os.PathLike[str], password: str | bytes | None = None
    ) -> Credentials:
        """Credentials from a private key, given as PEM text or as the path of a file."""
        if isinstance(pem_or_path, os.PathLike) or (
            isinstance(pem_or_path, str) and not _is_key(pem_or_path)
        ):
            pem_or_path = _read(pem_or_path)
        self = cls.__new__(cls)
        self._api_key = _token("api_key", api_key)
        self._kind, self._sign = _private_key(_text("the private key", pem_or_path), password)
        return self

    @classmethod
    def from_env(cls) -> Credentials:
        """Credentials from `BINANCE_API_KEY` and either `BINANCE_API_SECRET` or `BINANCE_PRIVATE_KEY_FILE`.

        `BINANCE_PRIVATE_KEY_PASSWORD` opens an encrypted key.
        """
        api_key, secret, path = (
            _unquoted(os.environ.get(f"BINANCE_{name}", ""))
            for name in ("API_KEY", "API_SECRET", "PRIVATE_KEY_FILE")
        )
        if not api_key:
            raise ConfigurationError("BINANCE_API_KEY is not set")
        if bool(secret) == bool(path):
            state = "both are" if secret else "neither is"
            raise ConfigurationError(
                f"set one of BINANCE_API_SECRET and BINANCE_PRIVATE_KEY_FILE; {state} set"
            )
        if path or _is_key(secret):
            return cls.from_pem(api_key, path or secret, os.environ.get("BINANCE_PRIVATE_KEY_PASSWORD"))
        return cls(api_key, secret)

    @property
    def kind(self) -> KeyKind:
        """`"hmac"`, `"rsa"` or `"ed25519"`."""
        return self._kind

    def __repr__(self) -> str:
        return f"<Credentials {self._kind}>"

    def __reduce__(self) -> NoReturn:
        raise TypeError("Credentials cannot be pickled or copied; build them in each process")


def _unquoted(text: str) -> str:
    text = text.strip().strip("\ufeff\u200b").strip()
    return text[1:-1].strip() if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text


def _is_key(text: str) -> bool:
    return "-----" in text or _BARE_KEY.fullmatch(_unquoted(text)) is not None


def _text(name: str, value: object) -> str:
    if isinstance(value, str):
        return value
    if not isinstance(value, bytes):
        raise ConfigurationError(f"{name} must be text, got {type(value).__name__}")
    return decoded(value)


def _token(name: str, value: object) -> str:
    token = _unquoted(_text(name, value))
    if not token:
        raise ConfigurationError(f"{name} is empty")
    if not re.fullmatch(r"[!-~]+", token):
        raise ConfigurationError(
            f"{name} holds a space, a line break or a non-ASCII character; copy it again"
        )
    return token


def _read(path: str | os.PathLike[str]) -> bytes:
    # The path stays out of messages: people pass secrets here by mistake.
    try:
        with Path(_unquoted(os.fspath(path))).expanduser().open("rb") as file:
            return file.read(_MAX_KEY_FILE)
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or "not a usable path"
    raise ConfigurationError(f"the private key is not PEM text, and cannot be read as a file: {cause}")


def _hmac(secret: str) -> tuple[KeyKind, _Signer]:
    if secret.strip().lower().endswith(".pem"):
        raise ConfigurationError("secret looks like the path of a key file; use Credentials.from_pem")
    # RFC 2104, with both padded keys hashed once. The `hmac` module's wrappers cost more than the hashing does.
    key = _token("secret", secret).encode()
    key = (hashlib.sha256(key).digest() if len(key) > 64 else key).ljust(64, b"\0")
    inner, outer = (hashlib.sha256(bytes(it ^ pad for it in key)).copy for pad in (0x36, 0x5C))

    def sign(payload: bytes) -> str:
        first, second = inner(), outer()
        first.update(payload)
        second.update(first.digest())
        return second.hexdigest()

    return "hmac", sign


def _canonical_pem(text: str) -> bytes:
    """The key with its lines restored, whatever an editor, a shell or a settings file did to them."""
    text = _unquoted(text).replace("\\r", "\n").replace("\\n", "\n").replace("\xa0", " ")
    if match := _PEM.search(text):
        label, body = match.groups()
    elif _BARE_KEY.fullmatch(text):
        label, body = "PRIVATE KEY", text
    elif "PUBLIC KEY" in text:
        raise ConfigurationError(
            "this is the public key, which goes to Binance; signing needs the private key"
        )
    else:
        raise ConfigurationError("no PEM private key found: expected a BEGIN and an END PRIVATE KEY line")
    if label.startswith("OPENSSH"):
        raise ConfigurationError("this is an OpenSSH key; Binance keys are PKCS#8 (openssl genpkey)")
    headers = "".join(f"{header}\n" for header in _PEM_HEADER.findall(body))
    lines = re.findall(r".{1,64}", "".join(_PEM_HEADER.sub("", body).split()))
    return "\n".join(
        [f"-----BEGIN {label}-----", *filter(None, [headers]), *lines, f"-----END {label}-----\n"]
    ).encode()


def _private_key(text: str, password: str | bytes | None) -> tuple[KeyKind, _Signer]:
    # Imported here so that HMAC users do not pay for it at start-up.
    from cryptography.exceptions import UnsupportedAlgorithm
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ed25519, padding, rsa

    pem = _canonical_pem(text)
    encrypted = b"ENCRYPTED" in pem
    if encrypted and not password:
        raise ConfigurationError("the private key is encrypted, and no password was given")
    phrase = password.encode() if isinstance(password, str) else password
    try:
        key = serialization.load_pem_private_key(pem, phrase if encrypted else None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if isinstance(key, ed25519.Ed25519PrivateKey):
        return "ed25519", lambda payload: base64.b64encode(key.sign(payload)).decode()
    if isinstance(key, rsa.RSAPrivateKey):
        scheme, digest = padding.PKCS1v15(), hashes.SHA256()
        return "rsa", lambda payload: base64.b64encode(key.sign(payload, scheme, digest)).decode()
    if key is not None:
        raise ConfigurationError("Binance takes RSA and Ed25519 keys; this private key is neither")
    cause = "the password is wrong, or the key is damaged" if encrypted else "it is damaged or cut short"
    raise ConfigurationError(f"the private key cannot be read: {cause}")
