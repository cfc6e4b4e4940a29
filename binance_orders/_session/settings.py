"""A client's options, checked before anything connects."""

from __future__ import annotations

import msgspec
from yarl import URL

from binance_orders._governor.governor import Governor
from binance_orders._model import values
from binance_orders._model.hooks import Hooks
from binance_orders._model.risk import Risk
from binance_orders._transport.route import Route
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
    route: Route
    algo_book: bool
    auto_batch: bool
    hooks: Hooks
    risk: Risk | None

    def __post_init__(self) -> None:
        optional = ("credentials", "governor", "risk")
        for name, kind in (
            ("credentials", Credentials),
            ("governor", Governor),
            ("hooks", Hooks),
            ("risk", Risk),
            ("auto_batch", bool),
        ):
            if not isinstance(value := getattr(self, name), kind) and not (
                value is None and name in optional
            ):
                raise ConfigurationError(f"{name} must be a {kind.__name__}, got {type(value).__name__}")
        if not isinstance(self.account, str):
            raise ConfigurationError(f"account must be text, got {type(self.account).__name__}")

    def __repr__(self) -> str:  # the account can be a secret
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
    url = _http_url(base_url)
    if url.query_string or url.fragment or url.user or url.password:
        raise ConfigurationError(
            "base_url takes a scheme, a host and perhaps a port and path, and nothing else"
        )
    return endpoints.addresses_at(market, str(url).rstrip("/"))


def _http_url(value: object) -> URL:
    try:
        url = URL(str(value).strip())
    except ValueError:
        url = URL()
    if url.scheme not in ("http", "https") or not url.host:
        raise ConfigurationError("base_url must be an http:// or https:// URL")  # it may hold a password
    return url
