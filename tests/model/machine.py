"""Interleaves the desk's calls with task cancellation, closing, the market and the simulator's faults."""

import asyncio
import contextlib
import logging
import os
import random
import sys
from collections import Counter
from typing import ClassVar

import fake_time
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test

import binance_orders as bo
from binance_orders.sim import Fault, SimLimits, Simulator
from binance_orders.sim._api import order_routes
from binance_orders.sim._api.call import Call
from model.desk import STALE_AFTER, Desk, S
from model.listener import Listener
from model.trades import B, Trades
from model.truth import Truth

FAULTS = [it for it in Fault if it not in (Fault.FIREWALL, Fault.REGION, Fault.OVERSIZED_AFTER)]
SEEDS = st.integers(0, 2**32)
# Hypothesis chooses the kind of step and a seed, and the seed chooses the rest.
PLACING = ["place", "place", "place_several", "submit", "submit", "resolve"]
CHANGING = ["modify", "modify", "modify", "cancel", "cancel_handle", "cancel_all"]
TRADING = ["requote"] * 6 + ["read", "switch"]


class Crashes(logging.Handler):
    def __init__(self):
        super().__init__(logging.ERROR)
        self.records = []

    def emit(self, record):
        if record.name != "binance_orders" or "crashed" in record.msg:
            self.records.append(self.format(record))


