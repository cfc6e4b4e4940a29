"""The trial's own orders: the smallest that a symbol allows, and their clearing up."""

from __future__ import annotations

import asyncio
import contextlib
from dataclasses import dataclass
from decimal import Decimal
from typing import Self

from binance_orders import (
    BinanceOrdersError,
    Client,
    Modification,
    NotOpen,
    Order,
    OrderInfo,
    ReduceOnlyRejected,
)

_AWAY = Decimal("0.03")  # from the price, for what is not meant to fill
_ROUNDS = 6


class Failed(BinanceOrdersError):
    """The exchange did not do what a check expected."""


@dataclass
class Orders:
    """Long only. `name` is the clients', so it begins the id of every order of the trial and of no other."""

    symbol: str
    name: str
    side: str | None  # the position's, in hedge mode
    quantity: Decimal
    low: Decimal
    lower: Decimal
    high: Decimal
    since_ms: int

    @classmethod
    async def smallest(cls, client: Client, symbol: str, name: str) -> Self:
        rules, bid = client.rules(symbol), (await client.book_ticker(symbol)).bid_price
        low, lower, high = (rules.round_price(bid * (1 + it * _AWAY / 2)) for it in (-2, -3, 2))
        least = max(rules.min_qty, rules.market_min_qty, rules.min_notional / lower)
        quantity = rules.round_quantity(rules.round_quantity(least, "up"), "up", market=True)
        side = "LONG" if await client.position_mode() == "hedge" else None
        return cls(
            rules.symbol, name, side, quantity, low, lower, high, int(client.exchange_time() * 1000) - 5000
        )

    def bid(self, time_in_force: str = "GTC") -> Order:
        return Order.limit(
            self.symbol,
            "BUY",
            quantity=self.quantity,
            price=self.low,
            time_in_force=time_in_force,
            position_side=self.side,
        )

    def move(self, order_id: int | None) -> Modification:
        return Modification(self.symbol, "BUY", quantity=self.quantity, price=self.lower, order_id=order_id)

    def buy(self) -> Order:
        return Order.market(self.symbol, "BUY", quantity=self.quantity, position_side=self.side)

    def sell(self, quantity: Decimal) -> Order:
        return Order.market(
            self.symbol, "SELL", quantity=quantity, reduce_only=not self.side, position_side=self.side
        )

    def entry_stop(self) -> Order:
        return Order.stop_market(
            self.symbol, "BUY", quantity=self.quantity, trigger_price=self.high, position_side=self.side
        )

    def exit_stop(self) -> Order:
        return Order.stop_market(
            self.symbol,
            "SELL",
            quantity=self.quantity,
            trigger_price=self.low,
            reduce_only=not self.side,
            position_side=self.side,
        )

    def is_ours(self, order: OrderInfo) -> bool:
        return order.client_order_id.startswith(f"{self.name}.")

    async def check_alone(self, client: Client) -> None:
        """A countdown cancels every order on its symbol."""
        if not all(map(self.is_ours, await client.open_orders(self.symbol))):
            raise Failed(f"{self.symbol} has other orders, which a countdown would cancel")

    async def cancel(self, client: Client) -> int:
        """Those that are open. Returns how many were."""
        ours = list(filter(self.is_ours, await client.open_orders(self.symbol)))
        for order in ours:
            with contextlib.suppress(NotOpen):
                await client.cancel(self.symbol, client_order_id=order.client_order_id)
        return len(ours)

    async def clear_up(self, client: Client) -> None:
        """Cancel what is open, and sell what was bought, until two looks in a row find nothing."""
        clean = False
        for _ in range(_ROUNDS):
            was_open = await self.cancel(client)
            ours = filter(self.is_ours, await client.order_history(self.symbol, start_time=self.since_ms))
            held = sum(
                ((it.executed_qty or Decimal(0)) * (1 if it.side == "BUY" else -1) for it in ours), Decimal(0)
            )
            try:
                if held > 0:
                    await client.place(self.sell(held))
            except ReduceOnlyRejected:
                held = Decimal(0)
            was_clean, clean = clean, not was_open and held <= 0
            if was_clean and clean:
                return
            await asyncio.sleep(1)
        raise Failed("orders or a position keep showing")
