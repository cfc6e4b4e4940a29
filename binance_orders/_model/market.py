"""What the market streams deliver. Times are the exchange's, in epoch milliseconds.

`age` is the seconds, on the exchange's clock, from the event to the moment at which it was handed to you.
"""

from __future__ import annotations

from decimal import Decimal
from typing import Literal, TypeAlias, get_args

from msgspec import Struct, field

from binance_orders._model.plain import Plain

Interval: TypeAlias = Literal[
    "1m", "3m", "5m", "15m", "30m", "1h", "2h", "4h", "6h", "8h", "12h", "1d", "3d", "1w", "1M"
]
"""The length of a candle. `1m` is a minute, and `1M` a calendar month."""
_UNIT_MINUTES = {
    "m": 1,
    "h": 60,
    "d": 1440,
    "w": 7 * 1440,
    "M": 28 * 1440,
}  # a month's is that of the shortest
INTERVAL_MS: dict[str, int] = {it: int(it[:-1]) * _UNIT_MINUTES[it[-1]] * 60_000 for it in get_args(Interval)}


class MarkPrice(Plain, Struct, frozen=True, gc=False):
    """A symbol's mark price and funding. Delivery contracts have no funding."""

    symbol: str
    mark_price: Decimal
    time: int
    index_price: Decimal | None = None
    estimated_settle_price: Decimal | None = None
    funding_rate: Decimal | None = None
    next_funding_time: int | None = None
    age: float = 0.0


class MarketTrade(Plain, Struct, frozen=True, gc=False):
    """Everyone's trades that one order made at one price. `id` rises by one from each to the next."""

    symbol: str = field(name="s")
    id: int = field(name="a")
    price: Decimal = field(name="p")
    qty: Decimal = field(name="q")
    time: int = field(name="T")
    buyer_is_maker: bool = field(name="m")
    age: float = 0.0


class Candle(Plain, Struct, frozen=True, gc=False):
    """A candle that has closed. `close_time` is its last millisecond, and `age` counts from then.

    `volume` is in the units of an order's quantity, which on COIN-M are contracts. `quote_volume` is what that was
    worth in the margin asset. The two `taker_buy` fields are the part of each that takers bought.
    """

    symbol: str
    interval: str
    open_time: int
    close_time: int
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal
    volume: Decimal = Decimal(0)
    quote_volume: Decimal = Decimal(0)
    trades: int = 0
    taker_buy_volume: Decimal = Decimal(0)
    taker_buy_quote_volume: Decimal = Decimal(0)
    age: float = 0.0


class Profit(Plain, Struct, frozen=True):
    """One symbol's profit, in its margin asset. `fees` is by the asset in which they were paid.

    `realized` and `fees` are those of the fills since the tracker began; funding is in neither. `unrealized` is
    that of the whole position at the mark price, or `None` without a live one.
    """

    symbol: str
    realized: Decimal
    unrealized: Decimal | None
    fees: dict[str, Decimal]
