"""A seeded chaos run that compares what callers were told with the simulator's books.

The suite runs a small one. For the full run: `python tests/chaos.py 100000`.
"""

import asyncio
import gc
import os
import random
import sys
from collections import Counter
from statistics import median

import fake_time
from helpers import bid, buy, fleeting, sell, stop

import binance_orders as bo
from binance_orders.sim import SimLimits, Simulator

ROUND = 500


def open_files():
    return len(os.listdir("/dev/fd"))


class Run:
    def __init__(self, seed, sim, client):
        self.chance, self.sim, self.client = random.Random(seed), sim, client
        self.tally = Counter()
        self.serial = 0
        self.told = []

    def order(self):
        self.serial += 1
        name = {"client_order_id": f"own-{self.serial}"} if self.chance.random() < 0.5 else {}
        makers = [bid, fleeting, buy, sell, stop, lambda **it: sell(reduce_only=True, **it)]
        return self.chance.choices(makers, [8, 4, 3, 3, 1, 1])[0](**name)

    async def call(self):
        client, kind = self.client, self.chance.random()
        if kind < 0.7:
            try:
                self.told.append(await client.place(self.order()))
            except bo.OrderError as error:
                self.told.append(error)
        elif kind < 0.85:
            orders = [self.order() for _ in range(5)]
            self.told.extend(
                await client.place_batch([it for it in orders if not it.is_conditional] or [bid()])
            )
        else:
            self.told.extend(
                await client.place_many([self.order() for _ in range(self.chance.randint(1, 12))])
            )

    async def disturb(self):
        draw = self.chance.random()
        if draw < 0.01:
            self.sim.cut_sockets(silently=draw < 0.002)
        elif draw < 0.012:
            await self.sim.restart(self.chance.uniform(0, 0.5))
        elif draw < 0.014:
            self.sim.step_clock(self.chance.choice([-1.5, 1.5, 6]))

    async def place_a_round(self):
        target, calls = self.serial + ROUND, []
        while self.serial < target:
            calls.append(asyncio.create_task(self.call()))
            await asyncio.sleep(self.chance.expovariate(100))
            if self.chance.random() < 0.02:
                self.chance.choice(calls[-5:]).cancel()
            await self.disturb()
        for result in await asyncio.gather(*calls, return_exceptions=True):
            assert result is None or isinstance(result, asyncio.CancelledError), result
        orphans = await self.client.orphans()
        self.tally["orphans"] += len(orphans)
        self.told += orphans

    def compare(self, booked):
        names = Counter(order.client_order_id for order in booked)
        assert max(names.values()) == 1, "an order was doubled"
        by_name = {order.client_order_id: order for order in booked}
        assert len({it.client_order_id for it in self.told}) == len(self.told), "an order was reported twice"
        for result in self.told:
            order = by_name.pop(result.client_order_id, None)
            if isinstance(result, bo.OrderInfo):
                assert order is not None and order.order_id == result.order_id, result
                self.tally["accepted"] += 1
            elif isinstance(result, bo.OutcomeUnknown):
                self.tally["unknown, in the books" if order else "unknown, absent"] += 1
            else:
                assert order is None, result
                self.tally["rejected" if isinstance(result, bo.Rejected) else "not sent"] += 1
        assert not by_name, f"nobody was told of {by_name}"

    async def change_and_cancel(self):
        resting = [
            it
            for it in self.told
            if isinstance(it, bo.OrderInfo) and it.time_in_force == "GTC" and it.type == "LIMIT"
        ][:60]
        changes = [
            bo.Modification("BTCUSDT", "BUY", quantity="0.02", price=58500, order_id=it.order_id)
            for it in resting[:20]
        ]
        modified = await self.client.modify_many(changes)
        cancelled = await self.client.cancel_many(
            "BTCUSDT", order_ids=[it.order_id for it in resting[20:]], conditional=False
        )
        books = {order.order_id: order for order in self.sim.orders()}
        for ack, result in zip(resting, modified + cancelled, strict=True):
            order = books[ack.order_id]
            if isinstance(result, bo.OrderInfo):
                assert (result.status, result.price) == (order.status, order.price), result
            elif not isinstance(result, bo.OutcomeUnknown):
                assert (order.status, order.price) == ("NEW", 59000), result


async def compare_tracker(tracker, sim, trades):
    await asyncio.sleep(20)  # long enough to notice a silent stream
    await tracker.wait_synced()
    await asyncio.sleep(20)  # and for the tracker's second look
    assert {(it.order_id, it.price) for it in tracker.open_orders()} == {
        (it.order_id, it.price) for it in sim.open_orders()
    }
    assert tracker.position("BTCUSDT") == sim.position("BTCUSDT")
    assert sorted(it.id for it in tracker.fills() if it.id >= trades[0].trade_id) == [
        it.trade_id for it in trades
    ]


async def run(orders, seed, transport, tracked, on_round=lambda run: None):
    """Returns the tally of outcomes, having asserted that each is true and that nothing leaked."""
    files, tasks = open_files(), asyncio.all_tasks()
    async with Simulator(
        limits=SimLimits.unlimited(), latency=(0.002, 0.05), history=3 * ROUND, seed=seed
    ) as sim:
        credentials = bo.Credentials(sim.api_key, sim.secret)
        async with bo.Client(
            credentials, base_url=sim.url, transport=transport, timeout=2, resolve_timeout=4
        ) as client:
            chaos = Run(seed, sim, client)
            tracker = await client.tracker("BTCUSDT", history=3 * ROUND).__aenter__() if tracked else None
            while chaos.serial < orders:
                old, first_trade, accepted = (
                    {it.order_id for it in sim.orders()},
                    sim.stats.trades,
                    sim.stats.accepted,
                )
                sim.chaos(0.05, seconds=5)
                await chaos.place_a_round()
                booked = [it for it in sim.orders() if it.order_id not in old]
                assert len(booked) == sim.stats.accepted - accepted
                chaos.compare(booked)
                await chaos.change_and_cancel()
                if tracker:
                    await compare_tracker(tracker, sim, sim.trades()[first_trade - sim.stats.trades :])
                sim.chaos(0)
                await client.cancel_all("BTCUSDT")
                assert not sim.open_orders()
                chaos.told.clear()
                on_round(chaos)
            assert all(it.result for it in client._store.writes)
    await asyncio.sleep(1)
    assert (open_files(), asyncio.all_tasks()) == (files, tasks)
    return chaos.tally


async def main(orders):
    fake_time.install(asyncio.get_running_loop(), patience=3600)
    for transport, tracked in (("rest", False), ("websocket", True)):
        blocks = []

        def sample(chaos, blocks=blocks):
            gc.collect()
            blocks.append(sys.getallocatedblocks())

        tally = await run(orders, 1, transport, tracked, sample)
        fifth = len(blocks) // 5
        middle, last = median(blocks[2 * fifth : 3 * fifth]), median(blocks[-fifth:])
        print(f"{transport}, {'with' if tracked else 'no'} tracker: {dict(tally)}")
        print(
            f"  heap blocks, simulator included: {middle:,.0f} in the middle fifth, {last:,.0f} in the last"
        )


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1])))
