import asyncio
import contextlib

import pytest
from helpers import bid, end, fleeting, takes

from binance_orders import ConfigurationError, NotOpen
from binance_orders.sim import Fault


@pytest.mark.parametrize(
    ("market", "symbol", "size"), [("usdm", "BTCUSDT", "0.01"), ("coinm", "BTCUSD_PERP", 1)]
)
async def test_it_renews_itself_and_a_clean_exit_disarms_it(connect, sim, market, symbol, size):
    client = await connect(market=market)
    async with client.dead_man_switch(symbol, countdown=6) as switch:
        await client.place(bid(59000, size, symbol))
        await asyncio.sleep(60)
        assert switch.healthy
    await asyncio.sleep(60)
    assert (len(sim.open_orders()), switch.healthy) == (1, False)


async def test_an_exception_leaves_it_to_fire(client, sim):
    with contextlib.suppress(ZeroDivisionError):
        async with client.dead_man_switch(["BTCUSDT", "ETHUSDT"], countdown=6):
            await client.place_many([bid(), bid(2900, 1, "ETHUSDT")])
            raise ZeroDivisionError
    await asyncio.sleep(6.1)
    assert not sim.open_orders()


async def test_it_keeps_working_while_orders_reads_and_cancels_saturate_the_budget(connect, sim):
    sim.limits.weight_1m = 600
    sim.set_latency(0.02)
    client = await connect()

    async def forever(call):
        while True:
            with contextlib.suppress(NotOpen):
                await call()

    calls = [
        client.open_orders,
        lambda: client.place(fleeting()),
        lambda: client.cancel("BTCUSDT", order_id=1, conditional=False),
    ]
    async with client.dead_man_switch("BTCUSDT", countdown=9) as switch:
        ack = await client.place(bid())
        tasks = [asyncio.create_task(forever(call)) for call in calls * 5]
        await asyncio.sleep(125)
        assert switch.healthy
        assert client.budget().queued
        await end(tasks)
    assert ack.order_id in [order.order_id for order in sim.open_orders()]
    assert sim.stats.throttled == 0


@pytest.mark.parametrize("fault", [Fault.HANG_BEFORE, Fault.REGION])
async def test_a_failed_renewal_is_reported_before_it_fires(client, sim, fault):
    failures = []
    async with client.dead_man_switch("BTCUSDT", countdown=6, on_failure=failures.append) as switch:
        await client.place(bid())
        sim.inject(fault, path="countdownCancelAll")
        with takes(2, 4.1):
            assert [await switch.failed()] == failures
        await asyncio.sleep(10)
        assert switch.healthy
        assert sim.open_orders()


async def test_a_countdown_that_the_budget_cannot_renew_is_refused(client):
    with pytest.raises(ConfigurationError, match="longer countdown"):
        await client.dead_man_switch("BTCUSDT", countdown=0.5).__aenter__()
