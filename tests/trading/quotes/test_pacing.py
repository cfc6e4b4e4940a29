"""Quotes under a scarce budget."""

import asyncio
import os
from decimal import Decimal
from pathlib import Path

import freshness
import pytest
from helpers import at_second, bid, end, fleeting, saturate, takes, until, writes

import binance_orders as bo
from binance_orders import Order
from binance_orders._bench import lag

MOVES = lag.generated()


def quote(symbol, side, price):
    return Order.limit(symbol, side, quantity=1, price=f"{price:.2f}")


def listed(sim, count):
    symbols = [f"S{number}USDT" for number in range(count)]
    for symbol in symbols:
        sim.list_symbol(symbol, price=10000)
    return symbols


async def tick(client, symbol, every, levels=1, step=0.01, **options):
    for number in range(10**6):
        sides = (("BUY", 9700), ("SELL", 10200))
        ladder = [
            quote(symbol, side, base + 20 * n + number * step) for side, base in sides for n in range(levels)
        ]
        client.submit_quotes(symbol, ladder, **options)
        await asyncio.sleep(every)


def last_moved(sim, symbol):
    return sim.time() - min(it.update_time for it in sim.open_orders(symbol)) / 1000


@pytest.mark.parametrize("transport", ["websocket"])
@pytest.mark.parametrize(("symbols", "quotes", "most"), [(1, 6, 0.05), (10, 2, 0.25), (30, 2, 1.3)])
@pytest.mark.thorough
async def test_quotes_stay_fresh_on_a_recorded_market(sim, client, captures, symbols, quotes, most):
    moves = lag.recorded(Path(os.environ["BINANCE_ORDERS_CAPTURES"]) / "recordings" / "btcusdt_20240808.gz")
    p99, quoted = await freshness.measure(sim, [client], moves, symbols, quotes, 75)
    assert (p99 <= most, quoted >= 0.99, sim.stats.throttled) == (True, True, 0), (p99, quoted)


@pytest.mark.parametrize(
    ("transport", "store", "clients", "batch_cost", "most"),
    [("rest", "memory", 1, 5, 3.0), ("rest", "memory", 2, 1, 1.9), ("rest", "redis", 2, 1, 2.5)],
)
@pytest.mark.thorough
async def test_and_with_dear_batches_or_several_clients(
    sim, connect, make_governor, store, clients, batch_cost, most
):
    sim.limits.batch_minute_cost, shared = batch_cost, {"governor": None} if store == "memory" else {}
    quoters = [await connect(**shared) for _ in range(clients)]
    p99, quoted = await freshness.measure(sim, quoters, MOVES, 20, 2, 70)
    assert (p99 <= most, quoted >= 0.99, sim.stats.throttled) == (True, True, 0), (p99, quoted)


@pytest.mark.thorough
async def test_with_a_short_max_wait_quotes_stay_in_the_book_and_none_rests_stale(sim, client):
    p99, quoted = await freshness.measure(
        sim, [client], [(n / 20, Decimal(60000 + n)) for n in range(100)], 1, 2, 65, max_wait=0.25
    )
    assert (p99 < 0.25, quoted > 0.99, sim.stats.throttled) == (True, True, 0), (p99, quoted)


@pytest.mark.parametrize("transport", ["rest"])
async def test_a_quote_that_newer_ladders_keep_wanting_still_obeys_max_wait(sim, client):
    p99, _ = await freshness.measure(
        sim, [client], [(n / 20, Decimal(60000 + n)) for n in range(100)], 20, 2, 5, max_wait=0.25
    )
    assert p99 < 0.4
    assert bo.BudgetTimeout in {type(it) for it in await client.orphans()}


@pytest.mark.parametrize("transport", ["rest"])
async def test_the_symbol_that_ticks_fastest_gets_its_turn(sim, connect):
    symbols, client = listed(sim, 20), await connect()
    tasks = [asyncio.create_task(tick(client, it, 3 if n else 0.1, levels=5)) for n, it in enumerate(symbols)]
    await asyncio.sleep(25)
    assert max(last_moved(sim, it) for it in symbols) < 10
    await end(tasks)


@pytest.mark.parametrize("transport", ["rest"])
async def test_a_quote_that_the_market_has_moved_towards_goes_first(sim, connect):
    symbols, client = listed(sim, 15), await connect()
    for symbol in symbols:
        await client.requote(symbol, [quote(symbol, "BUY", 9700), quote(symbol, "SELL", 10200)])
    await client.place_many([bid(time_in_force="IOC")] * 230)
    for symbol in symbols:  # the market falls towards the bids
        client.submit_quotes(symbol, [quote(symbol, "BUY", 9699), quote(symbol, "SELL", 10199)])
    await until(lambda: sim.stats.modified == 30)
    bids, asks = ([it.update_time for it in sim.open_orders() if it.side == side] for side in ("BUY", "SELL"))
    assert sorted(bids)[-1] <= sorted(asks)[7]


