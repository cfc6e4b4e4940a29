"""What a halt does to the orders that are already out."""

from __future__ import annotations

from dataclasses import dataclass
from decimal import Decimal

from binance_orders._governor.lanes import EXIT
from binance_orders._model.order import Order, only_reduces
from binance_orders._model.replies import OrderInfo
from binance_orders._orders.record import ZERO, OrderRecord, can_rest
from binance_orders._session.tasks import all_of
from binance_orders._trading.closing import cancel_records
from binance_orders._trading.desk import Desk


@dataclass
class Halt:
    """A client's. It outlasts `close`."""

    reason: str | None = None


def own_entries(desk: Desk) -> list[OrderRecord]:
    """This client's quotes and entries that rest, or may come to; also those of earlier runs under its name."""
    store, found = desk.store, []
    on_their_way = (
        it.record for it in store.writes if it.action == "place" and it.left and it.record.info is None
    )
    for record in dict.fromkeys((*store.all_resting(), *on_their_way)):
        order, first = _order_of(record), record.parent or record
        is_own = first.placed_serial or first.quoted or store.ids.parse(first.client_order_id)
        if (
            order
            and is_own
            and can_rest(order.type, order.time_in_force)
            and (record.quoted or not only_reduces(order))
        ):
            found.append(record)
    return found


async def cancel_entries(desk: Desk, records: list[OrderRecord], max_wait: float) -> None:
    """Cancel these, except for stops that may guard a position although they are not reduce-only."""
    orders = {it: order for it in records if (order := _order_of(it))}
    stops = {it: order for it, order in orders.items() if is_a_stop(it)}

    async def cancel_idle_stops() -> None:
        if not stops:
            return
        ledger = desk.reconciler.ledger
        held = [
            *await desk.account.positions(None, max_wait, EXIT),
            *(ledger.open() if ledger.is_kept else ()),
        ]
        guarded = {
            (it.symbol, "SELL" if it.position_amt > 0 else "BUY"): it
            for it in held
            if it.position_side == "BOTH"
        }
        idle = [
            record
            for record, order in stops.items()
            if (it := guarded.get((order.symbol, order.side or ""))) is None
            or _size(order) > it.position_amt.copy_abs()
        ]
        await cancel_records(desk, idle, max_wait)

    await all_of(
        cancel_records(desk, [it for it in orders if it not in stops], max_wait), cancel_idle_stops()
    )


def is_a_stop(record: OrderRecord) -> bool:
    """Whether an order waits for a trigger, or was created by one."""
    order = _order_of(record)
    return record.parent is not None or (order is not None and order.type not in ("LIMIT", "MARKET"))


def _order_of(record: OrderRecord) -> Order | OrderInfo | None:
    return record.info or next((it.terms for it in record.writes if isinstance(it.terms, Order)), None)


def _size(order: Order | OrderInfo) -> Decimal:
    return (order.quantity if isinstance(order, Order) else order.orig_qty) or ZERO
