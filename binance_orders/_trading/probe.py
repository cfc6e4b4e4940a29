"""Evidence that reads have caught up. Until there is some, an order that they do not show may still exist."""

from __future__ import annotations

import asyncio
from collections.abc import Callable

from binance_orders._governor.lanes import EXIT
from binance_orders._model.order import Order
from binance_orders._orders.lag import LONGEST_LAG_MS
from binance_orders._orders.record import Write
from binance_orders._session import retry
from binance_orders._session.settings import DEFAULT_MAX_WAIT
from binance_orders._trading.closing import NEEDS_A_POSITION, cancel_records
from binance_orders._trading.open_client import Desk
from binance_orders._wire.rejections import is_bad_symbol
from binance_orders.errors import OrderError, OutcomeUnknown, Rejected

_PAUSE = 1.0


async def until_reads_reach(
    desk: Desk, time: int, symbol: str, exit_side: str, position_side: str | None, is_moot: Callable[[], bool]
) -> None:
    """Return once a read has shown something that happened after `time`.

    If nothing has, it makes that happen: it places a reduce-only stop that cannot fire, and cancels it at once.
    If that is refused, a minute must do.
    """
    clock, probe = desk.session.clock, None
    while not is_moot() and desk.store.read_until_ms <= time:
        if clock.ms() > time + 1000 * clock.error:
            if probe is None or probe.record.info is None:
                probe = await _place_and_cancel(desk, symbol, exit_side, position_side)
            if isinstance(probe.result, Rejected) and probe.result.code in NEEDS_A_POSITION:
                return  # the matching engine itself has found no position
            if (record := probe.record).info is not None:
                await desk.queries.find(symbol, record.order_id, None, record.algo, DEFAULT_MAX_WAIT, EXIT)
            elif clock.ms() > time + LONGEST_LAG_MS:
                return
        if desk.store.read_until_ms <= time:
            await asyncio.sleep(_PAUSE * (1 if probe is None or probe.record.info else 5))


async def _place_and_cancel(desk: Desk, symbol: str, side: str, position_side: str | None) -> Write:
    rules, hedged = desk.rulebook.rules(symbol), position_side in ("LONG", "SHORT")
    lowest, highest = rules.min_price or rules.tick_size, rules.round_price(rules.max_price or 10**9, "down")
    order = Order.stop_market(
        symbol,
        side,
        trigger_price=lowest if side == "SELL" else highest,
        quantity=rules.market_min_qty or rules.min_qty or 1,
        reduce_only=not hedged,
        position_side=position_side if hedged else None,
    )
    [write] = desk.placing.closing([order], DEFAULT_MAX_WAIT)
    desk.store.probes.add(write)
    await _remove_soon(desk, write).wait()
    return write


def remove_leftovers(desk: Desk) -> None:
    """Cancel those that were out when the client last closed."""
    for write in list(desk.store.probes):
        _remove_soon(desk, write)


def _remove_soon(desk: Desk, write: Write) -> asyncio.Event:
    """Whatever becomes of its caller. The event is set once that is done, or the client has closed."""
    over = asyncio.Event()

    async def remove() -> None:
        try:
            with desk.session.operation():
                await _remove(desk, write)
            desk.store.probes.discard(write)
        finally:
            over.set()

    desk.session.tasks.keep(remove)
    return over


async def _remove(desk: Desk, write: Write) -> None:
    pacer, is_lost = retry.Pacer(), isinstance(await write.finished(), OutcomeUnknown)
    while is_lost or write.record.rests:
        try:
            return await cancel_records(desk, [write.record], DEFAULT_MAX_WAIT)
        except OrderError as error:
            if is_bad_symbol(error):
                return
        await pacer.wait()
