"""Best prices and marks, of which only the latest counts; and trades, of which each does."""

from __future__ import annotations

import operator
from collections import deque
from collections.abc import Callable
from typing import Generic, Self, TypeVar

import msgspec
from msgspec.structs import force_setattr, replace

from binance_orders._market.subscription import Market, Subscription
from binance_orders._model import values
from binance_orders._model.events import StreamGap
from binance_orders._model.hooks import fire
from binance_orders._model.market import MarketTrade, MarkPrice
from binance_orders._model.replies import BookTicker
from binance_orders._wire import market
from binance_orders.errors import ConfigurationError

Price = TypeVar("Price", BookTicker, MarkPrice)
_top = operator.attrgetter("bid_price", "bid_qty", "ask_price", "ask_qty")
_SAME_TRADE_MS = 200  # an aggregate has the time of its first trade
OnStatus = Callable[[str | None], object] | None


class _Latest(Subscription, Generic[Price]):
    def __init__(
        self,
        market: Market,
        symbols: list[str],
        on_update: Callable[[Price], object] | None,
        on_status: OnStatus,
    ) -> None:
        super().__init__(market, symbols, on_status)
        self._on_update: Callable[[Price], object] | None = on_update
        self._latest: dict[str, Price | None] = dict.fromkeys(symbols)
        self._unread: dict[str, Price] = {}

    def _latest_of(self, symbol: str) -> Price | None:
        name = values.symbol(symbol)
        if name not in self._latest:
            raise ConfigurationError(f"this stream does not follow {name}")
        price = self._latest[name]
        return (
            replace(price, age=self._age_now(price.time))
            if price is not None and self._is_live(name)
            else None
        )

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Price:
        while not (self._unread and self._open):
            await self._wait_for_news()
        price = self._unread.pop(next(iter(self._unread)))
        return replace(price, age=self._age_now(price.time))

    def _deliver(self, symbol: str, price: Price) -> None:
        self._latest[symbol] = self._unread[symbol] = price  # a symbol keeps its place, so each gets its turn
        if self._on_update is not None:
            fire(self._on_update, price)
        self._news.set()

    def _on_gap(self, symbol: str, reason: str) -> None:
        self._latest[symbol] = None
        self._unread.pop(symbol, None)


class BookTickers(_Latest[BookTicker]):
    """Best bids and asks. Get them from `Client.book_tickers`. A slow reader gets each symbol's latest."""

    _ROUTE, _SUFFIX = "public", "bookTicker"

    def latest(self, symbol: str) -> BookTicker | None:
        """A symbol's best prices, with their age now. `None` while it is stale, or has had none since it was."""
        return self._latest_of(symbol)

    def _on_event(self, symbol: str, data: msgspec.Raw) -> None:
        it, known = market.ticker(data), self._latest[symbol]
        if known and it.u and it.u < (known.last_update_id or 0) and (known.time or 0) >= it.E:
            return  # a read, or a connection that is being replaced, was ahead of it
        self._deliver(
            symbol, BookTicker(symbol, it.b, it.B, it.a, it.A, it.ps, it.E, it.u, self._age(symbol, it.E))
        )

    async def _are_behind(self, symbols: list[str]) -> dict[str, bool | None]:
        reads = await self._market.watch.best_prices(symbols)
        return {
            it.symbol: _is_news(it, known) if (known := self._latest[it.symbol]) else None for it in reads
        }

    async def _fill_in(self) -> None:
        down = self._health.down
        unknown = [symbol for symbol, it in self._latest.items() if it is None and symbol not in down]
        for read in await self._market.watch.best_prices(unknown):
            if read.symbol not in down:
                self._latest[read.symbol] = self._latest[read.symbol] or read


def _is_news(read: BookTicker, known: BookTicker) -> bool:
    """Other prices or sizes are, unless the read is shown to be the older. Binance's page lists no update id for it."""
    if _top(read) == _top(known):
        return False
    if read.last_update_id and known.last_update_id:
        return read.last_update_id > known.last_update_id
    return not (read.time and known.time and read.time < known.time)


