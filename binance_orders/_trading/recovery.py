"""`recover`: finds what earlier clients of this name sent. The exchange is the journal, and the ids are its index."""

from __future__ import annotations

import asyncio
from collections import defaultdict

from binance_orders._model.replies import OrderInfo, Position, Trade
from binance_orders._orders import ids
from binance_orders._orders.handle import OrderHandle
from binance_orders._orders.record import ZERO, Source
from binance_orders._session.tasks import all_of
from binance_orders._trading.bracket import Bracket
from binance_orders._trading.desk import Desk
from binance_orders._trading.legs import Legs, has_ended

_USUAL_LAG = 1.0
_DAY_MS = 86_400_000
_FEW_SYMBOLS = 60  # in a listing, each of which can be asked for its history


class Recovery:
    """One call. `brackets` are those that the client runs already."""

    def __init__(self, desk: Desk, brackets: dict[str, Bracket], max_wait: float) -> None:
        self._desk = desk
        self._ids = desk.store.ids
        self._brackets = brackets
        self._max_wait = max_wait
        self._handles: dict[str, OrderHandle] = {}
        self._trades: defaultdict[str, list[Trade]] = defaultdict(list)

    async def run(
        self, symbols: list[str] | None, since_ms: int | None, opened_at: float
    ) -> list[OrderHandle]:
        """Take up the quotes and brackets. Returns a handle for each order, oldest first."""
        desk, session = self._desk, self._desk.session
        since_ms = session.clock.ms() - _DAY_MS if since_ms is None else since_ms
        desk.history.span(since_ms, None, "since")
        with desk.quoting.held():
            await desk.rulebook.require(symbols or ())
            desk.reconciler.follow_own()
            await desk.feed.ready()
            # The old process was dead before this client opened, so by then its last request has arrived or never will.
            await asyncio.sleep(opened_at + session.stamp_life + _USUAL_LAG - session.now())
            await self._read(symbols, since_ms)
            for handle in self._handles.values():
                if (parts := self._ids.parse(handle.client_order_id)) and parts.role == ids.QUOTE:
                    desk.quoting.take_up(handle._placement.record)
        await self._resume_brackets()
        return sorted(self._handles.values(), key=lambda it: it._placement.record.created_ms)

    async def _read(self, symbols: list[str] | None, since_ms: int) -> None:
        desk, wait = self._desk, self._max_wait
        scope: list[str | None] = [None] if symbols is None else [*symbols]
        found = [it for symbol in scope for it in await desk.queries.open(symbol, None, wait)]
        self._keep(found, [])
        listed, everywhere = desk.rulebook.symbols(), None
        if symbols is None and len(listed) > _FEW_SYMBOLS and desk.session.settings.market == "usdm":
            everywhere = await desk.history.orders(None, since_ms, None, False, wait)
            symbols = sorted({it.symbol for it in [*found, *everywhere] if self._is_ours(it)})
        for symbol in listed if symbols is None else symbols:
            with desk.reconciler.unless_refused(symbol):
                await self._read_history(symbol, since_ms, everywhere)

    async def _read_history(self, symbol: str, since_ms: int, everywhere: list[OrderInfo] | None) -> None:
        desk, history, wait = self._desk, self._desk.history, self._max_wait
        orders = (
            await history.orders(symbol, since_ms, None, True, wait)
            if desk.session.settings.algo_book
            else []
        )
        if everywhere is None:
            orders += await history.orders(symbol, since_ms, None, False, wait)
        orders += [it for it in everywhere or () if it.symbol == symbol]
        trades = [it for it in await history.trades(symbol, since_ms, None, wait) if it.symbol == symbol]
        self._trades[symbol] = trades
        self._keep(orders, trades)
        # History goes by when an order was made, so an older one shows only by its fills.
        for order_id in {it.order_id for it in trades} - {it.order_id for it in orders if it.algo_id is None}:
            record = await desk.queries.find(symbol, order_id, None, False, wait)
            if record is not None and record.info is not None:
                self._keep([record.info], [it for it in trades if it.order_id == order_id])

    def _is_ours(self, info: OrderInfo) -> bool:
        return self._ids.parse(info.client_order_id) is not None and self._desk.rulebook.lists(info.symbol)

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
            for trade in () if record.algo else fills[info.order_id or 0]:
                store.add_fill(trade, Source.READ)

    async def _resume_brackets(self) -> None:
        grouped: defaultdict[ids.Id, list[tuple[ids.Id, OrderHandle]]] = defaultdict(list)
        for handle in self._handles.values():
            parts = self._ids.parse(handle.client_order_id)
            if parts is not None and parts.role in (ids.ENTRY, ids.STOP, ids.TARGET, ids.CLOSE):
                grouped[parts._replace(role=ids.ENTRY, attempt=0)].append((parts, handle))
        if not grouped:
            return
        positions = await self._desk.account.positions(None, self._max_wait)
        resuming = []
        for key, members in grouped.items():
            legs = _legs_of(key, members)
            has_position = any(map(legs.is_closed_by_exits, positions))
            if key.leg(ids.ENTRY) not in self._brackets and self._is_unfinished(legs, positions):
                bracket = self._brackets[key.leg(ids.ENTRY)] = Bracket(self._desk, legs)
                resuming.append(bracket._resume(has_position))
        await all_of(*resuming)

    def _is_unfinished(self, legs: Legs, positions: list[Position]) -> bool:
        """One with no order open may still hold what no stop ever covered, or what its stop failed to close."""
        if not all(has_ended(it) for each in legs.handles.values() for it in each):
            return True
        entry = legs.latest(ids.ENTRY)
        if entry is None or entry.info is None or not legs.held() or legs.ending() == "cancelled":
            return False
        # If the position has been traded since, what is there now need not be this bracket's.
        last_ms = max(it.info.update_time or 0 for each in legs.handles.values() for it in each if it.info)
        later = (
            it.qty for it in self._trades[legs.symbol] if it.time > last_ms and it.side == legs.exit_side
        )
        return any(map(legs.is_closed_by_exits, positions)) and sum(later, ZERO) < legs.held()


def _legs_of(key: ids.Id, members: list[tuple[ids.Id, OrderHandle]]) -> Legs:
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