@pytest.mark.parametrize(("transport", "store"), [("rest", "memory"), ("rest", "redis")])
@pytest.mark.sampled
async def test_a_flood_and_quotes_do_not_starve_each_other(sim, connect, store):
    sim.set_latency((0.02, 0.03))
    [symbol], shared = listed(sim, 1), {"governor": None} if store == "memory" else {}
    quoter, flooder = await connect(**shared), await connect(**shared)
    tasks = [asyncio.create_task(tick(quoter, symbol, 0.5))]
    await asyncio.sleep(3)
    tasks += saturate(flooder)
    await at_second(sim, 10)
    before, ages = sim.stats.accepted + sim.stats.modified, []
    for _ in range(200):
        await asyncio.sleep(0.1)
        ages.append(last_moved(sim, symbol))
    assert (max(ages) < 1.1, sim.stats.throttled) == (True, 0), max(ages)
    assert sim.stats.accepted + sim.stats.modified - before >= 0.95 * 590
    await end(tasks)


async def test_a_quote_within_the_tolerance_is_kept(client, sim):
    await client.requote("BTCUSDT", [bid(59900), bid(59800)])
    report = await client.requote("BTCUSDT", [bid("59900.5"), bid("59800.6")], tolerance="0.5")
    assert ([it.price for it in report.kept], [it.price for it in report.modified]) == (
        [59900],
        [Decimal("59800.6")],
    )
    report = await client.requote("BTCUSDT", [bid("59900.5", "0.02"), bid("59800.6")], tolerance=5)
    assert len(report.modified) == 1  # a tolerance is for prices alone


async def test_a_tolerated_quote_is_never_left_in_the_way_of_the_other_side(client, sim):
    ask = Order.limit("BTCUSDT", "SELL", quantity="0.01", price=60000)
    await client.requote("BTCUSDT", [bid(60000)])
    await client.requote("BTCUSDT", [bid("59999.9"), ask], tolerance=1)
    assert [it.status for it in sim.orders()] == ["NEW", "NEW"]


@pytest.mark.parametrize("tolerance", [-1, "wide", float("nan"), None, True])
async def test_a_bad_tolerance_sends_nothing(client, sim, tolerance):
    with pytest.raises(bo.InvalidOrder, match="^tolerance"):
        client.submit_quotes("BTCUSDT", [bid()], tolerance=tolerance)
    assert not writes(sim)


async def test_submit_quotes_needs_no_await_and_its_failures_reach_the_orphans(client, sim):
    for price in (59000, 59100):  # before the stream is up, only the last counts
        client.submit_quotes("BTCUSDT", [bid(price), bid(60100, time_in_force="GTX")])
    await asyncio.sleep(0.1)
    assert ([it.price for it in sim.orders()], [type(it) for it in await client.orphans()]) == (
        [59100],
        [bo.PostOnlyRejected],
    )
    tasks = asyncio.all_tasks()
    client.submit_quotes("BTCUSDT", [bid(59200)])
    assert len(asyncio.all_tasks() - tasks) == (0 if client._settings.websocket else 1)  # REST's own request
    with takes(0, 0.02):
        await until(lambda: sim.stats.modified)
    client.submit_quotes("BTCUSDT", [])
    await until(lambda: not sim.open_orders())


async def poll(client):
    while True:
        await client.positions()


async def test_polling_leaves_weight_for_quotes_and_for_cancelling_one_by_one(client, sim):
    resting = await client.place_many([bid(50000 + it) for it in range(150)])
    polling = [asyncio.create_task(poll(client))]
    with takes(0, 11):
        for _ in range(20):
            await client.requote("BTCUSDT", [quote("BTCUSDT", "BUY", 59000 - it) for it in range(2)])
            await asyncio.sleep(0.5)
            await client.requote("BTCUSDT", [])
    await asyncio.sleep(12)
    with takes(0, 1):
        for order in resting:
            await client.cancel("BTCUSDT", order_id=order.order_id)
    await end(polling)


@pytest.mark.sampled
async def test_two_steady_flows_do_not_run_the_minute_dry(connect, sim):
    sim.set_latency((0.02, 0.03))
    clients, placing = [await connect(), await connect()], []
    for number in range(25 * 70):
        placing.append(asyncio.create_task(clients[number % 2].place(fleeting())))
        await asyncio.sleep(0.04)
    assert max(it.queue_time for it in await asyncio.gather(*placing)) < 1.1


@pytest.mark.parametrize(("store", "transport"), [("redis", "rest")])
async def test_a_switch_is_set_aside_once_however_many_accounts_share_the_governor(
    connect, sim, make_governor
):
    governor, symbols = make_governor(), listed(sim, 12)
    clients = [await connect(governor=governor, account=f"account {it}") for it in range(4)]
    async with clients[0].dead_man_switch(symbols):
        await asyncio.sleep(3)
        with takes(0, 1):
            for _ in range(100):
                await clients[1].positions()


@pytest.mark.parametrize(("store", "transport"), [("redis", "websocket")])
@pytest.mark.thorough
async def test_across_members_the_stalest_quotes_go_first(connect, sim):
    sim.set_latency((0.02, 0.03))
    symbols, ages = listed(sim, 8), []
    busy, *others = [await connect(auto_batch=False) for _ in range(4)]
    owners = zip([busy] * 5 + others, symbols, strict=True)
    tasks = [asyncio.create_task(tick(it, symbol, 0.1)) for it, symbol in owners]
    await asyncio.sleep(5)
    for _ in range(150):
        await asyncio.sleep(0.1)
        ages.append([last_moved(sim, it) for it in symbols])
    await end(tasks)
    worst = [max(it) for it in zip(*ages, strict=True)]
    assert max(worst) < 1.3 * min(worst) < 1.7, worst  # a turn for each of 16 quotes takes 0.8 s
