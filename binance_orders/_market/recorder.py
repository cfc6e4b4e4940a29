"""Writes the market streams to a file that the simulator can replay. docs/market-data.md has its layout."""

from __future__ import annotations

import asyncio
import contextlib
import gzip
import time
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import IO, cast

import msgspec

from binance_orders import _forks
from binance_orders._market.book import OrderBook
from binance_orders._market.prices import BookTickers, MarketTrades, MarkPrices
from binance_orders._market.subscription import Market
from binance_orders._wire.market import Snapshot
from binance_orders.errors import ClientClosed, ConfigurationError

_STREAMS = {"public": ("bookTicker", "depth@100ms"), "market": ("aggTrade", "markPrice@1s")}
_FLUSH_EVERY = 1.0  # so that a file that is cut off loses no more than this


class Recorder:
    """One file."""

    def __init__(self, market: Market, file: IO[bytes]) -> None:
        self.messages = 0
        self._market = market
        self._file = file
        self._origin_ns = time.time_ns() - int(market.session.now() * 1e9)
        self._failure: Exception | None = None
        _forks.in_child(self, Recorder._let_go)

    async def run(self, symbols: list[str], seconds: float) -> None:
        """Record until the time is up."""
        market, now = self._market, self._market.session.now
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(market.hub.unsubscribe, self)
            for route, suffixes in _STREAMS.items():
                names = [f"{symbol.lower()}@{suffix}" for symbol in symbols for suffix in suffixes]
                await market.hub.subscribe(self, route, {it: partial(self._on_event, it) for it in names})
            for watcher in (  # each notices when its kind of stream falls silent
                BookTickers(market, symbols, None, None),
                MarkPrices(market, symbols, None, None),
                MarketTrades(market, symbols, None, None, 1),
            ):
                await stack.enter_async_context(watcher)
            for symbol in symbols:  # each takes a snapshot at the start, and after every gap
                book = OrderBook(market, symbol, None, None)
                book._on_snapshot = partial(self._on_snapshot, symbol)
                await stack.enter_async_context(book)
            until = now() + seconds
            while now() < until and self._failure is None:
                await asyncio.sleep(min(_FLUSH_EVERY, until - now()))
                self._file.flush()
        if self._failure is not None:
            raise self._failure

    def _let_go(self) -> None:
        """In the child of a fork, which would write what is buffered a second time."""
        with contextlib.suppress(ValueError):  # it is closed
            _forks.sever(self._file.fileno())

    def _on_event(self, stream: str, data: msgspec.Raw) -> None:
        self._write({"stream": stream, "data": data})

    def _on_snapshot(self, symbol: str, snapshot: Snapshot) -> None:
        self._write({"symbol": symbol, **msgspec.to_builtins(snapshot)})

    def _write(self, message: object) -> None:
        received_ns = self._origin_ns + int(self._market.session.now() * 1e9)
        try:
            self._file.write(b"%d %s\n" % (received_ns, msgspec.json.encode(message)))
            self.messages += 1
        except OSError as error:
            self._failure = error

    def _on_connection(self, problem: str | None, streams: Iterable[str]) -> None:
        """A gap shows in the ids."""

    def _on_unreadable(self, stream: str | None) -> None:
        """It is left out."""

    def _on_close(self) -> None:
        """The client has closed."""
        self._failure = ClientClosed("the client was closed during the recording")


async def record(market: Market, symbols: list[str], path: Path, seconds: float) -> int:
    """Returns how many messages were written. A file that exists is left alone."""
    await market.rulebook.require(symbols)
    recorder = None
    try:
        with cast("IO[bytes]", gzip.open(path, "xb") if path.suffix == ".gz" else path.open("xb")) as file:
            await (recorder := Recorder(market, file)).run(symbols, seconds)
    except OSError as error:
        raise ConfigurationError(f"cannot write {path}: {error.strerror}") from None
    finally:
        if recorder is not None and not recorder.messages:
            path.unlink(missing_ok=True)
    return recorder.messages
