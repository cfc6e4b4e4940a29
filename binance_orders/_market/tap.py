"""Every message of some symbols' market streams, as a recording holds them."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable
from functools import partial
from typing import Self

import msgspec

from binance_orders._market.book import OrderBook
from binance_orders._market.prices import BookTickers, MarketTrades, MarkPrices
from binance_orders._market.subscription import Market
from binance_orders._wire.market import Snapshot

_STREAMS = {"public": ("bookTicker", "depth@100ms"), "market": ("aggTrade", "markPrice@1s")}


class Tap:
    """Inside `async with`, `on_message` gets each event, and a snapshot of each book at the start and after a gap."""

    def __init__(self, market: Market, symbols: list[str], on_message: Callable[[bytes], None]) -> None:
        self.has_ended = False  # its client has closed
        self._market = market
        self._symbols = symbols
        self._on_message = on_message
        self._stack = contextlib.AsyncExitStack()
        # Each notices when its kind of stream falls silent.
        self._prices, self._marks = (
            BookTickers(market, symbols, None, None),
            MarkPrices(market, symbols, None, None),
        )
        self._trades = MarketTrades(market, symbols, None, None, 1)
        self._books = {it: OrderBook(market, it, None, None) for it in symbols}

    def problem(self, symbol: str) -> str | None:
        """Why a symbol's book or mark cannot be relied on, or `None` if they can."""
        healths = self._prices._checked(), self._marks._checked()
        reasons = (it.down.get(symbol) or it.doubted.get(symbol) for it in healths)
        return next(filter(None, reasons), self._books[symbol].problem)

    async def __aenter__(self) -> Self:
        market = self._market
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(market.hub.unsubscribe, self)
            for route, suffixes in _STREAMS.items():
                names = [f"{symbol.lower()}@{suffix}" for symbol in self._symbols for suffix in suffixes]
                await market.hub.subscribe(self, route, {it: partial(self._on_event, it) for it in names})
            for watcher in (self._prices, self._marks, self._trades):
                await stack.enter_async_context(watcher)
            for symbol, book in self._books.items():
                book._on_snapshot = partial(self._on_snapshot, symbol)
                await stack.enter_async_context(book)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    def _on_event(self, stream: str, data: msgspec.Raw) -> None:
        self._on_message(msgspec.json.encode({"stream": stream, "data": data}))

    def _on_snapshot(self, symbol: str, snapshot: Snapshot) -> None:
        self._on_message(msgspec.json.encode({"symbol": symbol, **msgspec.to_builtins(snapshot)}))

    # The hub calls these

    def _on_connection(self, problem: str | None, streams: Iterable[str]) -> None:
        """A gap shows in the ids."""

    def _on_unreadable(self, stream: str | None) -> None:
        """It is left out."""

    def _on_close(self) -> None:
        self.has_ended = True
