"""`recover`: finds what earlier clients of this name sent. The exchange is the journal, and the ids are its index."""

from __future__ import annotations

import asyncio
from collections import defaultdict

from binance_orders._account.history import History
from binance_orders._governor.lanes import UPKEEP
from binance_orders._model.hooks import log
from binance_orders._model.replies import OrderInfo, Position, Trade
from binance_orders._orders import ids
from binance_orders._orders.handle import OrderHandle
from binance_orders._orders.lag import LONG_LAG, LONGEST_LAG, USUAL_LAG
from binance_orders._orders.record import Source
from binance_orders._trading.brackets.registry import Brackets
from binance_orders._trading.brackets.resuming import SETTING_UP_MS, Resuming
from binance_orders._trading.open_client import Desk
from binance_orders.errors import OrderError

_LATER_LOOKS = LONG_LAG, LONGEST_LAG  # after the old process's last request can have arrived
_DAY_MS = 86_400_000
_FEW_SYMBOLS = 60  # in a listing, each of which can be asked for its history


class Recovery:
    """One call of `recover`."""

    def __init__(self, desk: Desk, brackets: Brackets, max_wait: float) -> None:
        self._desk = desk
        self._history = History(desk.session, UPKEEP)
        self._ids = desk.store.ids
        self._brackets = brackets
        self._max_wait = max_wait
        self._handles: dict[str, OrderHandle] = {}
        self._positions: list[Position] = []
        self._earlier_runs_only = False

    async def run(
        self, symbols: list[str] | None, since_ms: int | None, opened_at: float
    ) -> list[OrderHandle]:
        """Take up the quotes and brackets. Returns a handle for each order, oldest first."""
        desk, session = self._desk, self._desk.session
        since_ms = session.clock.ms() - _DAY_MS if since_ms is None else since_ms
        self._history.span(since_ms, None, "since")
        with desk.quoting.held():
            await desk.rulebook.require(symbols or ())
            desk.reconciler.follow_own()
            await desk.feed.ready()
            # The old process was dead before this client opened, so by then its last request has arrived or never will.
            await asyncio.sleep(opened_at + session.stamp_life + USUAL_LAG - session.now())
            await self._read_open(symbols, False)  # which shows every quote
        await self._read(symbols, since_ms)
        arrives_by = opened_at + session.stamp_life
        await self._resume_brackets(arrives_by)
        if session.now() < arrives_by + _LATER_LOOKS[-1]:
            session.tasks.keep(lambda: self._look_again(symbols, arrives_by))
        return sorted(self._handles.values(), key=lambda it: it._placement.record.created_ms)

    async def _look_again(self, symbols: list[str] | None, arrives_by: float) -> None:
        """Reads that lagged will have hidden the old process's last orders, unless they have shown anything since."""
        session = self._desk.session
        self._earlier_runs_only = True
        for delay in [it for it in _LATER_LOOKS if session.now() < arrives_by + it]:
            await asyncio.sleep(arrives_by + delay - session.now())
            caught_up = self._desk.store.read_until_ms > 1000 * (arrives_by + session.clock.offset)
            try:
                await self._read_open(symbols, False)
                await self._read(symbols, session.clock.ms() - SETTING_UP_MS)
                await self._resume_brackets(arrives_by)
            except OrderError as error:
                log.warning("recover could not look again: %s", error)
            else:
                if caught_up:
                    return

    async def _resume_brackets(self, arrives_by: float) -> None:
        arrives_by_ms = int(1000 * (arrives_by + self._desk.session.clock.offset))
        resuming = Resuming(self._desk, self._brackets, arrives_by_ms, self._max_wait)
        for handle in await resuming.run(self._handles.values(), self._positions):
            self._handles.setdefault(handle.client_order_id, handle)

    async def _read_open(self, symbols: list[str] | None, algo: bool) -> None:
        queries, guard = self._desk.queries, self._desk.reconciler.reader.unless_refused
        self._keep(await queries.open_on(symbols, algo, self._max_wait, UPKEEP, guard), [])

    async def _read(self, symbols: list[str] | None, since_ms: int) -> None:
        desk, wait = self._desk, self._max_wait
        if desk.session.settings.algo_book:
            await self._read_open(symbols, True)
        self._positions = [
            it
            for it in await desk.account.positions(None, wait, UPKEEP)
            if not symbols or it.symbol in symbols
        ]
        listed, everywhere = desk.rulebook.symbols(), None
        if symbols is None and len(listed) > _FEW_SYMBOLS and desk.session.settings.market == "usdm":
            everywhere = await self._history.orders(None, since_ms, None, False, wait)
            self._keep(everywhere, [])
            ours = {it._placement.record.symbol for it in self._handles.values()}
            symbols = sorted(ours | {it.symbol for it in self._positions})
        symbols = listed if symbols is None else symbols
        traded = (
            await self._history.traded(since_ms, wait, symbols)
            if len(symbols) > _FEW_SYMBOLS
            else set(symbols)
        )
        for symbol in symbols:
            with desk.reconciler.reader.unless_refused(symbol):
                await self._read_history(symbol, since_ms, everywhere, symbol in traded)
                await self._read_last_change(symbol, since_ms)

    async def _read_history(
        self, symbol: str, since_ms: int, everywhere: list[OrderInfo] | None, traded: bool
    ) -> None:
        orders = await self._orders(symbol, since_ms, everywhere)
        traded = (
            traded
            or any(it.executed_qty for it in orders)
            or any(it.symbol == symbol for it in self._positions)
        )
        trades = await self._fills(symbol, since_ms, None) if traded else []
        self._keep(orders, trades)
        # History goes by when an order was made, so an older one shows only by its fills.
        known = {it.order_id for it in orders if it.algo_id is None}
        self._keep(await self._orders_of([it for it in trades if it.order_id not in known]), trades)

    async def _read_last_change(self, symbol: str, since_ms: int) -> None:
        """A position that is older than the span may be a bracket's, whose orders have all ended."""
        changed = [it.update_time or since_ms for it in self._positions if it.symbol == symbol]
        for time in (it for it in changed if self._history.oldest_ms() + 1000 < it < since_ms):
            trades = await self._fills(symbol, time - 1000, time + 1000)
            self._keep(
                [it for it in await self._orders_of(trades) if self._ids.leg_of(it.client_order_id)], []
            )

    async def _orders(
        self, symbol: str, since_ms: int, everywhere: list[OrderInfo] | None
    ) -> list[OrderInfo]:
        history, wait = self._history, self._max_wait
        stops = (
            await history.orders(symbol, since_ms, None, True, wait)
            if self._desk.session.settings.algo_book
            else []
        )
        others = (
            await history.orders(symbol, since_ms, None, False, wait) if everywhere is None else everywhere
        )
        return [it for it in stops + others if it.symbol == symbol]

    async def _fills(self, symbol: str, first_ms: int, last_ms: int | None) -> list[Trade]:
        trades = await self._history.trades(symbol, first_ms, last_ms, self._max_wait)
        return [it for it in trades if it.symbol == symbol]

    async def _orders_of(self, trades: list[Trade]) -> list[OrderInfo]:
        find, keys = self._desk.queries.find, {(it.symbol, it.order_id) for it in trades}
        records = [
            await find(symbol, order_id, None, False, self._max_wait, UPKEEP) for symbol, order_id in keys
        ]
        return [it.info for it in records if it is not None and it.info is not None]

    def _is_ours(self, info: OrderInfo) -> bool:
        parts = self._ids.parse(info.client_order_id)
        if parts is None or (self._earlier_runs_only and parts.run == self._ids.run):
            return False
        return self._desk.rulebook.lists(info.symbol)

    def _keep(self, orders: list[OrderInfo], trades: list[Trade]) -> None:
        store, fills = self._desk.store, defaultdict(list)
        for trade in trades:
            fills[trade.order_id].append(trade)
        for info in filter(self._is_ours, orders):
            record = store.apply(info, Source.READ)
            known = self._handles.get(info.client_order_id)
            # A stop's child has its id.
            if known is None or (record.algo and not known._placement.record.algo):
                self._handles[info.client_order_id] = self._desk.handle_of(record.parent or record)
            if (parts := self._ids.parse(info.client_order_id)) and parts.role == ids.QUOTE:
                self._desk.quoting.take_up(record)
            for trade in () if record.algo else fills[info.order_id or 0]:
                store.add_fill(trade, Source.READ)
