"""Stops and targets that are not reduce-only. A halt keeps those that a position may need; the rest are entries."""

from __future__ import annotations

import contextlib
import math
from collections import defaultdict
from collections.abc import Callable, Container
from decimal import Decimal
from itertools import accumulate

from binance_orders._account.exposure import claim_of
from binance_orders._account.reading import FEW_LOOKUPS
from binance_orders._model.order import Order, only_reduces
from binance_orders._model.replies import OrderInfo, Position
from binance_orders._model.values import EXACT, exact
from binance_orders._orders.lag import LONGEST_LAG, LONGEST_LAG_MS
from binance_orders._orders.record import ZERO, OrderRecord, can_rest
from binance_orders._session.tasks import all_of
from binance_orders._trading.closing import cancel_records
from binance_orders._trading.open_client import Desk
from binance_orders._trading.risk.own import has_fired, may_guard, on_their_way, own_orders, type_as_placed
from binance_orders.errors import OrderError

_Stops = dict[OrderRecord, Order | OrderInfo]


async def cancel_idle(desk: Desk, is_halted: Callable[[], bool], max_wait: float, lane: int) -> None:
    """Each symbol's by itself, so that trouble on one holds up no other."""

    async def on_symbol(symbol: str, read: list[Position]) -> None:
        await _confirm_market_orders(desk, symbol, max_wait, lane)
        can_cover: Container[OrderRecord | None] = _plain_stops(desk, symbol)
        if not desk.store.streaming and _idle(desk, symbol, read, can_cover) != _idle(desk, symbol, read, ()):
            # Only a list tells that the older stops are still there. It follows the read, as one can fire between.
            listed = await desk.queries.open(symbol, None, max_wait, lane, as_listed=True)
            can_cover = [desk.store.get(symbol, it.algo_id is not None, it.order_id) for it in listed]
        if len({it.side for it in _idle(desk, symbol, read, can_cover).values()}) > 1:
            # One may be an entry that is firing, and the other its stop. The cancel of the first tells.
            mark = ZERO
            with contextlib.suppress(OrderError):
                mark = await desk.account.mark_price(symbol, max_wait, lane)
            idle = _idle(desk, symbol, read, can_cover)
            first = min(idle.values(), key=lambda it: _way_to_go(it, mark), default=None)
            await cancel([it for it, order in idle.items() if first and order.side == first.side])
        await cancel(list(_idle(desk, symbol, read, can_cover)))

    async def cancel(records: list[OrderRecord]) -> None:
        await cancel_records(desk, records if is_halted() else [], max_wait)

    if symbols := dict.fromkeys(it.symbol for it in _plain_stops(desk, None)):
        read = await desk.account.positions(None, max_wait, lane)
        await all_of(*(on_symbol(it, read) for it in symbols))


async def _confirm_market_orders(desk: Desk, symbol: str, max_wait: float, lane: int) -> None:
    """An acknowledgement does not show that a close has filled: it can expire."""
    recent = desk.store.changed_lately(symbol, False, desk.session.now() - LONGEST_LAG)
    unconfirmed = [it for it in recent if it.info and it.info.is_open and it.info.type == "MARKET"]
    with contextlib.suppress(OrderError):
        for record in unconfirmed[:FEW_LOOKUPS]:
            await desk.queries.find(symbol, record.order_id, None, False, max_wait, lane)


def _plain_stops(desk: Desk, symbol: str | None) -> _Stops:
    orders = own_orders(desk, symbol).items()
    return {it: order for it, order in orders if may_guard(it, order) and not only_reduces(order)}


def _way_to_go(stop: Order | OrderInfo, mark: Decimal) -> Decimal:
    """How far the price must move for it to fire."""
    on_a_rise = (stop.side == "BUY") != ("TAKE_PROFIT" in (stop.type or ""))
    trigger = stop.trigger_price or mark
    return EXACT.subtract(trigger, mark) if on_a_rise else EXACT.subtract(mark, trigger)


def _idle(desk: Desk, symbol: str, read: list[Position], can_cover: Container[OrderRecord | None]) -> _Stops:
    """The stops beyond the oldest that surely cover their position, and likewise of the targets."""
    idle, covered, stops = {}, defaultdict[object, Decimal](Decimal), _plain_stops(desk, symbol)
    sides = {it.side for it in stops.values()}
    held = {side: _most_held(desk, symbol, side == "SELL", read, stops) for side in sides}
    for record, order in stops.items():
        key = order.side, "TAKE_PROFIT" in type_as_placed(record, order)
        is_sure = record.rests and not (record.needs_lookup or record.cancels(desk.session.now()))
        if covered[key] >= held[order.side]:
            idle[record] = order
        elif record in can_cover and is_sure and not has_fired(desk, record):
            covered[key] = EXACT.add(covered[key], _left_of(record))
    return idle


def _left_of(record: OrderRecord) -> Decimal:
    claim = claim_of(record, lambda it: it.lost or (it.left and it.result is None))
    return claim.quantity if claim else ZERO


@exact
def _most_held(
    desk: Desk, symbol: str, long: bool, read: list[Position], stops: Container[OrderRecord]
) -> Decimal:
    """How large a one-way position may be, or become by this client's orders. A read can lack the latest fills."""
    store, ledger, sign = desk.store, desk.reconciler.ledger, 1 if long else -1
    recently, key = desk.session.now() - LONGEST_LAG, (symbol, "BOTH")
    row = next((it for it in read if (it.symbol, it.position_side) == key), Position(*key, ZERO))
    holdings = [it for it in ledger.holdings(symbol) if ledger.is_kept and it.side == "BOTH"]
    reported = ((it.moves[-1].latest, it.size) for it in holdings if it.is_settled and it.moves[-1].order_id)
    dated_ms, size_then = max([(row.update_time or 0, row.position_amt), *reported], key=lambda it: it[0])
    since_ms = max(dated_ms, store.now_ms() - LONGEST_LAG_MS)
    recent = (it for algo in (False, True) for it in store.changed_lately(symbol, algo, recently))
    changes = sorted((_change(it, long, store.now_ms()) for it in recent), reverse=True)
    unread = max(accumulate((size for time, _, size in changes if time > since_ms), initial=ZERO))
    known = (sign * it.size for it in holdings)
    out = {it.record: it.terms for it in on_their_way(desk, symbol)} | own_orders(desk, symbol)
    coming = (
        _left_of(it)
        for it, order in out.items()
        if isinstance(order, Order | OrderInfo) and (order.side == "BUY") == long
        if it not in stops and not only_reduces(order)
    )
    return max([max(ZERO, sign * size_then) + unread, *known]) + sum(coming)


def _change(record: OrderRecord, long: bool, now_ms: int) -> tuple[int, float, Decimal]:
    """When an order changed a position, its place in that millisecond, and by how much. Doubt makes it larger."""
    info = record.view()
    if info is None or (record.child and record.child.info):
        return 0, 0, ZERO
    whole, traded, place = info.orig_qty or ZERO, info.executed_qty or ZERO, record.order_id or 0
    if (info.side == "BUY") != long:
        return record.created_ms, place, -traded
    if only_reduces(info):  # at most, it has closed a position on the other side
        return 0, 0, ZERO
    if not can_rest(info.type, info.time_in_force):
        return info.update_time or now_ms, place, whole if info.is_open else traded
    if info.is_open and not record.rests:
        return now_ms, math.inf, whole
    return info.update_time or now_ms, math.inf, traded
