"""A copy of an account's books that runs behind them, as the exchange's read servers can."""

from __future__ import annotations

import dataclasses
from collections import deque
from collections.abc import Callable

from binance_orders.sim._state.account import Account, Holding
from binance_orders.sim._state.records import STOP_TRIGGERED, SimOrder, SimTrade


class Replica:
    """Takes each change `lag` seconds after it was made. `now` is a steady clock."""

    def __init__(self, account: Account, lag: float, now: Callable[[], float]) -> None:
        self.lag = lag
        self._account = account
        self._now = now
        self._copy = Account(account.name, account.history)
        self._changes: deque[tuple[float, SimOrder, SimTrade | None, Holding | None]] = deque()
        for order in [*account.orders.by_id.values(), *account.algo_orders.by_id.values()]:
            self._put(dataclasses.replace(order))
        self._copy.trades.extend(account.trades)
        self._copy.holdings.update({key: dataclasses.replace(it) for key, it in account.holdings.items()})

    def note(self, order: SimOrder, fill: SimTrade | None) -> None:
        """An order has changed, perhaps by a fill."""
        # A legacy stop's passing state, which only the stream shows.
        if order._expiry_reason == STOP_TRIGGERED:
            return
        holding = (
            dataclasses.replace(self._account.holdings[fill.symbol, fill.position_side]) if fill else None
        )
        self._changes.append((self._now(), dataclasses.replace(order), fill, holding))

    def read(self) -> Account:
        """The account as it was `lag` seconds ago."""
        copy, account = self._copy, self._account
        while self._changes and self._changes[0][0] + self.lag <= self._now():
            _, order, fill, holding = self._changes.popleft()
            self._put(order)
            if fill is not None and holding is not None:
                copy.trades.append(fill)
                copy.holdings[fill.symbol, fill.position_side] = holding
        copy.hedge_mode, copy.leverage, copy.isolated = account.hedge_mode, account.leverage, account.isolated
        return copy

    def _put(self, order: SimOrder) -> None:
        book = self._copy.book(order.algo)
        if order._child is not None:
            order._child = self._copy.orders.by_id.get(order._child.order_id)
        if (kept := book.by_id.get(order.order_id)) is None:
            book.add(kept := order)
        for field in dataclasses.fields(order):
            setattr(kept, field.name, getattr(order, field.name))
        if not kept.is_open and kept.order_id in book.open[kept.symbol]:
            book.retire(kept)
