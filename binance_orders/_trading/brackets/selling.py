"""Selling a share at the market: a look at the position first, and whatever the last refusal calls for."""

from __future__ import annotations

import asyncio
import contextlib
import math
from decimal import Decimal

from binance_orders._account.holding import Holding
from binance_orders._governor.lanes import EXIT
from binance_orders._model.order import Order
from binance_orders._model.rules import SymbolRules
from binance_orders._model.values import EXACT
from binance_orders._session.settings import DEFAULT_MAX_WAIT
from binance_orders._session.tasks import all_of
from binance_orders._trading import closing
from binance_orders._trading.brackets.legs import Legs
from binance_orders._trading.open_client import Desk
from binance_orders.errors import NoReply, OrderError

_FRESH = 1.0  # for how long a look serves
_PATIENCE, _PATIENCE_WITHOUT_A_STOP = 10.0, 1.0  # with reads that fail, before it goes by the stream alone


class Selling:
    """Checks the position before a bracket sells, and makes the closing orders."""

    def __init__(self, desk: Desk, legs: Legs, holding: Holding) -> None:
        self.refused = 0  # the code of the latest sale's refusal
        self._desk = desk
        self._legs = legs
        self._holding = holding
        self._mark: Decimal | None = None  # once market orders are outside the price band
        self._looked_at = -math.inf
        self._blind_since = math.inf

    @property
    def has_looked(self) -> bool:
        """Whether a sale may follow."""
        return self._desk.session.now() < self._looked_at + _FRESH

    async def look(self, quantity: Decimal, *, orders: bool, has_a_stop: bool) -> bool:
        """Get ready to sell this much, and perhaps list the stops too. Returns whether the position is then sure."""
        desk, legs, now = self._desk, self._legs, self._desk.session.now
        self._blind_since = min(self._blind_since, now())
        try:
            await self._read(orders, _PATIENCE if has_a_stop else _PATIENCE_WITHOUT_A_STOP)
            self._blind_since = math.inf
        except OrderError:
            if has_a_stop and now() < self._blind_since + _PATIENCE:
                raise
        if self.refused in closing.BLOCKED and quantity and desk.reconciler.auditor.is_sure(self._holding):
            spare = EXACT.subtract(self._holding.size.copy_abs(), quantity)
            await closing.unblock(desk, legs.symbol, legs.exit_side, legs.position_side, spare)
        if self._mark is not None or self.refused == closing.OUTSIDE_THE_BAND:
            self._mark = await desk.account.mark_price(legs.symbol, DEFAULT_MAX_WAIT, EXIT)
        self._looked_at = now()
        return desk.reconciler.auditor.is_sure(self._holding)

    def orders(self, quantity: Decimal) -> list[Order]:
        """The orders of one sale. The next sale needs a read of its own."""
        legs, self._looked_at, self.refused = self._legs, -math.inf, 0
        rulebook = self._desk.rulebook  # a symbol that it no longer lists is refused as the order is sent
        rules = rulebook.rules(legs.symbol) if rulebook.lists(legs.symbol) else SymbolRules(legs.symbol)
        return closing.closing_orders(rules, legs.exit_side, legs.position_side, quantity, self._mark)

    async def _read(self, orders: bool, seconds: float) -> None:
        """Read the position, so that the ledger can find whether the stream has missed something."""
        desk, symbol, auditor = self._desk, self._legs.symbol, self._desk.reconciler.auditor
        try:
            async with asyncio.timeout(seconds):
                books = desk.queries.books(True) if orders else []
                await all_of(
                    auditor.read(EXIT), *(desk.queries.open(symbol, it, seconds, EXIT) for it in books)
                )
        except TimeoutError:
            raise NoReply("the position could not be read in time") from None
        if not desk.feed.is_current:
            with contextlib.suppress(OrderError, TimeoutError):
                async with asyncio.timeout(seconds):
                    await auditor.settle([symbol], EXIT)
