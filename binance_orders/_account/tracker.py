"""A live record of the account, fed by acknowledgements and the stream, and mended after each gap."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from decimal import Decimal
from typing import Any, Self

from binance_orders._account.books import Books, key_of
from binance_orders._model import events, sightings, values
from binance_orders._model.hooks import log
from binance_orders._model.replies import OrderInfo, Position, Trade
from binance_orders._session import retry
from binance_orders._session.settings import DEFAULT_MAX_WAIT
from binance_orders._session.tasks import stop
from binance_orders.errors import ClientClosed, ConfigurationError, OrderError, Rejected

_OVERLAP_MS = 5000  # how far before a gap's start the history is read
_SECOND_LOOK = 10.0
_NOT_THIS_MARKET = -1121


class Tracker:
    """Open orders, fills and positions, kept current inside `async with`. Get one from `Client.tracker`.

    It sees the whole account, other programs' orders included. Reading it makes no request.
    """

    def __init__(self, parts: Any, symbols: list[str] | None, history: int) -> None:
        self._parts = parts
        self._symbols = symbols
        self._books = Books(history)
        self._started_ms = 0
        self._gap_since: int | None = None  # the start of the earliest gap that is not fully mended
        self._mending: asyncio.Task[None] | None = None
        self._live = self._behind = False
        self._changed = asyncio.Event()

    async def __aenter__(self) -> Self:
        if self._started_ms:
            raise ConfigurationError("a tracker can be entered once; ask the client for another")
        parts = self._parts
        self._started_ms = parts.session.clock.ms()
        await parts.feed.attach(self._on_event)
        parts.register.observers.append(self._on_acknowledgement)
        self._live = True
        try:
            await self._load_snapshot()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        self._on_event(None)
        self._parts.register.observers.remove(self._on_acknowledgement)
        await self._parts.feed.detach(self._on_event)
        await stop(self._mending)

    @property
    def synced(self) -> bool:
        """False from the loss of the stream until what was missed has been fetched."""
        return self._live and self._parts.feed.connected and not self._behind

    def open_orders(self, symbol: str | None = None) -> list[OrderInfo]:
        """The open orders of both books. A triggered stop shows as the order it created."""
        name = None if symbol is None else values.symbol(symbol)
        return [it for it in self._books.unended() if name in (None, it.symbol) and it.status != "TRIGGERED"]

    def order(self, order: OrderInfo) -> OrderInfo:
        """The latest state of an acknowledged order; the argument itself if the tracker has none."""
        return self._books.order(key_of(order)) or order

    def fills(self, symbol: str | None = None) -> list[Trade]:
        """The fills since the tracker began, each once, as far back as its history reaches."""
        name = None if symbol is None else values.symbol(symbol)
        return sorted(
            (it for it in self._books.fills.values() if name in (None, it.symbol)),
            key=lambda it: (it.time, it.id),
        )

    def position(self, symbol: str, side: str = "BOTH") -> Decimal:
        """The size of a position, negative when short. In hedge mode, name its `side`."""
        return self._books.position(
            values.symbol(symbol), values.choice("side", side, ("BOTH", "LONG", "SHORT"))
        )

    def positions(self) -> list[Position]:
        """The positions that are not flat."""
        return self._books.positions()

    async def wait_done(self, order: OrderInfo) -> OrderInfo:
        """Wait until an order has filled, expired or been cancelled, and return its final state."""
        if not self._follows(order.symbol):
            raise ConfigurationError(f"this tracker does not follow {order.symbol}")
        if order.is_open and self._books.order(key_of(order)) is None:
            # It ended before the tracker began, or has left its history.
            found = await self._look_up(order)
            self._books.report(found or order)
        await self._until(lambda: not self.order(order).is_open)
        return self.order(order)

    async def wait_synced(self) -> None:
        """Wait until `synced` is true."""
        await self._until(lambda: self.synced)

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            if not self._live:
                raise ClientClosed("the tracker is closed")
            self._changed.clear()
            await self._changed.wait()

    def _follows(self, symbol: str) -> bool:
        return self._symbols is None or symbol in self._symbols

    def _on_acknowledgement(self, info: OrderInfo) -> None:
        if self._follows(info.symbol):
            self._books.report(info)
            self._changed.set()

    def _on_event(self, event: events.Event | None) -> None:
        if event is None:
            self._live = False
        elif isinstance(event, events.StreamGap):
            self._on_gap(event.since)
        elif isinstance(event, events.AccountUpdate):
            for change in event.positions:
                if self._follows(change.symbol):
                    self._books.move(sightings.position(change, event.time))
        elif isinstance(event, events.OrderUpdate | events.AlgoUpdate | events.TradeLite) and self._follows(
            event.symbol
        ):
            if not isinstance(event, events.AlgoUpdate) and (trade := sightings.trade(event)) is not None:
                self._books.fill(trade)
            if not isinstance(event, events.TradeLite):
                self._books.report(sightings.order(event), streamed=True)
        self._changed.set()

    def _on_gap(self, since: int) -> None:
        if self._mending is not None:
            self._mending.cancel()
        self._gap_since = min(since, self._gap_since or since)
        self._behind = True
        self._mending = self._parts.session.tasks.spawn(self._mend(self._gap_since))

    async def _mend(self, since: int) -> None:
        """Catch up, and do so once more a little later: a new order can stay invisible for a while."""
        pacer = retry.Pacer()
        for delay in (0.0, _SECOND_LOOK):
            await asyncio.sleep(delay)
            while True:
                try:
                    await self._catch_up(max(since - _OVERLAP_MS, self._started_ms))
                    break
                except OrderError as error:
                    log.warning("the tracker could not catch up, and will try again: %s", error)
                    await pacer.wait()
            self._behind = False
            self._changed.set()
        self._gap_since = None

    async def _load_snapshot(self) -> None:
        parts, books, asked_at = self._parts, self._books, self._books.serial
        for symbol in self._symbols or (None,):
            for info in await parts.queries.open(symbol, None, DEFAULT_MAX_WAIT):
                books.report(info, snapshot_at=asked_at)
        positions = await parts.account.positions(None, DEFAULT_MAX_WAIT)
        books.set_positions([it for it in positions if self._follows(it.symbol)], asked_at)

    async def _catch_up(self, since: int) -> None:
        parts, books, asked_at = self._parts, self._books, self._books.serial
        await self._load_snapshot()
        for symbol in self._symbols or books.symbols | {job.symbol for job in parts.register.pending}:
            try:
                for info in await parts.history.orders(symbol, since, None, False, DEFAULT_MAX_WAIT):
                    books.report(info, snapshot_at=asked_at)
                for trade in await parts.history.trades(symbol, since, None, DEFAULT_MAX_WAIT):
                    books.fill(trade, from_history=True)
                # What is left is older than the gap and no longer open, or is a stop.
                for missing in [it for it in books.unended(known_by=asked_at) if it.symbol == symbol]:
                    if (found := await self._look_up(missing)) is not None:
                        books.report(found, snapshot_at=asked_at)
            except Rejected as error:
                if error.code != _NOT_THIS_MARKET:  # the two markets may share one stream
                    raise

    async def _look_up(self, order: OrderInfo) -> OrderInfo | None:
        symbol, algo, order_id = key_of(order)
        found: OrderInfo | None = await self._parts.queries.find(
            symbol, order_id, None, algo, DEFAULT_MAX_WAIT
        )
        return found
