"""What a file of market data holds. Times are epoch seconds."""

from __future__ import annotations

from decimal import Decimal

from msgspec import Struct

from binance_orders.sim._depth import Level


class Event(Struct, gc=False):
    time: float
    symbol: str


class Ticker(Event):
    update_id: int
    bid: Level
    ask: Level


class Trade(Event):
    id: int
    price: Decimal
    quantity: Decimal
    buyer_is_maker: bool


class Change(Event):
    ids: tuple[int, int, int]  # the last of the change before, and this one's first and last
    bids: list[Level]
    asks: list[Level]


class Snapshot(Event):
    update_id: int
    bids: list[Level]
    asks: list[Level]


class Mark(Event):
    price: Decimal
    funding_rate: Decimal


def number(text: object, *, zero: bool = False) -> Decimal:
    """A price or a quantity."""
    try:
        value = Decimal(str(text))
        if (
            (value > 0 or (zero and not value))
            and value.is_finite()
            and (not value or abs(value.adjusted()) < 19)
        ):
            return value or Decimal(0)
    except ArithmeticError:
        pass
    raise ValueError(f"{str(text)[:40]!r} is not a positive number")


def seconds(text: str) -> float:
    """A time in epoch milliseconds, microseconds or nanoseconds."""
    if not (text.isascii() and text.isdigit() and len(text) in (13, 16, 19)):
        raise ValueError(f"{text[:40]!r} is not a time in epoch milliseconds")
    return int(text) / 10.0 ** (len(text) - 10)
