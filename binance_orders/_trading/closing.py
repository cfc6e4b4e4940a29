"""Orders that close a position, and what to do when the exchange refuses them."""

from __future__ import annotations

from decimal import Decimal

from binance_orders._governor.lanes import EXIT
from binance_orders._model.order import Order, only_reduces
from binance_orders._model.replies import OrderInfo
from binance_orders._model.rules import SymbolRules
from binance_orders._model.values import EXACT, exact
from binance_orders._orders.record import ZERO, OrderRecord
from binance_orders._session.settings import DEFAULT_MAX_WAIT
from binance_orders._trading.open_client import Desk
from binance_orders.errors import NotOpen, OrderError

BLOCKED, OUTSIDE_THE_BAND = (-2022, -4118), -4131
NEEDS_A_POSITION = (-2022, -4509)
_USUAL_BAND = Decimal("0.05")


def split(quantity: Decimal, lot: Decimal) -> list[Decimal]:
    """Parts of at most `lot`, which is 0 for any size."""
    whole, rest = EXACT.divmod(quantity, lot) if lot else (ZERO, quantity)
    return [lot] * int(whole) + ([rest] if rest else [])


@exact
def closing_orders(
    rules: SymbolRules, side: str, position_side: str | None, quantity: Decimal, mark: Decimal | None = None
) -> list[Order]:
    """Market orders that can only shrink a position. With the `mark`, IOC orders at the edge of the price band."""
    if mark is None:
        price = None
    elif side == "SELL":
        price = rules.round_price(mark * (rules.multiplier_down or 1 - _USUAL_BAND), "up")
    else:
        price = rules.round_price(mark * (rules.multiplier_up or 1 + _USUAL_BAND), "down")
    hedged = position_side in ("LONG", "SHORT")
    return [
        Order(
            rules.symbol,
            side,
            "MARKET" if price is None else "LIMIT",
            it,
            price,
            None if price is None else "IOC",
            position_side=position_side if hedged else None,
            reduce_only=not hedged,
            response_type="RESULT",
        )
        for it in split(quantity, rules.market_max_qty if price is None else rules.max_qty)
    ]


async def cancel_records(desk: Desk, records: list[OrderRecord], max_wait: float) -> None:
    """Cancel these orders. One that has ended meanwhile is no error."""
    cancels = [desk.cancelling.of(it, max_wait) for it in records]
    for result in await desk.cancelling.run(cancels) if cancels else ():
        if isinstance(result, OrderError) and not isinstance(result, NotOpen):
            raise result


async def cancel_each(desk: Desk, orders: list[OrderInfo], max_wait: float) -> None:
    """`cancel_records`, for orders as a list shows them."""
    records = [desk.store.target(it.symbol, it.algo_id is not None, it.order_id, None) for it in orders]
    await cancel_records(desk, records, max_wait)


async def unblock(desk: Desk, symbol: str, side: str, position_side: str | None, spare: Decimal) -> None:
    """Cancel the reduce-only limit orders that leave a close on this side no room, the furthest first.

    `spare` is how much of the position they may keep. If that is not what they exceed, they all go.
    """
    await desk.queries.open(symbol, False, DEFAULT_MAX_WAIT, EXIT)
    views = filter(None, (it.view() for it in desk.store.resting[symbol] if not it.algo))
    kind = "LIMIT", side, position_side or "BOTH"
    limits = [
        it for it in views if (it.type, it.side, it.position_side or "BOTH") == kind and only_reduces(it)
    ]
    limits.sort(key=lambda it: it.price or ZERO, reverse=side == "BUY")
    blockers = []
    for info in limits:
        spare = EXACT.subtract(spare, EXACT.subtract(info.orig_qty or ZERO, info.executed_qty or ZERO))
        blockers += [info] if spare < 0 else []
    await cancel_each(desk, blockers or limits, DEFAULT_MAX_WAIT)
