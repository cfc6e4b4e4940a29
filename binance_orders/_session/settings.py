"""A client's options, checked before anything connects."""

from __future__ import annotations

import os
import ssl

import msgspec
from yarl import URL

from binance_orders._governor.governor import Governor
from binance_orders._model import values
from binance_orders._model.hooks import Hooks
from binance_orders._wire import endpoints
from binance_orders._wire.credentials import Credentials
from binance_orders.errors import ConfigurationError

DEFAULT_MAX_WAIT = 70.0  # long enough for any window to turn


class Settings(msgspec.Struct, frozen=True, kw_only=True):
    """The checked options."""

    credentials: Credentials | None
    market: str
    addresses: endpoints.Addresses
    websocket: bool
    governor: Governor | None
    exchange: str  # the environment or the base URL, which both markets share
    account: str
    timeout: float
    resolve_timeout: float
    recv_window_ms: int
    proxy: str | None
    tls: ssl.SSLContext | None
    algo_book: bool
    auto_batch: bool
    hooks: Hooks

    def __post_init__(self) -> None:
        optional = ("credentials", "governor")
        for name, kind in (
            ("credentials", Credentials),
            ("governor", Governor),
            ("hooks", Hooks),
            ("auto_batch", bool),
        ):
            if not isinstance(value := getattr(self, name), kind) and not (
                value is None and name in optional
            ):
                raise ConfigurationError(f"{name} must be a {kind.__name__}, got {type(value).__name__}")
        if not isinstance(self.account, str):
            raise ConfigurationError(f"account must be text, got {type(self.account).__name__}")

    def __repr__(self) -> str:  # the account and the proxy can hold secrets
        return f"<Settings {self.market}>"


def option(name: str, value: object, *allowed: str) -> str:
    """One of a few words, whatever its letter case and padding."""
    if isinstance(value, str) and (word := value.strip().lower()) in allowed:
        return word
    raise ConfigurationError(f"{name} must be {' or '.join(map(repr, allowed))}, got {values.shown(value)}")


def addresses(market: str, environment: str | None, base_url: str | None) -> endpoints.Addresses:
    """Where to connect. There is no default, so nobody trades by accident."""
    if (environment is None) == (base_url is None):
        raise ConfigurationError('give exactly one of environment ("live" or "demo") and base_url')
    if base_url is None:
        return endpoints.addresses(market, option("environment", environment, "live", "demo"))
    url = _http_url("base_url", base_url)
    if url.query_string or url.fragment or url.user or url.password:
        raise ConfigurationError(
            "base_url takes a scheme, a host and perhaps a port and path, and nothing else"
        )
    return endpoints.addresses_at(market, str(url).rstrip("/"))


def proxy(url: str | None) -> str | None:
    """The address of an HTTP proxy."""
    return None if url is None else str(_http_url("proxy", url))


def tls(given: object) -> ssl.SSLContext | None:
    """The context for every connection, or `None` for the system's authorities."""
    if given is None or isinstance(given, ssl.SSLContext):
        return given
    if not isinstance(given, str | os.PathLike) or not given:
        raise ConfigurationError(
            "ssl must be an ssl.SSLContext, or the path of a PEM file of certificates to trust"
        )
    try:
        return ssl.create_default_context(cafile=os.path.expanduser(given))
    except (OSError, ValueError) as error:
        cause = (
            "it holds no certificate" if isinstance(error, ssl.SSLError) else getattr(error, "strerror", None)
        )
        raise ConfigurationError(
            f"the file of certificates to trust cannot be used: {cause or 'not a usable path'}"
        ) from None


def _http_url(name: str, value: object) -> URL:
    try:
        url = URL(str(value).strip())
    except ValueError:
        url = URL()
    if url.scheme not in ("http", "https") or not url.host:
        raise ConfigurationError(f"{name} must be an http:// or https:// URL")  # it may hold a password
    return url