class Machine(RuleBasedStateMachine):
    tally: ClassVar = Counter()

    def __init__(self):
        super().__init__()
        self.files = len(os.listdir("/dev/fd"))
        self.loop, self.stack, self.desk = asyncio.new_event_loop(), contextlib.ExitStack(), None
        self.steps, self.connect_delay, self.crashes = 0, 0.0, Crashes()
        fake_time.install(self.loop, grace=0)
        connect = self.loop.sock_connect

        async def slowly(*arguments):  # loopback connects at once, whatever the server does
            await asyncio.sleep(self.connect_delay)
            await connect(*arguments)

        self.loop.sock_connect = slowly
        logging.getLogger().addHandler(self.crashes)
        self.stack.callback(logging.getLogger().removeHandler, self.crashes)

    def step(self, number, action):
        """Act inside the loop, and let a little time pass: as a rule too little for a reply."""
        self.steps += 1
        chance = random.Random(number * 1009 + self.steps)

        async def act():
            action(chance)
            await asyncio.sleep(chance.choice([0, 0, 0.001, 0.02, 0.02, 0.1, 0.1, 0.6]))

        self.tally["operations"] += 1
        self.loop.run_until_complete(act())

    @initialize(number=SEEDS)
    def open(self, number):
        chance = random.Random(number)
        legacy = chance.random() < 0.15
        latency = chance.choice([0.0, (0.002, 0.05), (0.002, 0.05)])
        self.sim = sim = Simulator(
            limits=SimLimits.unlimited(),
            latency=latency,
            seed=number,
            legacy_conditionals=legacy,
            lookups_miss_stops=not number % 7,
        )
        truth = Truth(sim)
        truth.watch(self.stack)
        client = bo.Client(
            bo.Credentials(sim.api_key, sim.secret),
            base_url=self.loop.run_until_complete(self.listen()),
            transport=chance.choice(["rest", "websocket"]),
            conditional_orders="legacy" if legacy else "algo",
            timeout=2,
            resolve_timeout=chance.choice([0, 3]),
            recv_window=2,
            name="desk",
        )
        self.loop.run_until_complete(client.open())
        self.desk, self.tracked = Desk(sim, truth, client), chance.random() < 0.7
        self.trades, self.listener = Trades(self.desk), Listener(self.desk)
        self.following = self.loop.create_task(self.follow())

    async def follow(self):
        if self.tracked:
            async with asyncio.TaskGroup() as group:
                group.create_task(self.desk.follow())
                group.create_task(self.listener.listen())

    async def listen(self):
        await self.sim.start()
        return self.sim.url

    def call(self, number, names):
        self.step(number, lambda chance: self.desk.call(getattr(self.desk, chance.choice(names))(chance)))

    @rule(number=SEEDS)
    def place(self, number):
        self.call(number, PLACING)

    @rule(number=SEEDS)
    def change(self, number):
        self.call(number, CHANGING)

    @rule(number=SEEDS)
    def trade(self, number):
        self.call(number, TRADING)

    @rule(number=SEEDS)
    def anything(self, number):
        self.call(number, PLACING + CHANGING + TRADING)

    @rule(number=SEEDS)
    def protect(self, number):
        def act(chance):
            if name := chance.choices([None, "bracket", "flatten", "recover"], [10, 7, 1, 1])[0]:
                self.desk.call(getattr(self.trades, name)(chance))
            else:
                self.trades.move_market(chance)

        self.step(number, act)

    @rule(number=SEEDS)
    def market(self, number):
        def act(chance):
            limits = [
                it for it in self.sim.open_orders(S) if it.type == "LIMIT" and it.price < self.sim.price(S)
            ]
            if chance.random() < 0.15:  # another program buys
                call = Call(self.sim._exchange, "fapi", {}, self.sim._exchange.account("main"))
                params = {"symbol": S, "side": "BUY", "type": "MARKET", "quantity": "0.001"}
                order_routes._place(call, params)
                self.trades.others_traded_at = self.loop.time()
            elif limits and chance.random() < 0.3:
                order = chance.choice(limits)
                if chance.random() < 0.5:
                    self.sim.expire_order(order.order_id)
                else:
                    self.sim.amend_order(order.order_id, price=order.price - 1)
            else:
                self.desk.move_market(
                    chance.choice([59950, 59980, 60020, 60030]), chance.choice(["0.001", 1])
                )

        self.step(number, act)

    @rule(number=SEEDS)
    def fault(self, number):
        def act(chance):
            fault = chance.choice(FAULTS)
            where = chance.choice(
                [{}, {}, {}, {"method": "PUT"}, {"method": "GET"}, {"path": "algoOpenOrders"}]
            )
            if chance.random() < 0.1:
                where = {"path": "countdownCancelAll"}
            self.desk.reordered |= fault in (Fault.LATE, Fault.UNKNOWN_LATE)
            self.sim.inject(fault, seconds=chance.choice([0.3, 1.5, 4]), **where)

        self.step(number, act)

    @rule(number=SEEDS)
    def trouble(self, number):
        def act(chance):
            sim, calls = self.sim, self.desk.calls
            troubles = [
                lambda: sim.delay_streams(chance.choice([0, 0.08, 0.5, 9])),
                lambda: sim.delay_reads(chance.choice([0, 0.5, 3])),
                lambda: sim.mute_streams(new_ones=chance.random() < 0.3),
                lambda: sim.cut_sockets(silently=chance.random() < 0.3),
                sim.silence_connections,
                lambda: setattr(self, "connect_delay", chance.choice([0, 0.4])),
                *[lambda: calls and chance.choice(calls[-3:]).cancel()] * 3,
            ]
            chance.choice(troubles)()

        self.step(number, act)

    @rule(number=SEEDS)
    def rarely(self, number):
        draw = random.Random(number * 1009 + self.steps).random()
        self.step(number, lambda chance: None)
        if draw < 0.08:
            self.loop.run_until_complete(self.reopen(draw < 0.04))
        elif draw < 0.2:
            self.loop.run_until_complete(asyncio.sleep(STALE_AFTER + 1))

    @invariant()
    def nothing_false_is_said(self):
        assert not self.crashes.records
        if self.desk is not None:
            self.loop.run_until_complete(self.check())

    async def check(self):
        self.desk.check()
        self.trades.check()
        self.listener.check()

    async def reopen(self, graceful):
        desk = self.desk
        self.following.cancel()
        await asyncio.wait([self.following])
        await desk.client.close(2.0 if graceful else 0.0)
        while True:
            with contextlib.suppress(bo.OrderError):
                await desk.client.open()
                break
        self.following = asyncio.create_task(self.follow())

    async def heal(self):
        """Once the faults end, the tracker mends, a ladder is reached, the kill switch works and all calls end."""
        desk, sim = self.desk, self.sim
        sim._exchange.faults.injections.clear()
        sim.delay_streams(0)
        sim.delay_reads(0)
        sim._server.sockets.streams_mute, self.connect_delay = False, 0.0
        await asyncio.sleep(2 * STALE_AFTER)
        desk.check()
        self.listener.check()
        if desk.tracker is not None:
            await asyncio.wait_for(desk.tracker.wait_synced(), 120)
            desk.check()
        await desk.client.recover(B)
        await asyncio.sleep(STALE_AFTER)
        self.trades.check_at_rest()
        desk.ladder_serial = next(desk.serials)
        await desk.client.cancel_all(S)
        assert not sim.open_orders(S)
        await desk.client.flatten()
        assert not (sim.open_orders() or sim.position(S) or sim.position(B))
        if desk.calls:
            assert not (await asyncio.wait(desk.calls, timeout=120))[1], "a call hangs"
        desk.orphans += await desk.client.orphans()
        desk.check()
        desk.check_everything_was_told()

    async def close(self):
        for task in [self.following, *self.desk.calls]:
            task.cancel()
        await self.desk.client.close(0)
        await asyncio.gather(self.following, *self.desk.calls, return_exceptions=True)
        await self.sim.stop()
        await asyncio.sleep(1)
        return asyncio.all_tasks() - {asyncio.current_task()}

    def teardown(self):
        with self.stack, contextlib.closing(self.loop):
            if self.desk is None:
                return
            try:
                if not isinstance(sys.exc_info()[1], AssertionError):
                    self.loop.run_until_complete(self.heal())
            finally:
                leaked = self.loop.run_until_complete(self.close())
                self.tally.update(self.desk.tally)
        assert (leaked, self.crashes.records, len(os.listdir("/dev/fd")) <= self.files) == (set(), [], True)


def run(number, examples, steps=150):
    """Returns what was counted on the way. Real sockets do not replay exactly, so a failure is not shrunk."""
    Machine.tally = Counter()
    options = settings(
        max_examples=examples,
        stateful_step_count=steps,
        phases=[Phase.generate],
        deadline=None,
        database=None,
        derandomize=False,
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(number)(lambda: Machine()), settings=options)
    return Machine.tally
