"""Hours of seeded traffic through the governor alone, judged by a counter that shares nothing with it."""

import asyncio
import contextlib
import random
from collections import Counter

import fake_time
import pytest
from helpers import end
from hypothesis import given
from hypothesis import strategies as st

from binance_orders import BudgetTimeout, Governor, Limits
from binance_orders._governor.bucket import Bucket
from binance_orders._governor.lanes import ENTRY, EXIT
from binance_orders._wire.endpoints import Endpoints

API = Endpoints("usdm")
LIMITS = (60, 240, 480)


class Judge:
    """The exchange's three fixed windows."""

    def __init__(self, offset, phase, batch_cost):
        self.offset, self.phase, self.batch_cost = offset, phase, batch_cost
        self.totals = Counter()
        self.refused = self.orders = 0

    def arrive(self, endpoint):
        time = fake_time.now() + self.offset
        costs = {API.place: (1, 1, 0), API.place_batch: (5, self.batch_cost, 5), API.balances: (0, 0, 5)}[
            endpoint
        ]
        windows = [("ten", (time - self.phase) // 10), ("minute", time // 60), ("weight", time // 60)]
        for window, cost in zip(windows, costs, strict=True):
            self.totals[window] += cost
        readings = tuple(
            self.totals[window] if cost else -1 for window, cost in zip(windows, costs, strict=True)
        )
        over = any(reading > limit for reading, limit in zip(readings, LIMITS, strict=True))
        self.refused += over
        self.orders += 0 if over else costs[0]
        return readings


async def traffic(seed, seconds, *, phase=0.0, batch_cost=1, exits=0.05):
    chance, loop = random.Random(seed), asyncio.get_running_loop()
    fake_time.install(loop, grace=0)
    judge = Judge(chance.uniform(-30, 30), phase, batch_cost)
    permits = Governor(
        limits=Limits(orders_10s=LIMITS[0], orders_1m=LIMITS[1], weight_1m=LIMITS[2])
    )._permits("account")

    async def request():
        endpoint = chance.choices([API.place, API.place_batch, API.balances], [3, 6, 1])[0]
        lane = EXIT if chance.random() < exits else ENTRY
        permit = await permits.acquire(endpoint, lane, loop.time() + chance.choice([0, 3, 70, 70]))
        arrival, readings, status = loop.create_future(), (-1, -1, -1), 0
        loop.call_later(chance.uniform(0.001, 0.2), lambda: arrival.set_result(judge.arrive(endpoint)))
        try:
            counts = await asyncio.shield(arrival)
            await asyncio.sleep(
                chance.uniform(0.001, 0.2) if chance.random() < 0.98 else chance.uniform(1, 12)
            )
            if chance.random() < 0.97:
                readings, status = counts, 200
        finally:
            permits.settle(permit, readings, status)

    async def worker():
        while True:
            with contextlib.suppress(BudgetTimeout, TimeoutError):
                async with asyncio.timeout(chance.uniform(0, 5) if chance.random() < 0.1 else None):
                    await request()
            await asyncio.sleep(chance.uniform(0, 0.3))

    workers = [asyncio.create_task(worker()) for _ in range(12)]
    for _ in range(seconds // 30):
        guard = chance.uniform(0.01, 0.1)
        permits.align(judge.offset + chance.uniform(-guard, guard), guard)
        await asyncio.sleep(30)
    assert not any(task.done() for task in workers)
    await end(workers)
    assert (permits.queue.size, permits._in_flight) == (0, 0)
    assert [(bucket.flying, bucket.queued) for bucket in permits.budget.buckets] == [(0, [0] * 7)] * 3
    return judge


@pytest.mark.parametrize(("seed", "batch_cost", "ceiling"), [(1, 1, 6), (2, 5, 4), (3, 1, 6)])
@pytest.mark.thorough
async def test_an_hour_of_disorder_breaks_no_limit_and_wastes_little(seed, batch_cost, ceiling):
    judge = await traffic(seed, 3600, batch_cost=batch_cost)
    assert judge.refused == 0
    assert judge.orders >= 0.88 * ceiling * 3600


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.sampled
async def test_any_alignment_of_the_window_is_survived(seed):
    judge = await traffic(seed, 900, phase=random.Random(seed).uniform(0, 10))
    assert judge.refused <= 2
    assert judge.orders >= 0.85 * 6 * 900


@given(st.lists(st.integers(-1, 400), max_size=30))
def test_no_reading_lowers_a_count_within_a_window(readings):
    bucket = Bucket(300, 10.0)
    bucket.align(0.0, 0.0, 0.0)
    for answered, reading in enumerate(readings, 1):
        before = bucket.count
        bucket.charge(1.0, 1)
        bucket.settle(2.0, 1.0, 1, 1, reading, 200)
        assert bucket.count >= max(before, reading, answered)


def test_a_request_in_flight_at_the_turn_counts_in_both_windows_but_its_reading_does_not():
    bucket = Bucket(300, 10.0)
    bucket.align(0.0, 0.0, 0.0)
    bucket.charge(9.9, 5)
    bucket.roll(10.0)
    assert bucket.usage(10.0).remaining == 295
    bucket.settle(10.1, 9.9, 5, 5, 299, 200)
    assert bucket.count == 5
