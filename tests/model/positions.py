"""Several brackets on one symbol, beside quotes, another program, hand-made changes, liquidations and restarts.

Half of the runs meet no fault, and there the SDK gets moments to act. After a fault it gets a minute.
"""

import asyncio
import contextlib
import logging
import math
import random
from collections import Counter
from unittest import mock

import fake_time
from fake_time import now

import binance_orders as bo
from binance_orders import Order
from binance_orders.sim import SimLimits, Simulator
from binance_orders.sim._api import order_routes
from binance_orders.sim._api.call import Call
from binance_orders.sim._state.refusal import Refusal
from model.desk import answer
from model.judge import Judge, leg_of
from model.machine import FAULTS, Crashes

PRICE = 1000
PROMPT, EVIDENCE, MENDED, IN_FLIGHT, IN_FLIGHT_TROUBLED = 2.5, 20.0, 70.0, 0.3, 10.0
STEPS = {
    "bracket": 14,
    "manage": 14,
    "move_market": 20,
    "others": 12,
    "quote": 8,
    "by_hand": 3,
    "liquidate": 1,
    "sweep": 1,
    "switch": 0.3,
    "restart": 0.7,
    "wait": 5,
    "trouble": 5,
    "heal": 1,
}


class Run:
    steps = STEPS

    def __init__(self, seed, tally):
        self.seed, self.tally = seed, tally
        chance = self.chance = random.Random(seed)
        self.market = chance.choice(["usdm", "usdm", "coinm"])
        self.symbol = "XUSDT" if self.market == "usdm" else "XUSD_PERP"
        self.hedged, self.legacy, self.faulty = (chance.random() < it for it in (0.3, 0.1, 0.5))
        self.unit = 40_000 if chance.random() < 0.15 else 1  # four of which are over the market lot size
        self.sim = Simulator(
            limits=SimLimits.unlimited(),
            latency=(0.004, 0.04),
            seed=seed,
            legacy_conditionals=self.legacy,
            stops_need_position=chance.random() < 0.3,
            countdown_cancels_stops=True,
            lookups_miss_stops=chance.random() < 0.15,
            limits_block_closes=chance.random() < 0.3,
        )
        self.transport, self.hooked = chance.choice(["rest", "websocket"]), chance.random() < 0.5
        self.judge = Judge(self.sim, lambda name: name in self.reported)
        self.client, self.calls, self.brackets, self.told = None, [], {}, Counter()
        self.reported, self.passed, self.over = set(), set(), {}
        self.calm_from = self.up_from = 0.0  # by when the SDK has had time to mend, and to recover
        self.sweeping = 0

    # The bot

    async def connect(self):
        def on_placed(result):
            if isinstance(result, bo.WouldTrigger):
                self.passed.add(leg_of(result.client_order_id))

        self.told.clear()
        hooks = bo.Hooks(
            placed=on_placed,
            refused=self.on_refused,
            unprotected=lambda it: self.reported.add(name_of(it)),
            filled=(lambda it: self.told.update([it.id])) if self.hooked else None,
        )
        self.client = bo.Client(
            bo.Credentials(self.sim.api_key, self.sim.secret),
            base_url=self.sim.url,
            market=self.market,
            transport=self.transport,
            conditional_orders="legacy" if self.legacy else "algo",
            timeout=2,
            resolve_timeout=self.chance.choice([0, 3]),
            recv_window=1,
            name="bot",
            hooks=hooks,
            **self.options(),
        )
        await persist(self.client.open)

    def options(self):
        return {}

    def on_refused(self, error):
        pass

    def call(self, coroutine):
        self.calls.append(asyncio.create_task(answer(coroutine)))

    def terms(self, side, *, opens):
        if self.hedged:
            return {"position_side": "LONG" if (side == "BUY") == opens else "SHORT"}
        return {} if opens else {"reduce_only": True}

    def size(self, most=5):
        return self.chance.randint(1, most) * self.unit

    def bracket(self):
        chance, (side, sign) = self.chance, self.chance.choice([("BUY", 1), ("BUY", 1), ("SELL", -1)])
        if len(self.client.brackets()) >= 4:
            return
        terms, away = self.terms(side, opens=True), chance.choice([None, 2, 5])
        if away is None:
            entry = Order.market(self.symbol, side, quantity=self.size(3), **terms)
        else:
            entry = Order.limit(self.symbol, side, quantity=self.size(), price=PRICE - sign * away, **terms)
        target = chance.choice([None, 10, 20, 20, -1 if away else 10])
        exits = {
            "stop_loss": PRICE - sign * chance.choice([10, 20]),
            "take_profit": target and PRICE + sign * target,
        }
        self.call(self.client.bracket(entry, **exits, working_type=chance.choice([None, "MARK_PRICE"])))

    def manage(self):
        chance = self.chance
        if not (entered := [it for it in self.client.brackets() if it.entry]):
            return
        trade = chance.choice(entered)
        sign = 1 if trade.entry.info.side == "BUY" else -1
        calls = [
            trade.close,
            lambda: trade.close(quantity=self.size(2)),
            lambda: trade.move_stop(PRICE - sign * chance.choice([-1, 1, 10, 15, 20])),
            lambda: trade.move_target(PRICE + sign * chance.choice([10, 15, 20])),
            lambda: trade.trail(chance.choice([1, 3])),
            lambda: trade.entry.modify(quantity=self.size()),
            trade.entry.cancel,
        ]
        self.call(chance.choices(calls, [2, 3, 4, 2, 1, 2, 1])[0]())

    def quote(self):
        chance, ladder = self.chance, []
        for side, sign in chance.sample([("BUY", 1), ("SELL", -1)], chance.randint(0, 2)):
            terms = self.terms(side, opens=chance.random() < 0.6)
            price = PRICE - sign * chance.choice([2, 5, 30])
            ladder.append(Order.limit(self.symbol, side, quantity=self.size(2), price=price, **terms))
        self.client.submit_quotes(self.symbol, ladder)

    def sweep(self):
        self.call(self.flatten() if self.chance.random() < 0.5 else self.cancel_all())

    async def cancel_all(self):
        before = {*self.judge.trades, *map(name_of, self.client.brackets())}  # an entry may be on its way
        try:
            await self.client.cancel_all(self.symbol)
        finally:
            for trade in filter(None, map(self.judge.trades.get, before)):
                trade.disowned |= not trade.resting("s")
                trade.in_doubt |= not trade.orders["s"]  # to a later run, this looks like a crash

    async def flatten(self):
        self.sweeping += 1
        try:
            await self.client.flatten(self.symbol, max_wait=20)
            self.tally["flat"] += 1
        finally:
            self.sweeping -= 1

    def switch(self):
        async def get_stuck():
            async with self.client.dead_man_switch(self.symbol, countdown=1, heartbeat=True):
                await asyncio.sleep(1.5)

        self.call(get_stuck())

    async def restart(self):
        """The same client is opened again, or a new one recovers. The world goes on meanwhile."""
        self.up_from, afresh = math.inf, self.chance.random() < 0.7
        self.check()
        await self.client.close(0 if afresh else self.chance.choice([0, 2]))
        await asyncio.gather(*self.calls)
        world = [self.move_market, self.others, self.by_hand]
        for step in self.chance.choices(world, [5, 4, 1], k=self.chance.randint(0, 4)):
            await asyncio.sleep(self.chance.choice([0.01, 2]))
            step()
        self.check()
        if afresh:
            self.brackets.clear()
            # A countdown looks to a new process like anyone's cancel.
            for trade in self.judge.trades.values():
                cancelled = any(it.status == "CANCELED" for it in trade.orders["s"][-1:])
                trade.disowned |= cancelled
            await self.connect()
            await persist(lambda: self.client.recover(self.symbol))
        else:
            await persist(self.client.open)
        self.tally["restarts" if afresh else "reopenings"] += 1
        self.up_from = now() + (0 if afresh else 8)  # it has yet to ask after what was in flight

    # The world

    def move_market(self):
        away = self.chance.choice([2, 2, 5, 5, 5, 10, 20]) * self.chance.choice([1, -1])
        volume = self.chance.choice([self.unit, None]) if abs(away) < 10 else None
        self.sim.set_price(self.symbol, PRICE + away, volume=volume)
        self.sim.set_price(self.symbol, PRICE, volume=0)

    def others(self):
        chance, side = self.chance, self.chance.choice(["BUY", "SELL"])
        terms = self.terms(side, opens=chance.random() < 0.5)
        params = {"symbol": self.symbol, "side": side, "type": "MARKET", "quantity": str(self.size(3))}
        params |= (
            {"positionSide": terms["position_side"]} if self.hedged else {"reduceOnly": str(bool(terms))}
        )
        if chance.random() < 0.15:
            params |= {
                "type": "LIMIT",
                "timeInForce": "GTC",
                "price": str(PRICE + (20 if side == "SELL" else -20)),
            }
        exchange, market = self.sim._exchange, "fapi" if self.market == "usdm" else "dapi"
        with contextlib.suppress(Refusal):
            order_routes._place(Call(exchange, market, {}, exchange.account("main")), params)

    def by_hand(self):
        if legs := [it for it in self.sim.open_orders() if leg_of(it.client_order_id)[0]]:
            order, exchange = self.chance.choice(legs), self.sim._exchange
            if (
                order.type == "LIMIT"
                and order.quantity != (size := self.size())
                and self.chance.random() < 0.5
            ):
                self.sim.amend_order(order.order_id, quantity=size)
                return
            self.judge.by_hand = True
            exchange.engine.end(exchange.account("main"), order, "CANCELED")
            self.judge.by_hand = False

    def liquidate(self):
        side = self.chance.choice(["LONG", "SHORT"]) if self.hedged else "BOTH"
        if self.sim.position(self.symbol, side):
            part = self.chance.choice([None, self.unit])
            self.sim.liquidate(self.symbol, side, quantity=part, adl=self.chance.random() < 0.5)
            self.tally["liquidations"] += 1

    async def wait(self):
        await asyncio.sleep(PROMPT + 0.1)

    def trouble(self):
        chance, sim = self.chance, self.sim
        if not self.faulty:
            return
        where = chance.choice([{}, {}, {"method": "GET"}, {"method": "DELETE"}, {"path": "algoOrder"}])
        troubles = [
            *[lambda: sim.inject(chance.choice(FAULTS), seconds=chance.choice([0.3, 1.5, 4]), **where)] * 4,
            *[lambda: sim.drop_events(chance.choice([1, 1, 3, 8]))] * 2,
            lambda: sim.delay_streams(chance.choice([0, 0.5, 4])),
            lambda: sim.delay_reads(chance.choice([0, 0.5, 3])),
            lambda: sim.cut_sockets(silently=chance.random() < 0.3),
            sim.mute_streams,
            sim.reject_triggers,
        ]
        chance.choice(troubles)()
        self.calm_from = math.inf

    async def heal(self):
        if self.calm_from == math.inf:
            sim = self.sim
            sim._exchange.faults.injections.clear()
            sim._exchange.account("main").drops.clear()
            sim.delay_streams(0)
            sim.delay_reads(0)
            sim.reject_triggers(0)
            if any(
                it.mute for it in sim._server.sockets.stream_peers
            ):  # which shows only once something happens
                sim.cut_sockets(api=False)
            await asyncio.sleep(MENDED)
            self.calm_from = now() - PROMPT

    # What must hold

    def had_time(self, since):
        """Whether the SDK has been running, untroubled, for long enough since then."""
        return now() > max(since, self.calm_from, self.up_from) + PROMPT and not self.sweeping

    def check(self):
        for task in [it for it in self.calls if it.done()]:
            self.calls.remove(task)
            task.result()
        with contextlib.suppress(bo.ClientClosed):
            self.brackets |= {name_of(it): it for it in self.client.brackets()}
        for name, bracket in list(self.brackets.items()):
            if bracket.outcome is not None:
                self.check_outcome(
                    self.judge.trades.get(name) or self.over.get(name), self.brackets.pop(name)
                )
        while self.judge.sales:
            self.check_sale(*self.judge.sales.pop())
        if self.had_time(self.judge.changed_at):
            for trade in [it for it in self.judge.trades.values() if self.had_time(it.changed_at)]:
                self.check_at_rest(trade)
        assert max(self.told.values(), default=1) == 1, "a fill was told twice"

    def check_sale(self, trade, role, anothers, quantity, changed_at):
        """Nothing is sold that is not the seller's, except by an order that the SDK had no time to stop."""
        self.tally["sales that raced another change"] += 1
        if trade.in_doubt:
            return
        if role == "x":
            sold_at = trade.orders["x"][-1].update_time / 1000 - self.sim.time() + now()
            window = IN_FLIGHT if sold_at > self.calm_from else IN_FLIGHT_TROUBLED
            assert trade.most_since(sold_at - window) >= quantity, f"{anothers} was another's: {trade}"
        else:
            assert not self.had_time(changed_at + self.slept), (
                f"its {role} sold {anothers} of another's: {trade}"
            )

    def check_outcome(self, trade, bracket):
        outcome = bracket.outcome
        self.tally[outcome] += 1
        if trade is None:
            assert outcome in ("unfilled", "cancelled")
            return
        assert not trade.is_open, f"{outcome}, with orders open: {trade}"
        if trade.in_doubt:
            self.tally["outcomes that could be read two ways"] += 1
            return
        if self.faulty and outcome == "closed" and trade.seller == "another" and trade.sold_at_market:
            self.tally["closes that raced an unheard round trip"] += 1  # `check_sale` judges the race
            return
        by_market = trade.seller == "x"
        holds = {
            "unfilled": not any(it.executed_qty for it in trade.orders["e"]),
            "stop_loss": trade.seller == "s" or (by_market and trade.fired("s")),
            "take_profit": trade.seller == "t"
            or (by_market and (trade.fired("t") or (trade.name, "t") in self.passed)),
            "closed": by_market,
            "cancelled": trade.share or trade.seller in (None, "another"),
        }
        assert holds[outcome] and (outcome == "cancelled" or not trade.share), f"said {outcome} of {trade}"

    def check_at_rest(self, trade):
        bracket, stops, left = self.brackets.get(trade.name), trade.resting("s"), trade.resting("e")
        self.tally["brackets checked at rest"] += bracket is not None
        if trade.in_doubt and bracket is not None:
            assert bracket.held <= stops, f"a stop is missing: {trade}"
            return
        if trade.share > stops and not trade.in_doubt:
            assert trade.name in self.reported, f"a stop is missing, unreported: {trade}"
            assert trade.released, f"a stop is missing: {trade}"
        if bracket is None:
            assert not trade.is_open, f"orders that nobody runs: {trade}"
            if not (trade.share or trade.in_doubt):
                self.over[trade.name] = self.judge.trades.pop(trade.name)
            return
        assert bracket.held == trade.share, f"held {bracket.held}: {trade}"
        if trade.emptied or not (trade.share or left):
            # With no order left, all that waits for the evidence is its outcome.
            assert not trade.is_open and not self.had_time(trade.changed_at + EVIDENCE), (
                f"it has not ended: {trade}"
            )
            self.tally["outcomes that waited for evidence"] += 1
        if trade.share or not self.sim._exchange.engine.stops_need_position:  # or no other would be taken
            assert max(stops, trade.resting("t")) <= trade.share + left, f"an exit is too large: {trade}"

    # One run

    async def run(self, steps):
        sim, chance, self.slept = self.sim, self.chance, 0.0
        sim.list_symbol(self.symbol, price=PRICE, contract_size=None if self.market == "usdm" else 10)
        sim.set_balance("USDT" if self.market == "usdm" else "X", 10**15)
        sim._exchange.account("main").hedge_mode = self.hedged
        await self.connect()
        for name in chance.choices(list(self.steps), list(self.steps.values()), k=steps):
            self.tally["operations"] += 1
            began = now()
            if (waiting := getattr(self, name)()) is not None:
                await waiting
            await asyncio.sleep(chance.choice([0.002, 0.002, 0.02, 0.02, 0.1, 0.4]))
            self.slept = now() - began
            self.check()
        await self.heal()
        await asyncio.sleep(12)
        self.check()
        await self.client.flatten()
        assert not sim.open_orders() and not any(
            sim.position(self.symbol, it) for it in ("BOTH", "LONG", "SHORT")
        )
        assert not self.calls or not (await asyncio.wait(self.calls, timeout=120))[1], "a call hangs"
        await asyncio.sleep(PROMPT)
        self.check()
        assert not self.client.brackets(), "a bracket outlived flatten"

    def watch(self, stack):
        """A sweep is its caller's wish. So is a countdown, if its process is not there to know better."""
        self.judge.watch(stack)
        engine, ring = self.sim._exchange.engine, self.sim._exchange._ring
        sweep, counting_down = engine.cancel_all, []

        def on_sweep(*arguments):
            self.judge.by_hand = not counting_down or self.up_from == math.inf
            sweep(*arguments)
            self.judge.by_hand = False

        def on_ring(key, action):
            counting_down.append(key)
            ring(key, action)
            counting_down.clear()

        stack.enter_context(mock.patch.object(engine, "cancel_all", on_sweep))
        self.sim._exchange._ring = on_ring


def name_of(bracket):
    return leg_of(repr(bracket).split()[2])[0]


async def persist(call):
    while True:
        with contextlib.suppress(bo.OrderError):
            return await call()
        await asyncio.sleep(0.5)


def run(seed, steps=300, tally=None, kind=Run):
    """Returns what was counted on the way."""
    tally, crashes = Counter() if tally is None else tally, Crashes()

    async def main():
        fake_time.install(asyncio.get_running_loop(), grace=0)
        one = kind(seed, tally)
        with contextlib.ExitStack() as stack:
            one.watch(stack)
            async with one.sim:
                try:
                    await one.run(steps)
                finally:
                    await one.client.close(0)

    logging.getLogger().addHandler(crashes)
    try:
        asyncio.run(main())
        assert not crashes.records, crashes.records[0]
    except Exception as error:
        error.add_note(f"with seed {seed}")
        raise
    finally:
        logging.getLogger().removeHandler(crashes)
    return tally