class MarkPrices(_Latest[MarkPrice]):
    """Mark prices and funding, each second. Get them from `Client.mark_prices`."""

    _ROUTE, _SUFFIX = "market", "markPrice@1s"

    def latest(self, symbol: str) -> MarkPrice | None:
        """A symbol's mark price, with its age now. `None` while it is stale, or has had none since it was."""
        return self._latest_of(symbol)

    async def _start(self) -> None:
        self._market.marks.append(self._current)

    def _on_close(self) -> None:
        """No more will come."""
        super()._on_close()
        if self._current in self._market.marks:
            self._market.marks.remove(self._current)

    def _current(self, symbol: str) -> MarkPrice | None:
        return self.latest(symbol) if symbol in self._latest else None

    def _on_event(self, symbol: str, data: msgspec.Raw) -> None:
        mark = market.mark_price(data)
        force_setattr(mark, "age", self._age(symbol, mark.time))
        self._deliver(symbol, mark)

    async def _are_behind(self, symbols: list[str]) -> dict[str, bool | None]:
        return dict.fromkeys(symbols, True)  # one comes every second


class MarketTrades(Subscription):
    """Everyone's trades, in order. Get them from `Client.market_trades`.

    Where some are lost, a `StreamGap` stands in their place, and its `dropped` counts them.
    """

    _ROUTE, _SUFFIX = "market", "aggTrade"

    def __init__(
        self,
        market: Market,
        symbols: list[str],
        on_update: Callable[[MarketTrade | StreamGap], object] | None,
        on_status: OnStatus,
        max_buffer: int,
    ) -> None:
        super().__init__(market, symbols, on_status)
        self._on_update = on_update
        self._max_buffer = max_buffer
        self._buffer: deque[MarketTrade | StreamGap] = deque()
        self._last: dict[str, MarketTrade] = {}
        self._uncounted: dict[str, StreamGap] = {}  # before a symbol's first trade, no id reveals a gap
        self._polled_ms: dict[str, int] = {}

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> MarketTrade | StreamGap:
        while not self._buffer:
            await self._wait_for_news()
        event = self._buffer.popleft()
        return replace(event, age=self._age_now(event.time)) if isinstance(event, MarketTrade) else event

    def _on_event(self, symbol: str, data: msgspec.Raw) -> None:
        trade, last = market.trade(data), self._last.get(symbol)
        if last is not None and trade.id <= last.id and trade.time <= last.time:
            return  # a connection that is being replaced was ahead of it
        force_setattr(trade, "age", self._age(symbol, trade.time))
        self._last[symbol] = trade
        if last is not None and trade.id > last.id + 1:
            self._deliver(StreamGap(f"trades of {symbol} did not arrive", last.time, trade.id - last.id - 1))
        elif self._uncounted and symbol in self._uncounted:
            self._deliver(self._uncounted.pop(symbol))
        self._deliver(trade)

    async def _are_behind(self, symbols: list[str]) -> dict[str, bool | None]:
        read, behind = await self._market.watch.last_trade_times(), dict[str, bool | None]()
        for symbol in (it for it in symbols if it in read):
            last, polled = self._last.get(symbol), self._polled_ms.get(symbol)
            known = max((it for it in (polled, last.time if last else None) if it is not None), default=None)
            behind[symbol] = None if known is None else read[symbol] > known + _SAME_TRADE_MS
            if not behind[symbol]:  # otherwise it stays behind until a trade comes, and shows the gap
                self._polled_ms[symbol] = read[symbol]
        return behind

    def _on_gap(self, symbol: str, reason: str) -> None:
        if symbol not in self._last:
            self._uncounted.setdefault(symbol, StreamGap(f"{symbol}: {reason}", self._clock.ms()))

    def _deliver(self, event: MarketTrade | StreamGap) -> None:
        buffer = self._buffer
        if self._on_update is not None:
            fire(self._on_update, event)
        lost = 1 if isinstance(event, MarketTrade) else event.dropped or 0
        if len(buffer) < self._max_buffer:
            buffer.append(event)
        elif isinstance(last := buffer[-1], StreamGap):
            buffer[-1] = replace(last, dropped=(last.dropped or 0) + lost)
        else:
            buffer.append(StreamGap(f"the consumer fell {self._max_buffer} trades behind", last.time, lost))
        self._news.set()
