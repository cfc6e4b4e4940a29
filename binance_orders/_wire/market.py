"""The frames of the market streams, and the depth snapshot."""

from __future__ import annotations

from datetime import UTC, datetime
from decimal import Decimal
from typing import Any

import msgspec
from msgspec import Struct

from binance_orders._model.market import INTERVAL_MS, Candle, MarketTrade, MarkPrice
from binance_orders._wire import decode

Level = tuple[str, str]  # price and quantity, which become decimals only if they are read


class Envelope(Struct, gc=False):
    """An event under its stream's name, or else the answer to a subscription."""

    stream: str = ""
    data: msgspec.Raw = msgspec.Raw()
    error: Any = None
    msg: str | None = None


class Ticker(Struct, gc=False):
    """A `bookTicker` event."""

    s: str
    b: Decimal
    B: Decimal
    a: Decimal
    A: Decimal
    E: int
    u: int | None = None
    T: int | None = None
    ps: str | None = None


class DepthUpdate(Struct, gc=False):
    """The levels that changed from update `U` to `u`. `pu` is the `u` of the event before."""

    U: int
    u: int
    pu: int
    E: int
    b: list[Level]
    a: list[Level]


class Snapshot(Struct, rename="camel"):
    """The best levels of a book."""

    last_update_id: int
    bids: list[Level]
    asks: list[Level]


class _Mark(Struct, gc=False):
    s: str
    p: Decimal
    E: int
    i: str = ""
    P: str = ""
    r: str = ""
    T: int = 0


class _Kline(Struct):
    E: int
    k: dict[str, Any]


_kline = msgspec.json.Decoder(_Kline).decode
envelope = msgspec.json.Decoder(Envelope).decode
ticker = msgspec.json.Decoder(Ticker).decode
depth_update = msgspec.json.Decoder(DepthUpdate).decode
trade = msgspec.json.Decoder(MarketTrade).decode
snapshot = decode.lenient(lambda data: msgspec.convert(data, Snapshot))
last_trade_times = decode.lenient(
    lambda data: {it["symbol"]: int(it.get("time", 0)) for it in map(dict, data)}
)
_mark = msgspec.json.Decoder(_Mark).decode


def mark_price(data: msgspec.Raw) -> MarkPrice:
    """A `markPrice` event. What a contract does not have comes as "" or 0."""
    it = _mark(data)
    index, settle, rate = (Decimal(text) if text else None for text in (it.i, it.P, it.r))
    return MarkPrice(it.s, it.p, it.E, index, settle, rate, it.T or None)


def candle(data: msgspec.Raw, symbol: str, interval: str) -> tuple[Candle, bool, int]:
    """A `kline` event: its candle, whether that has closed, and when it was sent."""
    event = _kline(data)
    it = event.k
    return _candle(symbol, interval, [it[name] for name in "tohlcvTqnVQ"]), it["x"] is True, event.E


def candles(symbol: str, interval: str) -> decode.Decoder[list[Candle]]:
    """A decoder of `klines`, oldest first."""

    def build(rows: Any) -> list[Candle]:
        each = (_candle(symbol, interval, it) for it in msgspec.convert(rows, list[list[Any]]))
        return sorted(each, key=lambda it: it.open_time)

    return decode.lenient(build)


def next_open(interval: str, open_time: int) -> int:
    """When the candle after this one opens."""
    if interval != "1M":
        return open_time + INTERVAL_MS[interval]
    day = datetime.fromtimestamp(open_time // 1000, UTC)
    return int(datetime(day.year + day.month // 12, day.month % 12 + 1, 1, tzinfo=UTC).timestamp()) * 1000


def _candle(symbol: str, interval: str, row: list[Any]) -> Candle:
    opens, closes, trades = (int(row[it]) for it in (0, 6, 8))
    first, high, low, last, volume, value, bought, bought_value = (
        Decimal(str(row[it])) for it in (1, 2, 3, 4, 5, 7, 9, 10)
    )
    if not 0 < opens <= closes < 10**13:
        raise ValueError("a candle closes before it opens")
    return Candle(
        symbol, interval, opens, closes, first, high, low, last, volume, value, trades, bought, bought_value
    )


def subscription(method: str, streams: list[str], number: int) -> bytes:
    """The frame that adds streams to a connection, or takes them off."""
    return msgspec.json.encode({"method": method, "params": streams, "id": number})
