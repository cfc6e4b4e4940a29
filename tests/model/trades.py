"""The desk's brackets, which have a symbol to themselves, and its calls to `flatten` and `recover`."""

from decimal import Decimal

from fake_time import now

import binance_orders as bo
from binance_orders import Order
from model.desk import S, answer, patience

B = "ETHUSDT"
PRICE, STOP, TARGET = 3000, 2980, 3020


class Trades:
    def __init__(self, desk):
        self.desk, self.sim, self.client = desk, desk.sim, desk.client
        self.others_traded_at = 0.0

    def move_market(self, chance):
        if chance.random() < 0.4:
            self.sim.set_price(B, chance.choice([STOP, TARGET]))
        else:
            self.sim.set_price(B, PRICE - 5, volume=1)
        self.sim.set_price(B, PRICE, volume=0)

    async def bracket(self, chance):
        entry = chance.choice(
            [Order.market(B, "BUY", quantity=3), Order.limit(B, "BUY", quantity=3, price=PRICE - 5)]
        )
        exits = {"stop_loss": STOP, "take_profit": chance.choice([TARGET, None])}
        bracket = await answer(self.client.bracket(entry, **exits, max_wait=patience(chance)))
        if isinstance(bracket, bo.OrderError):
            return self.desk.said(bracket)
        self.desk.tally["brackets"] += 1
        if isinstance(outcome := await answer(chance.choice([bracket.done, bracket.close])()), str):
            trade = bracket.entry.client_order_id[:-2]
            legs = [it for it in self.sim.open_orders(B) if _entry_of(it) == trade]
            assert not legs, f"{outcome}, with {legs} open"

    async def flatten(self, chance):
        desk, symbol, began = self.desk, chance.choice([S, B, None]), now()
        serial, symbols = next(desk.serials), [symbol] if symbol else [S, B]
        if isinstance(result := await answer(self.client.flatten(symbol, max_wait=30)), bo.OrderError):
            desk.tally["not flat"] += 1
            return
        desk.tally["flat"] += 1
        for info in result:
            desk.said(info)
        for name in symbols:
            assert not self.sim.open_orders(name), "flat, with an order open"
            assert not self.sim.position(name) or self.others_traded_at > began - 4, "flat, with a position"
        if S in symbols:
            desk.swept(serial)

    async def recover(self, chance):
        earlier = {it.client_order_id for it in self.desk.truth.orders.values() if self.is_old(it)}
        if isinstance(handles := await answer(self.client.recover([S, B])), list):
            self.desk.tally["recoveries"] += 1
            assert earlier <= {it.client_order_id for it in handles}, "an order is unaccounted for"
            for handle in handles:
                self.desk.said(handle.info)

    def is_old(self, order):
        """Whether it is the client's, and has existed for longer than reads lag."""
        return (
            order.client_order_id.startswith("desk.")
            and self.desk.truth.states[order.order_id][0][0] < now() - 4
        )

    def check(self):
        orders = self.sim.orders(B)
        guarded = {_entry_of(it) for it in orders if it.client_order_id[16] == "s"}
        assert all(_entry_of(it) in guarded for it in orders if it.side == "BUY"), (
            "an entry went without its stop"
        )
        assert self.sim.position(B) >= 0, "an exit flipped the position"

    def check_at_rest(self):
        stops = sum((it.quantity for it in self.sim.open_orders(B) if it.type == "STOP_MARKET"), Decimal(0))
        assert stops >= self.sim.position(B), "a position has no stop"


def _entry_of(order):
    """What the ids of a bracket's legs share, spelt as its entry's."""
    run, number = order.client_order_id[:16], order.client_order_id[17:].partition("-")[0]
    return f"{run}e{number}"
