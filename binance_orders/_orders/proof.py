"""When an update of an order settles a write that has no reply.

Proof needs cause: the update must be newer than the write, be about that very order, and show the write's whole
effect, or that it can have none.
"""

from __future__ import annotations

from binance_orders._model.replies import OrderInfo
from binance_orders._orders.record import OrderRecord, Source, Write


def is_exact(write: Write) -> bool:
    """Whether its request can reach one order only."""
    return write.order_id is not None or write.record.unique


def is_about(write: Write, record: OrderRecord, holder: OrderRecord | None) -> bool:
    """Whether a modification or cancel meant this order. `holder` is the last known to have its client id."""
    if is_exact(write):
        return record is write.record
    if record.created_ms > write.departure.latest_ms or holder is None:
        return False
    return record is holder or (record is write.record and holder.created_ms > write.departure.latest_ms)


def proves(write: Write, record: OrderRecord, holder: OrderRecord | None, source: Source) -> bool:
    """Whether `record`, which has just been updated from `source`, settles a write that has left."""
    info = record.info
    if info is None or record.algo != write.record.algo:
        return False
    if write.action == "place":
        return record is write.record or (not is_exact(write) and _was_created_by(write, info))
    if not is_about(write, record, holder):
        return False
    since = (info.update_time or 0) >= write.departure.earliest_ms
    if not info.is_open or record.child is not None:
        # An ending from before the write may be that of an earlier order with the id, reported late.
        return since or is_exact(write) or (source is Source.READ and write.none_open)
    return write.action == "modify" and since and _was_changed_by(write, info)


def _was_created_by(write: Write, info: OrderInfo) -> bool:
    terms = write.terms
    return (
        terms is not None
        and info.order_id != write.before.holder
        and write.departure.earliest_ms <= (info.time or 0) <= write.departure.latest_ms
        and info.side == terms.side
        and terms.quantity in (None, info.orig_qty)
        and terms.price in (None, info.price)
        and getattr(terms, "trigger_price", None) in (None, info.stop_price)
    )


def _was_changed_by(write: Write, info: OrderInfo) -> bool:
    terms = write.terms
    if terms is None or info.orig_qty != terms.quantity or (info.price, info.orig_qty) == write.before.terms:
        return False
    if terms.price is not None:
        return info.price == terms.price
    # The exchange chose the price. If the former one is unknown, a fill could be what moved the time.
    known = write.before.terms is not None or not info.executed_qty
    return known and terms.price_match in (None, info.price_match)
