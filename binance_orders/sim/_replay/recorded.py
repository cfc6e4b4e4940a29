"""What a file of market data holds. Times are epoch seconds."""

from __future__ import annotations

import functools
from decimal import Decimal
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from binance_orders.sim._candles import Volume
from binance_orders.sim._depth import Level

_LONGEST_NUMBER = 200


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
    sent_ms: int
    next_funding_ms: int  # or 0


class Funding(Event):
    rate: Decimal


class Bar(Event):
    """A candle. `step` counts its four prices, from the open."""

    length_ms: int
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal
    volume: Volume
    step: int = 0

    def steps(self) -> list[Bar]:
        """At its open, after each third of it, and in its last millisecond."""
        third = self.length_ms // 3
        offsets = enumerate((0, third, 2 * third, self.length_ms - 1))
        return [replace(self, time=self.time + ms / 1000, step=step) for step, ms in offsets]


def number(text: object, *, zero: bool = False) -> Decimal:
    """A price or a quantity."""
    if (value := _not_negative(str(text))) or zero:
        return value
    raise ValueError(f"{str(text)[:40]!r} is not a positive number")


@functools.lru_cache(1 << 15)  # the same ones come again and again, and a decimal keeps its hash
def _not_negative(text: str) -> Decimal:
    try:
        value = Decimal(text if len(text) <= _LONGEST_NUMBER else "NaN")
        if value.is_finite() and (not value or (value > 0 and abs(value.adjusted()) < 19)):
            return value or Decimal(0)
    except ArithmeticError:
        pass
    raise ValueError(f"{text[:40]!r} is not a positive number")


def seconds(text: str) -> float:
    """A time in epoch milliseconds, microseconds or nanoseconds."""
    if not (text.isascii() and text.isdigit() and len(text) in (13, 16, 19)):
        raise ValueError(f"{text[:40]!r} is not a time in epoch milliseconds")
    return int(text) / 10.0 ** (len(text) - 10)


def trade(time: float, symbol: str, trade_id: int, *fields: Any) -> Trade | None:
    """`None` for a quantity of 0, at which nothing traded."""
    price, quantity, buyer_is_maker = fields
    size = number(quantity, zero=True)
    return Trade(time, symbol, trade_id, number(price), size, buyer_is_maker) if size else None


def ticker(time: float, symbol: str, *fields: Any) -> Ticker | None:
    """`None` if a side of the book is empty, which a price of 0 stands for."""
    update_id, bid, bids, ask, asks = fields
    bid, ask = _not_negative(str(bid)), _not_negative(str(ask))
    if not (bid and ask):
        return None
    return Ticker(
        time, symbol, whole(update_id), (bid, _not_negative(str(bids))), (ask, _not_negative(str(asks)))
    )


def rate(text: object) -> Decimal:
    """A funding rate, which may be negative."""
    digits = str(text).removeprefix("-")
    return number(digits, zero=True).copy_sign(Decimal(1 if digits == str(text) else -1))


def whole(text: object) -> int:
    if not str(text).isdigit():
        raise ValueError(f"{str(text)[:40]!r} is not an id")
    return int(str(text))


def levels(rows: list[Any]) -> list[Level]:
    return [
        (_not_negative(str(price)) or number(price), _not_negative(str(quantity))) for price, quantity in rows
    ]
