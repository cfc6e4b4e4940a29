"""`recover`: finds what earlier clients of this name sent. The exchange is the journal, and the ids are its index."""

from __future__ import annotations

import asyncio
from collections import defaultdict
from decimal import Decimal

from binance_orders._account.history import History
from binance_orders._governor.lanes import UPKEEP
from binance_orders._model.hooks import log
from binance_orders._model.replies import OrderInfo, Position, Trade
from binance_orders._orders import ids
from binance_orders._orders.handle import OrderHandle
from binance_orders._orders.record import ZERO, Source
from binance_orders._session.tasks import all_of
from binance_orders._trading.bracket import Bracket
from binance_orders._trading.desk import Desk
from binance_orders._trading.legs import Legs, has_ended
from binance_orders.errors import OrderError

_USUAL_LAG, _LONGEST_LAG = 1.0, 10.0
_DAY_MS = 86_400_000
_REACH_MS = 89 * _DAY_MS
_SETTING_UP_MS = 600_000  # from the first of a bracket's orders to its entry, at most
_FEW_SYMBOLS = 60  # in a listing, each of which can be asked for its history

_Members = list[tuple[ids.Id, OrderHandle]]


class Recovery:
    """One call. `brackets` are those that the client runs already."""

    def __init__(self, desk: Desk, brackets: dict[str, Bracket], max_wait: float) -> None:
        self._desk = desk
        self._history = History(desk.session, UPKEEP)
        self._ids = desk.store.ids
        self._brackets = brackets
        self._max_wait = max_wait
        self._handles: dict[str, OrderHandle] = {}
        self._positions: list[Position] = []
        self._resumed: set[ids.Id] = set()
        self._earlier_runs_only = False
        self._trades: defaultdict[str, list[Trade]] = defaultdict(list)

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
            await asyncio.sleep(opened_at + session.stamp_life + _USUAL_LAG - session.now())
            await self._read_open(symbols, False)  # which shows every quote
        await self._read(symbols, since_ms)
        await self._resume_brackets()
        if (left := opened_at + session.stamp_life + _LONGEST_LAG - session.now()) > 0:
            session.tasks.spawn(self._look_again(symbols, left))
        return sorted(self._handles.values(), key=lambda it: it._placement.record.created_ms)

    async def _look_again(self, symbols: list[str] | None, delay: float) -> None:
        """Reads that lagged will have hidden the old process's last orders."""
        await asyncio.sleep(delay)
        self._earlier_runs_only = True
        try:
            await self._read_open(symbols, False)
            await self._read(symbols, self._desk.session.clock.ms() - _SETTING_UP_MS)
            await self._resume_brackets()
        except OrderError as error:
            log.warning("recover could not take its second look: %s", error)

    async def _read_open(self, symbols: list[str] | None, algo: bool) -> None:
        queries, guard = self._desk.queries, self._desk.reconciler.unless_refused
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
        traded = await self._history.traded(since_ms, wait) if len(symbols) > _FEW_SYMBOLS else set(symbols)
        for symbol in symbols:
            with desk.reconciler.unless_refused(symbol):
                await self._read_history(symbol, since_ms, everywhere, symbol in traded)
                await self._read_older_brackets(symbol, since_ms)

    async def _read_history(
        self, symbol: str, since_ms: int, everywhere: list[OrderInfo] | None, traded: bool
    ) -> None:
        orders = await self._orders(symbol, since_ms, everywhere)
        traded = (
            traded
            or any(it.executed_qty for it in orders)
            or any(it.symbol == symbol for it in self._positions)
        )
        trades = self._trades[symbol] = await self._fills(symbol, since_ms, None) if traded else []
        self._keep(orders, trades)
        # History goes by when an order was made, so an older one shows only by its fills.
        known = {it.order_id for it in orders if it.algo_id is None}
        self._keep(await self._orders_of([it for it in trades if it.order_id not in known]), trades)

    async def _read_older_brackets(self, symbol: str, since_ms: int) -> None:
        """One that may not be over is judged by all its orders, however old."""
        oldest_ms = self._desk.session.clock.ms() - _REACH_MS
        changed = [it.update_time or since_ms for it in self._positions if it.symbol == symbol]
        for time in (it for it in changed if oldest_ms < it < since_ms):
            trades = await self._fills(symbol, time - 1000, time + 1000)
            self._keep(
                [it for it in await self._orders_of(trades) if self._bracket_of(it.client_order_id)], []
            )
        began = {
            key: min(it._placement.record.created_ms for _, it in members) - _SETTING_UP_MS
            for key, members in self._grouped().items()
            if self._is_new(key)
            and members[0][1]._placement.record.symbol == symbol
            and (changed or not all(has_ended(it) for _, it in members))
        }
        if (first_ms := max(oldest_ms, min(began.values(), default=since_ms))) < since_ms:
            orders = await self._orders(symbol, first_ms, None)
            self._trades[symbol] = await self._fills(symbol, first_ms, None)
            self._keep(
                [it for it in orders if self._bracket_of(it.client_order_id) in began], self._trades[symbol]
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
            if known is None or (
                record.algo and not known._placement.record.algo
            ):  # a stop's child has its id
                self._handles[info.client_order_id] = self._desk.handle_of(record.parent or record)
            if (parts := self._ids.parse(info.client_order_id)) and parts.role == ids.QUOTE:
                self._desk.quoting.take_up(record)
            for trade in () if record.algo else fills[info.order_id or 0]:
                store.add_fill(trade, Source.READ)

    def _bracket_of(self, client_order_id: str) -> ids.Id | None:
        parts = self._ids.parse(client_order_id)
        if parts is None or parts.role not in (ids.ENTRY, ids.STOP, ids.TARGET, ids.CLOSE):
            return None
        return parts._replace(role=ids.ENTRY, attempt=0)

    def _grouped(self) -> dict[ids.Id, _Members]:
        """The orders of each bracket."""
        grouped = defaultdict(list)
        for name, handle in self._handles.items():
            if (key := self._bracket_of(name)) and (parts := self._ids.parse(name)):
                grouped[key].append((parts, handle))
        return grouped

    def _is_new(self, key: ids.Id) -> bool:
        """Whether a bracket is one that this client does not run already."""
        return key.leg(ids.ENTRY) not in self._brackets and key not in self._resumed

    async def _resume_brackets(self) -> None:
        grouped = self._grouped()
        if not any(map(self._is_new, grouped)):
            return
        positions = await self._desk.account.positions(
            None, self._max_wait, UPKEEP
        )  # no older than the fills are
        found = [_legs_of(key, members) for key, members in grouped.items()]
        own_sales: defaultdict[str, dict[float, Decimal]] = defaultdict(dict)
        for legs in found:
            own_sales[legs.symbol] |= legs.own_sales()
        resuming = []
        for legs in found:
            has_position = any(map(legs.is_closed_by_exits, positions))
            if self._is_new(legs.key) and self._is_unfinished(legs, has_position, own_sales[legs.symbol]):
                self._resumed.add(legs.key)
                bracket = self._brackets[legs.key.leg(ids.ENTRY)] = Bracket(self._desk, legs)
                resuming.append(bracket._resume(has_position))
        await all_of(*resuming)

    def _is_unfinished(self, legs: Legs, has_position: bool, own_sales: dict[float, Decimal]) -> bool:
        """One with no order open may still hold what no stop ever covered, or what its stop failed to close."""
        handles, entry = [it for each in legs.handles.values() for it in each], legs.latest(ids.ENTRY)
        if entry is not None and entry.fills and (legs.ending() or legs.latest(ids.STOP) is None):
            # It is about to be closed at the market. What others have sold since it filled is no longer its own,
            # except where another bracket sold what it held itself.
            own = {it.info.order_id for it in handles if it.info}
            legs.sold_by_others = {
                it.id: it.qty - own_sales.get(it.id, ZERO)
                for it in self._trades[legs.symbol]
                if (it.side, it.position_side or "BOTH") == (legs.exit_side, legs.position_side or "BOTH")
                and it.id > entry.fills[0].id
                and it.order_id not in own
            }
        if not all(map(has_ended, handles)):
            return True
        return has_position and bool(legs.held()) and legs.ending() != "cancelled"


def _legs_of(key: ids.Id, members: _Members) -> Legs:
    legs = None
    for parts, handle in sorted(members, key=lambda it: it[0].attempt):
        info = handle._placement.record.info
        assert info is not None
        side = info.side if parts.role != ids.ENTRY else "SELL" if info.side == "BUY" else "BUY"
        legs = legs or Legs(key, info.symbol, side or "", info.position_side)
        legs.handles[parts.role].append(handle)
        legs.attempts[parts.role] = parts.attempt + 1
        if parts.role == ids.ENTRY:
            legs.quantity = info.orig_qty or ZERO
        elif parts.role != ids.CLOSE:
            legs.triggers[parts.role] = info.trigger_price or ZERO
    assert legs is not None
    return legs
