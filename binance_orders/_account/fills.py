"""The `filled` hook: each of the account's fills once, however many times it is reported."""

from __future__ import annotations

import asyncio
from collections.abc import Callable

from binance_orders._model.hooks import fire
from binance_orders._model.replies import Trade
from binance_orders._orders.record import OrderRecord, Source
from binance_orders._transport.clock import Clock

_REMEMBERED = 50_000
_FEE_WITHIN = 2.0


class Fills:
    """Passes each fill to the `filled` hook, once. Fills from before `since_ms` are history."""

    def __init__(self, hook: Callable[[Trade], object]) -> None:
        self.since_ms = 0
        self.clock: Clock | None = None
        self._hook = hook
        self._told: dict[tuple[str, int], None] = {}

    def note(self, record: OrderRecord, trade: Trade, source: Source) -> None:
        """The hook runs once the order and the position have the fill. It waits a little for the fee."""
        step_back_ms = 1000 * self.clock.step_back if self.clock else 0
        if source is Source.STREAM or trade.time >= self.since_ms - step_back_ms:
            loop = asyncio.get_running_loop()
            if trade.commission is None and source is Source.STREAM:
                loop.call_later(_FEE_WITHIN, self._tell, trade)
            else:
                loop.call_soon(self._tell, trade)

    def _tell(self, trade: Trade) -> None:
        if (key := (trade.symbol, trade.id)) not in self._told:
            self._told[key] = None
            if len(self._told) > 2 * _REMEMBERED:
                self._told = dict.fromkeys(list(self._told)[-_REMEMBERED:])
            fire(self._hook, trade)
