import asyncio
from decimal import Decimal

import pytest
from helpers import assert_tracker_matches, bid, buy, fleeting, stop, until

import binance_orders as bo
from binance_orders import Order
from binance_orders.sim import Fault


@pytest.mark.parametrize(("market", "symbol", "size"), [("usdm", "BTCUSDT", 1), ("coinm", "BTCUSD_PERP", 4)])
async def test_it_starts_from_the_account_and_follows_fills_and_triggers(connect, sim, market, symbol, size):
    client = await connect(market=market)
    _, resting = await client.place_many([buy(size, symbol), bid(59000, 2 * size, symbol)])
    await asyncio.sleep(1)
    async with client.tracker() as tracker:
        assert (tracker.position(symbol), [it.order_id for it in tracker.open_orders()]) == (
            size,
            [resting.order_id],
        )
        guard = await client.place(Order.stop_market(symbol, "SELL", quantity=size, trigger_price=58000))
        ending = asyncio.gather(tracker.wait_done(resting), tracker.wait_done(guard))
        sim.set_price(symbol, 59000, volume=size)
        await until(lambda: tracker.order(resting).executed_qty == size)
        sim.set_price(symbol, 58000)
        assert [it.status for it in await ending] == ["FILLED", "FINISHED"]
        assert_tracker_matches(tracker, sim, skip_trades=1)


@pytest.mark.parametrize("symbols", [None, ["BTCUSDT", "ETHUSDT"]])
async def test_it_catches_up_after_a_gap(connect, sim, symbols):
    client, other = await connect(), await connect()
    async with client.tracker(symbols) as tracker:
        old, guard, moved = await client.place_many([bid(59500), stop(), bid(50000)])
        await asyncio.sleep(30)
        sim.cut_sockets(api=False, silently=True)
        await other.place_many([buy(1, "ETHUSDT"), bid(40000), fleeting()])
        await other.modify("BTCUSDT", "BUY", quantity=1, price=50001, order_id=moved.order_id)
        await client.place(fleeting())
        sim.set_price("BTCUSDT", 57000)
        await until(lambda: not tracker.synced)
        await tracker.wait_synced()
        assert_tracker_matches(tracker, sim)
        assert [tracker.order(it).status for it in (old, guard)] == ["FILLED", "FINISHED"]


async def test_an_order_that_was_invisible_after_the_gap_is_found_on_a_second_look(connect, sim):
    client, other = await connect(), await connect(resolve_timeout=0)
    async with client.tracker() as tracker:
        sim.cut_sockets(api=False)
        sim.inject(Fault.INVISIBLE_AFTER, seconds=5)
        await other.place_many([bid()])
        await asyncio.sleep(2)
        assert (tracker.synced, tracker.open_orders()) == (True, [])
        await asyncio.sleep(10)
        assert_tracker_matches(tracker, sim)


async def test_waiting_for_an_order_that_ended_earlier_or_outlives_the_tracker(client):
    done, resting = await client.place_many([buy(), bid()])
    async with client.tracker("BTCUSDT") as tracker:
        assert (await tracker.wait_done(done)).status == "FILLED"
        waiting = asyncio.create_task(tracker.wait_done(resting))
        await asyncio.sleep(1)
    with pytest.raises(bo.ClientClosed):
        await waiting


async def test_its_memory_is_bounded(client):
    async with client.tracker(history=10) as tracker:
        await client.place_many([buy()] * 60)
        await until(lambda: tracker.position("BTCUSDT") == Decimal("0.6"))
        assert len(tracker.fills()) == 10
