"""What the market streams deliver. Times are the exchange's, in epoch milliseconds.

`age` is the seconds, on the exchange's clock, from the event to the moment at which it was handed to you.
"""

from __future__ import annotations

from decimal import Decimal

from msgspec import Struct, field

from binance_orders._model.plain import Plain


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


class Profit(Plain, Struct, frozen=True):
    """One symbol's, in its margin asset. `fees` is by the asset in which they were paid.

    `realized` and `fees` are those of the fills since the tracker began; funding is in neither. `unrealized` is
    that of the whole position at the mark price, or `None` without a live one.
    """

    symbol: str
    realized: Decimal
    unrealized: Decimal | None
    fees: dict[str, Decimal]
