"""What a file of market data holds. Times are epoch seconds."""

from __future__ import annotations

from decimal import Decimal
from typing import Any

from msgspec import Struct

from binance_orders.sim._state.candles import Volume
from binance_orders.sim._state.depth import Level

_LONGEST_NUMBER, _MOST_NUMBERS = 200, 50_000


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
    hours: Decimal  # until the next


class Bar(Event):
    """A candle, at its open."""

    length_ms: int
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal
    volume: Volume


class BarEnd(Event):
    """The rest of a candle, in its last millisecond."""

    bar: Bar


def number(text: object, *, zero: bool = False) -> Decimal:
    """A price or a quantity."""
    if (value := _numbers[text]) or zero:
        return value
    raise ValueError(f"{str(text)[:40]!r} is not a positive number")


class _Numbers(dict[object, Decimal]):
    """Decimals by their text, as the same ones recur and a decimal keeps its hash. None is negative."""

    def __missing__(self, given: object) -> Decimal:
        text = str(given)
        try:
            value = Decimal(text if len(text) <= _LONGEST_NUMBER else "NaN")
        except ArithmeticError:
            value = Decimal("NaN")
        if not (value.is_finite() and (not value or (value > 0 and abs(value.adjusted()) < 19))):
            raise ValueError(f"{text[:40]!r} is not a positive number")
        if len(self) > _MOST_NUMBERS:
            self.clear()
        return self.setdefault(text, value or Decimal(0))


_numbers = _Numbers()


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
    bid, ask = _numbers[bid], _numbers[ask]
    if not (bid and ask):
        return None
    return Ticker(time, symbol, whole(update_id), (bid, _numbers[bids]), (ask, _numbers[asks]))


def rate(text: object) -> Decimal:
    """A funding rate, which may be negative."""
    digits = str(text).removeprefix("-")
    try:
        return number(digits, zero=True).copy_sign(Decimal(1 if digits == str(text) else -1))
    except ValueError:
        raise ValueError(f"{str(text)[:40]!r} is not a rate, such as 0.0001 or -0.0001") from None


def whole(text: object) -> int:
    if not str(text).isdigit():
        raise ValueError(f"{str(text)[:40]!r} is not an id")
    return int(str(text))


def levels(rows: list[Any]) -> list[Level]:
    return [(_numbers[price] or number(price), _numbers[quantity]) for price, quantity in rows]
