"""The way to the exchange, which is the same for every connection: whom it trusts, and through which proxy."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import importlib.util
import os
import re
import ssl
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from yarl import URL

from binance_orders._text import decoded
from binance_orders.errors import ConfigurationError

_SOCKS = {
    "socks4": "socks4",
    "socks5": "socks5",
    "socks5h": "socks5",
}  # SOCKS5 always resolves names remotely
_SOCKS_PORT = 1080
_LARGEST_BUNDLE = 16 << 20
_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----[\sA-Za-z0-9+/=]+-----END CERTIFICATE-----")

Pipe = Callable[[asyncio.BaseProtocol], asyncio.Transport]


@dataclass(frozen=True, repr=False)  # the proxy can hold a password
class Route:
    """`given_tls` is `None` for the system's authorities. `pipe` connects to a simulator in place of any address."""

    proxy: URL | None
    given_tls: ssl.SSLContext | None
    pipe: Pipe | None = None

    @classmethod
    def of(cls, proxy: object, tls: object) -> Route:
        """From a client's options, or `ConfigurationError`."""
        return cls(None if proxy is None else _proxy(proxy), _tls(tls))

    @property
    def by_socks(self) -> bool:
        """Whether the proxy is a SOCKS one."""
        return self.proxy is not None and self.proxy.scheme in _SOCKS

    def tls_for(self, url: URL) -> ssl.SSLContext | None:
        """The context that verifies the server and the proxy, if either uses TLS."""
        if url.scheme in ("https", "wss") or (self.proxy is not None and self.proxy.scheme == "https"):
            return self.given_tls or _system_tls(ssl.SSLContext)
        return None


def is_plain(context: ssl.SSLContext) -> bool:
    """Whether OpenSSL's own settings are all that it verifies by. `truststore`'s and its like add checks in Python."""
    steps = (context.wrap_bio, context.sslobject_class.do_handshake)
    files = {getattr(getattr(it, "__code__", None), "co_filename", None) for it in steps}
    is_own = getattr(context.wrap_bio, "__self__", None) is context
    return is_own and files == {ssl.__file__} and context.sslobject_class.__module__ == "ssl"


@functools.cache
def _system_tls(_kind: type) -> ssl.SSLContext:
    """The default context. There is one for each class of context, as `truststore` replaces the class."""
    return ssl.create_default_context()


def _proxy(given: object) -> URL:
    try:
        url = URL(str(given).strip())
    except ValueError:
        url = URL()
    if url.scheme not in ("http", "https", *_SOCKS) or not url.host:
        raise ConfigurationError("proxy must be an http://, https://, socks5:// or socks4:// URL")
    if url.scheme not in _SOCKS:
        return url
    if importlib.util.find_spec("aiohttp_socks") is None:
        raise ConfigurationError("a SOCKS proxy needs aiohttp-socks: install the extra `socks`")
    return url.with_scheme(_SOCKS[url.scheme]).with_port(url.explicit_port or _SOCKS_PORT)


def _tls(given: object) -> ssl.SSLContext | None:
    if given is None or isinstance(given, ssl.SSLContext):
        return given
    if not isinstance(given, str | os.PathLike) or not given:
        raise ConfigurationError(
            "ssl must be an ssl.SSLContext, or the path of a PEM file of certificates to trust"
        )
    try:
        return _trusting(Path(given).expanduser())
    except ssl.SSLError:
        cause = "it holds no certificate"
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or "not a usable path"
    raise ConfigurationError(f"the file of certificates to trust cannot be used: {cause}")


def _trusting(path: Path) -> ssl.SSLContext:
    """OpenSSL skips what it cannot read, such as a certificate after a byte-order mark."""
    with path.open("rb") as file:
        found = _CERTIFICATE.findall(decoded(file.read(_LARGEST_BUNDLE)))
    if not found:
        return ssl.create_default_context(cafile=path)
    context = ssl.create_default_context(cadata="\n".join(line for it in found for line in _lines(it)))
    with contextlib.suppress(ssl.SSLError):  # for its other kinds of entry
        context.load_verify_locations(path)
    return context


def _lines(block: str) -> list[str]:
    return [it.strip() for it in block.splitlines() if it.strip()]
