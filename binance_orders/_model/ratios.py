"""Binance's quantitative rules (-4400), which score each symbol's orders over a 10-minute cycle."""

from __future__ import annotations

import msgspec

from binance_orders._model.plain import Plain


class OrderRatios(Plain, msgspec.Struct, frozen=True):
    """One symbol's orders in the current cycle, as far as this client has seen them.

    `orders` is all of them, `resting` those that could rest, and `immediate` the IOC and FOK ones. `unfilled` is
    the share of ended orders' quantity that did not fill, `quickly_cancelled` the share of resting orders cancelled
    within 5 s, `expired` the share of ended immediate orders that expired, and `dust` the share of orders under
    50 USD. Each is `None` while there is nothing to judge it by. `ends_in` is in seconds.
    """

    symbol: str
    orders: int
    resting: int
    immediate: int
    unfilled: float | None
    quickly_cancelled: float | None
    expired: float | None
    dust: float | None
    ends_in: float


class RatioWarning(Plain, msgspec.Struct, frozen=True):
    """A ratio, named as a field of `OrderRatios`, is near its `threshold`, as its `orders` near `orders_threshold`."""

    symbol: str
    ratio: str
    value: float
    threshold: float
    orders: int
    orders_threshold: int


class TradingIndicator(Plain, msgspec.Struct, frozen=True, rename="camel", repr_omit_defaults=True):
    """One of the exchange's own scores. `symbol` is `"ACCOUNT"` for those of the whole account."""

    symbol: str
    indicator: str
    value: float | None = None
    trigger_value: float | None = None
    is_locked: bool = False
    planned_recover_time: int | None = None
