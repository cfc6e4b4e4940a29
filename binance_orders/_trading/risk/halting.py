"""What a halt does to the orders that are already out."""

from __future__ import annotations

import asyncio
from collections import defaultdict
from dataclasses import dataclass
from decimal import Decimal

from binance_orders._governor.lanes import EXIT, UPKEEP
from binance_orders._model.hooks import log
from binance_orders._model.order import Order, only_reduces
from binance_orders._model.replies import OrderInfo
from binance_orders._model.values import EXACT
from binance_orders._orders.lag import LONGEST_LAG
from binance_orders._orders.record import ZERO, OrderRecord, can_rest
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
    store, recently = desk.store, desk.session.now() - LONGEST_LAG
    on_their_way = (
        it.record
        for it in store.writes
        if it.action == "place" and it.left and it.record.info is None and symbol in (None, it.record.symbol)
        if it.result is None or it.arrives_by > recently
    )
    found = {}
    for record in (*(store.all_resting() if symbol is None else store.resting[symbol]), *on_their_way):
        order = record.info or next((it.terms for it in record.writes if isinstance(it.terms, Order)), None)
        first = record.parent or record
        is_own = first.placed_serial or first.quoted or store.ids.parse(first.client_order_id)
        if order is not None and is_own and can_rest(order.type, order.time_in_force):
            found[record] = order
    return found


def may_guard(record: OrderRecord, order: Order | OrderInfo) -> bool:
    """Whether an order that is not reduce-only could be a position's stop or target all the same."""
    return order.position_side in (None, "BOTH") and (record.parent is not None or order.type != "LIMIT")


async def clear(desk: Desk, halt: Halt, max_wait: float, lane: int = EXIT) -> None:
    """Cancel the entries and the quotes from before the halt, but no stop that guards a position."""
    orders = {
        record: order
        for record, order in own_orders(desk).items()
        if not only_reduces(order) or (record.quoted and record.placed_serial <= halt.serial)
    }
    stops = {it: order for it, order in orders.items() if may_guard(it, order)}

    async def cancel_idle_stops() -> None:
        if stops:
            idle = _idle(desk, stops, await _to_guard(desk, max_wait, lane))
            await cancel_records(desk, idle if halt.reason else [], max_wait)

    await all_of(
        cancel_records(desk, [it for it in orders if it not in stops], max_wait), cancel_idle_stops()
    )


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


async def _to_guard(desk: Desk, max_wait: float, lane: int) -> dict[tuple[str, str | None], Decimal]:
    """By symbol and closing side: the largest size that a read or the ledger gives."""
    ledger, sizes = desk.reconciler.ledger, defaultdict[tuple[str, str | None], Decimal](Decimal)
    for it in (
        *await desk.account.positions(None, max_wait, lane),
        *(ledger.open() if ledger.is_kept else ()),
    ):
        key = it.symbol, "SELL" if it.position_amt > 0 else "BUY"
        sizes[key] = max(sizes[key], it.position_amt.copy_abs())
    return sizes


def _idle(
    desk: Desk, stops: dict[OrderRecord, Order | OrderInfo], to_guard: dict[tuple[str, str | None], Decimal]
) -> list[OrderRecord]:
    """Those beyond the oldest stops that cover their position, and likewise of the targets."""
    idle, covered = [], defaultdict[object, Decimal](Decimal)
    for record, order in stops.items():
        size = (order.quantity if isinstance(order, Order) else order.orig_qty) or ZERO
        key = order.symbol, order.side, "TAKE_PROFIT" in (order.type or "")
        held = to_guard.get((order.symbol, order.side)) or (size if _may_be_unread(desk, order) else ZERO)
        idle += [record] if covered[key] >= held else []
        covered[key] = EXACT.add(covered[key], size)
    return idle


def _may_be_unread(desk: Desk, stop: Order | OrderInfo) -> bool:
    """Without a ledger: whether this client's last trade there was on the other side, and too lately for reads."""
    if desk.reconciler.ledger.is_kept:
        return False
    recent = desk.store.changed_lately(stop.symbol, False, desk.session.now() - LONGEST_LAG)
    traded = [it.info for it in recent if it.info and (it.info.executed_qty or it.info.type == "MARKET")]
    return (
        bool(traded) and max(traded, key=lambda it: (it.update_time or 0, it.order_id or 0)).side != stop.side
    )
