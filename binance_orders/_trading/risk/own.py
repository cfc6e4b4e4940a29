"""This client's orders that are out, and which of them could guard a position."""

from __future__ import annotations

from binance_orders._model.order import Order
from binance_orders._model.replies import OrderInfo
from binance_orders._orders.lag import LONGEST_LAG
from binance_orders._orders.record import OrderRecord, Write, can_rest
from binance_orders._trading.open_client import Desk


def own_orders(desk: Desk, symbol: str | None = None) -> dict[OrderRecord, Order | OrderInfo]:
    """This client's orders that rest or may come to, oldest first; also those of earlier runs under its name."""
    store, found = desk.store, {}
    resting = store.all_resting() if symbol is None else store.resting[symbol]
    for record in (*resting, *(it.record for it in on_their_way(desk, symbol))):
        order = record.info or next((it.terms for it in record.writes if isinstance(it.terms, Order)), None)
        first = record.parent or record
        is_own = first.placed_serial or first.quoted or store.ids.parse(first.client_order_id)
        if order is not None and is_own and can_rest(order.type, order.time_in_force):
            found[record] = order
    return found


def may_guard(record: OrderRecord, order: Order | OrderInfo) -> bool:
    """Whether an order that is not reduce-only could be a position's stop or target all the same."""
    is_conditional = record.parent is not None or type_as_placed(record, order) != "LIMIT"
    return is_conditional and order.position_side in (None, "BOTH")


def on_their_way(desk: Desk, symbol: str | None) -> list[Write]:
    """The placements that have left, and whose orders have not been seen yet."""
    recently = desk.session.now() - LONGEST_LAG
    return [
        it
        for it in desk.store.writes
        if it.action == "place" and it.left and it.record.info is None and symbol in (None, it.record.symbol)
        if it.result is None or it.arrives_by > recently
    ]


def type_as_placed(record: OrderRecord, order: Order | OrderInfo) -> str:
    """A stop-limit that has triggered shows as a limit order."""
    first = (record.parent and record.parent.info) or order
    return getattr(first, "orig_type", None) or first.type or ""


def has_fired(desk: Desk, stop: OrderRecord) -> bool:
    """Whether the order that its trigger made has shown, although the stop's own update has not."""
    alike = desk.store.with_client_id(stop.symbol, stop.client_order_id)
    return stop.algo and any(not it.algo and it.created_ms >= stop.created_ms > 0 for it in alike)
