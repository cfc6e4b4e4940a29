"""The trial's own orders: the smallest that a symbol allows, and their clearing up."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Self

from binance_orders import (
    BinanceOrdersError,
    Client,
    Modification,
    NotOpen,
    Order,
    OrderError,
    OrderInfo,
    OutcomeUnknown,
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
    results: list[OrderInfo | OrderError]  # of every placement, which no lagging read can hide
    armed: bool = False  # a countdown may be running
    _cancelled: set[str] = field(default_factory=set)

    @classmethod
    async def smallest(
        cls, client: Client, symbol: str, name: str, results: list[OrderInfo | OrderError]
    ) -> Self:
        rules, bid = client.rules(symbol), (await client.book_ticker(symbol)).bid_price
        low, lower, high = (rules.round_price(bid * (1 + it * _AWAY / 2)) for it in (-2, -3, 2))
        least = max(rules.min_qty, rules.market_min_qty, rules.min_notional / lower)
        quantity = rules.round_quantity(rules.round_quantity(least, "up"), "up", market=True)
        side = "LONG" if await client.position_mode() == "hedge" else None
        return cls(
            rules.symbol,
            name,
            side,
            quantity,
            low,
            lower,
            high,
            int(client.exchange_time() * 1000) - 5000,
            results,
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
        return Order.market(
            self.symbol, "BUY", quantity=self.quantity, response_type="RESULT", position_side=self.side
        )

    def sell(self, quantity: Decimal) -> Order:
        return Order.market(
            self.symbol,
            "SELL",
            quantity=quantity,
            response_type="RESULT",
            reduce_only=not self.side,
            position_side=self.side,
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
        """A countdown cancels every order on its symbol, and a fill changes whatever position is there."""
        others = not all(map(self.is_ours, await client.open_orders(self.symbol)))
        if others or any(
            it.position_amt < 0 or it.position_amt > self.quantity
            for it in await client.positions(self.symbol)
        ):
            raise Failed(f"something else is trading {self.symbol}")

    @contextlib.asynccontextmanager
    async def countdown(self, client: Client) -> AsyncIterator[None]:
        """One of 3 s, which is left to run out."""
        await self.check_alone(client)
        self.armed = True
        async with client.dead_man_switch(self.symbol, countdown=3, heartbeat=True):
            yield
        self.armed = False

    async def cancel(self, client: Client) -> int:
        """Those that may be open. Returns how many there were."""
        acknowledged = [it for it in self.results if isinstance(it, OrderInfo) and it.time_in_force != "IOC"]
        listed = filter(self.is_ours, await client.open_orders(self.symbol))
        names = {it.client_order_id for it in (*acknowledged, *listed) if it.is_open} - self._cancelled
        for name in names:
            with contextlib.suppress(NotOpen):
                await client.cancel(self.symbol, client_order_id=name)
            self._cancelled.add(name)
        return len(names)

    async def clear_up(self, client: Client) -> None:
        """Cancel what is open, and sell what was bought, until two looks in a row find nothing."""
        if self.armed:  # an interrupted switch is left to fire; entering and leaving another disarms it
            async with client.dead_man_switch(self.symbol):
                self.armed = False
        clean = False
        for _ in range(_ROUNDS):
            was_open, held = await self.cancel(client), await self._held(client)
            try:
                if held > 0:
                    await client.place(self.sell(held))
            except ReduceOnlyRejected:
                raise Failed(
                    f"it bought {held:f} that it cannot sell, as something else has traded it"
                ) from None
            except OutcomeUnknown:
                pass  # the next look resolves it
            was_clean, clean = clean, not was_open and held <= 0
            if was_clean and clean:
                return
            await asyncio.sleep(1)
        raise Failed("orders or a position keep showing")

    async def _held(self, client: Client) -> Decimal:
        for index, result in enumerate(self.results):
            if isinstance(result, OutcomeUnknown):  # the client has looked for it for 10 s already
                with contextlib.suppress(OutcomeUnknown):
                    self.results[index] = await client.resolve(result, timeout=1)
        known = [it for it in self.results if isinstance(it, OrderInfo)]
        known += filter(self.is_ours, await client.order_history(self.symbol, start_time=self.since_ms))
        latest = {it.client_order_id: it for it in sorted(known, key=_filled) if it.algo_id is None}
        return sum((_filled(it) if it.side == "BUY" else -_filled(it) for it in latest.values()), Decimal(0))


def _filled(order: OrderInfo) -> Decimal:
    return order.executed_qty or Decimal(0)
