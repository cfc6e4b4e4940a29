"""What a halt does to the orders that are already out."""

from __future__ import annotations

import asyncio
import math
from collections import Counter, defaultdict
from collections.abc import Container
from dataclasses import dataclass
from decimal import Decimal
from itertools import accumulate

from binance_orders._account.exposure import claim_of
from binance_orders._governor.lanes import EXIT, UPKEEP
from binance_orders._model.hooks import log
from binance_orders._model.order import Order, only_reduces
from binance_orders._model.replies import OrderInfo, Position
from binance_orders._model.values import EXACT, exact
from binance_orders._orders.lag import LONGEST_LAG, LONGEST_LAG_MS
from binance_orders._orders.record import ZERO, OrderRecord, Write, can_rest
from binance_orders._session.settings import DEFAULT_MAX_WAIT
from binance_orders._session.tasks import all_of
from binance_orders._trading.closing import cancel_records
from binance_orders._trading.desk import Desk
from binance_orders.errors import OrderError

_LOOK_EVERY = 3.0


@dataclass
class Halt:
    """A client's. It outlasts `close`. `serial` is the store's, when it was last asked for."""

    reason: str | None = None
    serial: int = 0


def own_orders(desk: Desk, symbol: str | None = None) -> dict[OrderRecord, Order | OrderInfo]:
    """This client's that rest or may come to, oldest first; also those of earlier runs under its name."""
    store, found = desk.store, {}
    resting = store.all_resting() if symbol is None else store.resting[symbol]
    for record in (*resting, *(it.record for it in _on_their_way(desk, symbol))):
        order = record.info or next((it.terms for it in record.writes if isinstance(it.terms, Order)), None)
        first = record.parent or record
        is_own = first.placed_serial or first.quoted or store.ids.parse(first.client_order_id)
        if order is not None and is_own and can_rest(order.type, order.time_in_force):
            found[record] = order
    return found


def may_guard(record: OrderRecord, order: Order | OrderInfo) -> bool:
    """Whether an order that is not reduce-only could be a position's stop or target all the same."""
    is_conditional = record.parent is not None or _type_as_placed(record, order) != "LIMIT"
    return is_conditional and order.position_side in (None, "BOTH")


async def clear(desk: Desk, halt: Halt, max_wait: float, lane: int = EXIT) -> None:
    """Cancel the entries and the quotes from before the halt. Then, as those can fill, the stops that guard nothing."""
    doomed = [
        record
        for record, order in own_orders(desk).items()
        if not (only_reduces(order) or may_guard(record, order))
        or (record.quoted and record.placed_serial <= halt.serial)
    ]
    failure = None
    try:
        await cancel_records(desk, doomed, max_wait)
    except OrderError as error:
        failure = error
    if _plain_stops(desk):
        shown = await _shown_to_rest(desk, max_wait, lane)
        idle = _idle(desk, shown, await desk.account.positions(None, max_wait, lane))
        await cancel_records(desk, idle if halt.reason else [], max_wait)
    if failure is not None:
        raise failure


async def keep_clear(desk: Desk, halt: Halt, pause: float) -> None:
    """For as long as the halt lasts: a cancel can fail, a stop can lose its position, and `recover` can find more."""
    lane = UPKEEP if pause else EXIT
    while True:
        await asyncio.sleep(pause)
        if halt.reason is None or desk.sender.closing:
            return
        try:
            await clear(desk, halt, DEFAULT_MAX_WAIT, lane)
        except OrderError as error:
            log.error("the halt could not cancel an order, and will try again: %s", error)
        pause, lane = _LOOK_EVERY, UPKEEP


def _on_their_way(desk: Desk, symbol: str | None) -> list[Write]:
    """The placements that have left, of which there is no word yet."""
    recently = desk.session.now() - LONGEST_LAG
    return [
        it
        for it in desk.store.writes
        if it.action == "place" and it.left and it.record.info is None and symbol in (None, it.record.symbol)
        if it.result is None or it.arrives_by > recently
    ]


def _type_as_placed(record: OrderRecord, order: Order | OrderInfo) -> str:
    """A stop-limit that has triggered shows as a limit order."""
    first = (record.parent and record.parent.info) or order
    return getattr(first, "orig_type", None) or first.type or ""


def _plain_stops(desk: Desk) -> dict[OrderRecord, Order | OrderInfo]:
    orders = own_orders(desk).items()
    return {it: order for it, order in orders if may_guard(it, order) and not only_reduces(order)}


async def _shown_to_rest(desk: Desk, max_wait: float, lane: int) -> set[OrderRecord]:
    """The stops that can make a later one needless. Without a stream, only a list tells that they are still there."""
    stops = _plain_stops(desk)
    if desk.store.streaming:
        return set(stops)
    symbols = (it for it, count in Counter(it.symbol for it in stops).items() if count > 1)
    lists = await all_of(*(desk.queries.open(it, None, max_wait, lane, as_listed=True) for it in symbols))
    listed = {(it.symbol, it.order_id) for each in lists for it in each}
    return {it for it in stops if (it.symbol, it.order_id) in listed}


def _idle(desk: Desk, shown: set[OrderRecord], read: list[Position]) -> list[OrderRecord]:
    """The stops beyond the oldest that surely cover their position, and likewise of the targets."""
    idle, covered, stops = [], defaultdict[object, Decimal](Decimal), _plain_stops(desk)
    sides = {(it.symbol, it.side) for it in stops.values()}
    held = {(symbol, side): _most_held(desk, symbol, side == "SELL", read, stops) for symbol, side in sides}
    for record, order in stops.items():
        key = order.symbol, order.side, "TAKE_PROFIT" in _type_as_placed(record, order)
        if covered[key] >= held[order.symbol, order.side]:
            idle.append(record)
        elif record in shown and record.rests and not record.cancels(desk.session.now()):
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
    since_ms = max(row.update_time or 0, store.now_ms() - LONGEST_LAG_MS)
    recent = (it for algo in (False, True) for it in store.changed_lately(symbol, algo, recently))
    changes = sorted((_change(it, long, store.now_ms()) for it in recent), reverse=True)
    unread = max(accumulate((size for time, _, size in changes if time > since_ms), initial=ZERO))
    known = (sign * it.size for it in ledger.holdings(symbol) if ledger.is_kept)
    out = {it.record: it.terms for it in _on_their_way(desk, symbol)} | own_orders(desk, symbol)
    coming = (
        _left_of(it)
        for it, order in out.items()
        if isinstance(order, Order | OrderInfo) and (order.side == "BUY") == long
        if it not in stops and not only_reduces(order)
    )
    return max([sign * row.position_amt + unread, *known]) + sum(coming)


def _change(record: OrderRecord, long: bool, now_ms: int) -> tuple[int, float, Decimal]:
    """When an order changed a position, its place in that millisecond, and by how much. Doubt makes it larger."""
    info = record.view()
    if info is None or (record.child and record.child.info):
        return 0, 0, ZERO
    whole, traded, place = info.orig_qty or ZERO, info.executed_qty or ZERO, record.order_id or 0
    if (info.side == "BUY") != long:
        return record.created_ms, place, -(whole if info.is_open and info.type == "MARKET" else traded)
    if not can_rest(info.type, info.time_in_force):
        return info.update_time or now_ms, place, whole if info.is_open else traded
    if info.is_open and not record.rests:
        return now_ms, math.inf, whole
    return info.update_time or now_ms, math.inf, traded
