"""What a bracket must find out about orders: its own that are lost or gone, and others that are in its way."""

from __future__ import annotations

from collections.abc import Callable
from decimal import Decimal

from binance_orders._account.holding import Holding
from binance_orders._governor.lanes import EXIT
from binance_orders._model.order import only_reduces
from binance_orders._model.replies import OrderInfo
from binance_orders._orders.ids import ENTRY
from binance_orders._orders.record import SWEPT, can_rest
from binance_orders._session.settings import DEFAULT_MAX_WAIT
from binance_orders._trading import closing, probe
from binance_orders._trading.brackets.legs import EXITS, Leg, Legs, Status
from binance_orders._trading.deadman.countdown import Countdown
from binance_orders._trading.open_client import Desk
from binance_orders.errors import NotOpen


def is_crowded(desk: Desk, legs: Legs, holding: Holding, share: Decimal) -> bool:
    """Whether anything else holds a position that a bracket's exits could reach, or has an order to open one."""
    size = holding.size if legs.exit_side == "SELL" else holding.size.copy_negate()
    if size > share and (holding.is_settled or legs.entry.handle is None):
        return True
    side = ("BUY" if legs.exit_side == "SELL" else "SELL", legs.position_side or "BOTH")
    others = (it.info for it in desk.store.resting[legs.symbol] if it.client_order_id != legs.entry.name)
    resting = (it for it in others if it is not None and can_rest(it.type, it.time_in_force))
    return any((it.side, it.position_side or "BOTH") == side and not only_reduces(it) for it in resting)


def lapsed_by_accident(desk: Desk, leg: Leg, countdown: Countdown | None) -> bool:
    """Whether an exit has gone with no sign that anyone meant it to: unseen, or as a dead-man switch fired."""
    info, session = leg.info, desk.session
    if (
        info is None
        or leg.record is None
        or leg.record.presence is SWEPT
        or info.status not in ("CANCELED", "CLOSED")
    ):
        return False
    if info.status == "CLOSED":
        return True
    at = (info.update_time or session.clock.ms()) / 1000 - session.clock.offset
    asked = leg.record.cancel_asked
    return countdown is not None and not asked and countdown.may_have_fired(at, session.stamp_life)


async def cancel(desk: Desk, leg: Leg) -> None:
    """Cancel an order wherever it is. A lost exit that is not found can do no more."""
    assert leg.record is not None
    await closing.cancel_records(desk, [leg.record], DEFAULT_MAX_WAIT)
    leg.absent |= leg.role in EXITS


async def seek(desk: Desk, legs: Legs, leg: Leg, is_sure: Callable[[], bool]) -> None:
    """Find a lost entry or closing order, or evidence that it never arrived."""

    async def find() -> bool:
        await desk.queries.find(legs.symbol, None, leg.name, False, DEFAULT_MAX_WAIT, EXIT)
        return has_shown()

    def has_shown() -> bool:
        return (legs.entry if leg.role == ENTRY else leg).status is not Status.LOST

    if await find():
        return
    time = leg.handle._placement.departure.latest_ms if leg.handle else leg.arrives_by_ms
    await probe.until_reads_reach(desk, time, legs.symbol, legs.exit_side, legs.position_side, has_shown)
    if has_shown() or await find():
        return
    if leg.role == ENTRY:  # a cancel finds a resting order that no read shows
        by_name = desk.cancelling.by_id(legs.symbol, None, leg.name, False, DEFAULT_MAX_WAIT)
        [result] = await desk.cancelling.run([by_name])
        if not isinstance(result, OrderInfo | NotOpen):
            raise result
    await desk.reconciler.auditor.read(EXIT)
    leg.absent = is_sure() and not any(it.fills for it in desk.store.with_client_id(legs.symbol, leg.name))
