"""API keys, and the checks on a signed request."""

from __future__ import annotations

import base64
import hmac
import re
from collections.abc import Callable
from dataclasses import dataclass, field

from binance_orders._text import decoded
from binance_orders.errors import ConfigurationError
from binance_orders.sim._state.account import Account
from binance_orders.sim._state.refusal import Refusal, missing

Verifier = Callable[[bytes, str], bool]


@dataclass(slots=True, frozen=True)
class Key:
    """A registered key."""

    account: Account
    kind: str
    verify: Verifier = field(repr=False)


def hmac_key(account: Account, secret: str) -> Key:
    """A key that takes a hex digest, in either case."""

    def verify(payload: bytes, signature: str) -> bool:
        expected = hmac.digest(secret.encode(), payload, "sha256").hex()
        return hmac.compare_digest(expected.encode(), signature.lower().encode(errors="replace"))

    return Key(account, "hmac", verify)


def public_key(account: Account, pem: str | bytes) -> Key:
    """An RSA or Ed25519 key, from its public half."""
    from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
    from cryptography.hazmat.primitives.asymmetric.padding import PKCS1v15
    from cryptography.hazmat.primitives.asymmetric.rsa import RSAPublicKey
    from cryptography.hazmat.primitives.hashes import SHA256
    from cryptography.hazmat.primitives.serialization import load_pem_public_key

    try:
        key = load_pem_public_key((pem if isinstance(pem, str) else decoded(pem)).encode())
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, RSAPublicKey | Ed25519PublicKey):
        raise ConfigurationError("public_key must be an RSA or Ed25519 public key in PEM form")

    def verify(payload: bytes, signature: str) -> bool:
        try:
            raw = base64.b64decode(signature, validate=True)
            if isinstance(key, RSAPublicKey):
                key.verify(raw, payload, PKCS1v15(), SHA256())
            else:
                key.verify(raw, payload)
        except (InvalidSignature, ValueError):
            return False
        return True

    return Key(account, "rsa" if isinstance(key, RSAPublicKey) else "ed25519", verify)


def identify(keys: dict[str, Key], api_key: str | None) -> Key:
    """The key that a request names."""
    if not api_key:
        raise Refusal(-2014, "API-key format invalid.", 401)
    if api_key not in keys:
        raise Refusal(-2015, "Invalid API-key, IP, or permissions for action.", 401)
    return keys[api_key]


def check_signature(key: Key, payload: bytes, signature: str | None) -> None:
    """Refuse a request whose signature is not that of exactly these bytes."""
    if not signature:
        raise missing("signature")
    if not key.verify(payload, signature):
        raise Refusal(-1022, "Signature for this request is not valid.")


def check_timestamp(params: dict[str, str], now_ms: int) -> None:
    """Refuse a request from the future, or one older than its `recvWindow`."""
    stamp, window = params.get("timestamp", ""), params.get("recvWindow", "5000")
    if not re.fullmatch(r"[0-9]{1,18}", stamp):
        raise missing("timestamp")
    if not re.fullmatch(r"[0-9]{1,5}", window) or int(window) > 60_000:
        raise Refusal(-1131, "recvWindow must be less than 60000.")
    if int(stamp) >= now_ms + 1000:
        raise Refusal(-1021, "Timestamp for this request was 1000ms ahead of the server's time.")
    if now_ms - int(stamp) > int(window):
        raise Refusal(-1021, "Timestamp for this request is outside of the recvWindow.")
