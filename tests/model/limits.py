"""The model of positions, for a bot with risk limits and bugs: bursts, batches, growing orders and halts.

The judge follows the simulator's fills. In half of the runs the bot is alone on the account.
"""

from collections import defaultdict
from decimal import Decimal
from unittest import mock

from fake_time import now

import binance_orders as bo
from binance_orders import Order
from binance_orders.sim._state import user_events
from model import positions
from model.judge import leg_of
from model.positions import MENDED, PRICE, PROMPT

CEILING = 8  # units, at the usual price
STEPS = positions.STEPS | {
    "bracket": 6,
    "manage": 6,
    "enter": 25,
    "grow": 6,
    "leave": 8,
    "halt": 0.7,
    "tidy": 3,
}


class Run(positions.Run):
    steps = STEPS

    def __init__(self, seed, tally):
        super().__init__(seed, tally)
        self.alone = self.chance.random() < 0.5
        self.breaches, self.handles = [], []
        self.sizes, self.placed_at, self.moves = defaultdict(Decimal), {}, []

    def options(self):
        worth = CEILING * self.unit * (PRICE if self.market == "usdm" else 10)
        risk = bo.Risk(
            max_order=worth,
            max_position=worth,
            max_total=2 * worth,
            max_open_orders=25,
            price_band="0.1",
            max_daily_loss=1000 * worth,
        )
        return {"risk": risk}

    # The bot

    def entry(self):
        chance, (side, sign) = self.chance, self.chance.choice([("BUY", 1), ("SELL", -1)])
        terms = self.terms(side, opens=True) | {"quantity": self.size(3)}
        kind = chance.choices(["market", "limit", "stop"], [3, 5, 1])[0]
        if kind == "stop":
            return Order.stop_market(self.symbol, side, trigger_price=PRICE + sign * 5, **terms)
        if kind == "market":
            return Order.market(self.symbol, side, **terms)
        return Order.limit(self.symbol, side, price=PRICE - sign * chance.choice([2, 5, 10]), **terms)

    def enter(self):
        orders, way = [self.entry() for _ in range(self.chance.randint(1, 5))], self.chance.random()
        self.tally["entries asked for"] += len(orders)
        if way < 0.6:
            self.handles = self.handles[-20:] + [self.client.submit(it, max_wait=3) for it in orders]
        elif way < 0.8 or any(it.is_conditional for it in orders):
            self.call(self.client.place_many(orders, max_wait=3))
        else:
            self.call(self.client.place_batch(orders, max_wait=3))

    def grow(self):
        if resting := [it for it in self.handles if it.info and it.info.is_open and it.info.type == "LIMIT"]:
            self.call(self.chance.choice(resting).modify(quantity=self.size(7), max_wait=3))

    def tidy(self):
        for handle in self.handles[: self.chance.randint(1, 20)]:
            if handle.info and handle.info.is_open:
                self.call(handle.cancel())

    def leave(self):
        async def leave(order):
            try:
                await self.client.place(order)
            except bo.RiskRefused as error:
                raise AssertionError(f"an exit was refused: {error}") from None

        side = self.chance.choice(["BUY", "SELL"])
        self.tally["exits asked for"] += 1
        self.call(
            leave(Order.market(self.symbol, side, quantity=self.size(3), **self.terms(side, opens=False)))
        )

    def halt(self):
        async def for_a_moment():
            try:
                await self.client.halt("by chance", max_wait=3)
            finally:
                self.client.resume()

        self.call(for_a_moment())

    def others(self):
        if not self.alone:
            super().others()

    def by_hand(self):
        """An order that is made larger by hand is nothing that the bot could prevent."""

    def liquidate(self):
        if not self.alone:
            super().liquidate()

    async def connect(self):
        self.handles = []
        await super().connect()

    def on_refused(self, error):
        self.tally[f"refused for {error.limit}"] += 1
        if leg_of(error.client_order_id)[1] in ("s", "t", "x"):
            self.breaches.append(f"a bracket's exit was refused: {error}")

    # The judge

    def watch(self, stack):
        super().watch(stack)
        changed = user_events.order_changed

        def on_change(account, instrument, order, what, fill=None):
            self.note(order, fill)
            changed(account, instrument, order, what, fill)

        stack.enter_context(mock.patch.object(user_events, "order_changed", on_change))

    def note(self, order, fill):
        ours, sign = order.client_order_id.startswith("bot."), 1 if order.side == "BUY" else -1
        began = self.placed_at.setdefault(order.client_order_id, now())
        if fill is None:
            return
        self.sizes[fill.position_side] += sign * fill.quantity
        size = sign * self.sizes[fill.position_side]
        if not ours or order.reduce_only:
            self.moves.append((now(), sign, fill.quantity, "exit" if ours else "another's"))
        elif size > 0:
            self.judge_growth(order, sign, size - CEILING * self.unit, began)

    def judge_growth(self, order, sign, excess, began):
        """Beyond the ceiling, it must have been carried by trades that the bot could not reckon with."""
        self.tally["fills that grew the position"] += 1
        if excess <= 0:
            return
        slack = PROMPT if now() > self.calm_from + MENDED else MENDED
        kinds = {"another's": began - slack, "exit": min(now(), self.up_from) - slack}
        carried = {
            kind: sum(size for at, way, size, by in self.moves if (by, way) == (kind, sign) and at >= since)
            for kind, since in kinds.items()
        }
        if excess <= carried["another's"]:
            self.tally["passed it by another program's trades"] += 1
        elif excess <= sum(carried.values()) and not self.hedged:
            self.tally["passed it just after an exit had taken away its offset"] += 1
        else:
            self.breaches.append(f"{order.client_order_id} passed the ceiling by {excess}; {carried}")

    def check(self):
        assert not self.breaches, self.breaches[0]
        super().check()


def run(seed, steps=300, tally=None):
    """Returns what was counted on the way."""
    return positions.run(seed, steps, tally, Run)
