"""What a halt does to the orders that are already out."""

from __future__ import annotations

import asyncio
from dataclasses import dataclass
from functools import partial

from binance_orders._governor.lanes import EXIT, UPKEEP
from binance_orders._model.hooks import log
from binance_orders._model.order import only_reduces
from binance_orders._session.settings import DEFAULT_MAX_WAIT
from binance_orders._session.tasks import all_of
from binance_orders._trading.closing import cancel_records
from binance_orders._trading.open_client import Desk
from binance_orders._trading.risk.idle_stops import cancel_idle
from binance_orders._trading.risk.own import may_guard, own_orders
from binance_orders.errors import OrderError

_LOOK_EVERY = 3.0


@dataclass
class Halt:
    """A client's. It outlasts `close`. `serial` is the store's, when it was last asked for."""

    reason: str | None = None
    serial: int = 0


async def clear(desk: Desk, halt: Halt, max_wait: float, lane: int = EXIT) -> None:
    """Cancel the entries and the quotes from before the halt, but no stop that a position may need."""
    doomed = [
        record
        for record, order in own_orders(desk).items()
        if not (only_reduces(order) or may_guard(record, order))
        or (record.quoted and record.placed_serial <= halt.serial)
    ]
    cancel_stops = partial(cancel_idle, desk, lambda: halt.reason is not None, max_wait, lane)
    await all_of(cancel_records(desk, doomed, max_wait), cancel_stops())
    if doomed:  # stops were kept for as long as those could fill
        await cancel_stops()


async def keep_clear(desk: Desk, halt: Halt, pause: float) -> None:
    """Keep cancelling during a halt: a cancel can fail, a stop can lose its position, and `recover` can find more."""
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
